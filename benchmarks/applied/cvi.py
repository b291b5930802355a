"""One fit, its diagnosis and its refinement, in a process of their own."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import torch
import torch.fx.experimental.symbolic_shapes  # Torch would import this, and SymPy, on the clock.
from pyro import poutine

from benchmarks.applied.backend import Arrays
from benchmarks.applied.models import MODELS
from benchmarks.applied.pyro_backend import PYRO
from benchmarks.applied.records import load_data, worst_errors
from benchmarks.common import serve
from pyro_cvi import CVI, AutoNatural

DRAWS = 4000


def timed(function: Callable[[Arrays], Any], data: Arrays) -> tuple[Any, float]:
    start = time.process_time()
    result = function(data)
    return result, time.process_time() - start


def draws_of_guide(guide: AutoNatural, data: Arrays, count: int) -> Arrays:
    """Draw in a plate to the left of the models' own, of which there are at most two."""
    with pyro.plate("draws", count, dim=-3):
        return guide(data)


def quantities(
    model: Callable[[Arrays], Arrays], data: Arrays, example: Arrays, draws: Arrays
) -> Arrays:
    """Return what the model returns at each draw.

    ``example`` has a value for each latent site. It gives the shapes, and it stands in for the
    enumerated states, on which no quantity depends.
    """
    points = {
        site: draws[site].reshape(-1, *value.shape)
        for site, value in example.items()
        if value.is_floating_point()
    }
    at_point = torch.vmap(lambda x: poutine.condition(model, example | x)(data), chunk_size=250)
    return at_point(points)


def example_of(model: Callable[[Arrays], Arrays], guide: AutoNatural, data: Arrays) -> Arrays:
    """Return one value of each latent site, the enumerated ones included."""
    replayed = poutine.replay(model, poutine.trace(guide).get_trace(data))
    trace = poutine.util.prune_subsample_sites(poutine.trace(replayed).get_trace(data))
    return {name: site["value"] for name, site in trace.iter_stochastic_nodes()}


def run(
    name: str, seed: int, float32: bool = False, count: int = DRAWS, keep: str | None = None
) -> dict[str, Any]:
    """Report the times and errors, with the draws of the quantity that ``keep`` names, if any."""
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32 if float32 else torch.float64)
    model, data = partial(MODELS[name], PYRO), load_data(name, torch.tensor)
    pyro.set_rng_seed(seed)
    guide = AutoNatural(model)
    cvi = CVI(model, guide, progress=False)
    seconds = {}
    _, seconds["fit"] = timed(cvi.fit, data)
    _, seconds["diagnose"] = timed(cvi.diagnose, data)
    posterior, seconds["refine"] = timed(cvi.refine, data)
    report = {"seconds": seconds, "reliable": bool(posterior.diagnosis.reliable), "kept": {}}
    with torch.no_grad(), pyro.validation_enabled(False):
        example = example_of(model, guide, data)
        stages = {"fit": draws_of_guide(guide, data, count), "refine": posterior.sample(count)}
        for stage, draws in stages.items():
            values = quantities(model, data, example, draws)
            report[stage] = worst_errors(name, {key: x.numpy() for key, x in values.items()})
            if keep:
                report["kept"][stage] = values[keep].tolist()
    return report


if __name__ == "__main__":
    serve(run)
