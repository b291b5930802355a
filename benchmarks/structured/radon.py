"""Varying intercepts on the Minnesota radon data, beside a long run of NumPyro's NUTS."""

import json
from typing import Any

import jax
import numpy as np
import numpyro
import pyro
import torch

from benchmarks.common import data_folder
from benchmarks.structured.models import timed_fit


def model(ppl: Any, county: Any, floor: Any, y: Any, centred: bool) -> None:
    dist = ppl.distributions
    mean, slope = (ppl.sample(name, dist.Normal(0.0, 10.0)) for name in ("mean", "slope"))
    tau, sigma = (ppl.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "sigma"))
    with ppl.plate("counties", 85):
        if centred:
            level = ppl.sample("level", dist.Normal(mean, tau))
        else:
            level = mean + tau * ppl.sample("z", dist.Normal(0.0, 1.0))
    with ppl.plate("houses", len(y)):
        ppl.sample("y", dist.Normal(level[county] + slope * floor, sigma), obs=y)


def _with_levels(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    draws = {name: np.asarray(x).reshape(len(x), -1) for name, x in draws.items()}
    return (
        draws if "level" in draws else draws | {"level": draws["mean"] + draws["tau"] * draws["z"]}
    )


def main() -> None:
    data = json.loads((data_folder() / "posteriordb" / "radon_mn.json").read_text())["data"]
    arrays = (
        np.array(data["county_idx"]) - 1,
        *(np.float32(data[x]) for x in ("floor_measure", "log_radon")),
    )
    nuts = numpyro.infer.NUTS(lambda: model(numpyro, *arrays, False), target_accept_prob=0.9)
    chains = numpyro.infer.MCMC(
        nuts,
        num_warmup=2000,
        num_samples=10_000,
        num_chains=4,
        chain_method="sequential",
        progress_bar=False,
    )
    chains.run(jax.random.PRNGKey(0))
    truth = _with_levels(chains.get_samples())
    print(f"NUTS: {chains.get_extra_fields()['diverging'].sum()} divergences")
    pyro.set_rng_seed(0)
    for centred in (True, False):
        result, guide, seconds = timed_fit(model, pyro, *map(torch.tensor, arrays), centred)
        with torch.no_grad(), pyro.plate("draws", 100_000, dim=-2):
            draws = _with_levels(guide())
        print(f"{'centred' if centred else 'non-centred'}: {result}, {seconds:.2f} s")
        for name in ("mean", "slope", "level", "tau", "sigma"):
            shift = (draws[name].mean(0) - truth[name].mean(0)) / truth[name].std(0)
            ratio = draws[name].std(0) / truth[name].std(0) - 1
            print(f"  {name}: mean {max(shift, key=abs):+.3f} sd, sd {max(ratio, key=abs):+.1%}")
