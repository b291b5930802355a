"""Pyro's SVI, with vectorized particles and without validation."""

import functools
import time
from typing import Any

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_mean
from pyro.optim import ClippedAdam

from benchmarks.common import serve
from benchmarks.logistic.cvi_contender import model
from benchmarks.logistic.problem import PRECISIONS, data, gap
from benchmarks.logistic.tuning import tune


def run(name: str, rate: float, decay: float, steps: int, particles: int) -> dict[str, Any]:
    arrays = data(name)
    x, y = map(torch.from_numpy, arrays)
    pyro.enable_validation(False)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    optimizer = ClippedAdam({"lr": rate, "lrd": decay ** (1 / steps), "clip_norm": 1e9})
    torch.optim.SGD([torch.zeros(1)]).step()  # torch's optimizers import much on first use
    start = time.perf_counter()
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_mean)
    elbo = Trace_ELBO(particles, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, optimizer, elbo)
    for _ in range(steps):
        svi.step(x, y, PRECISIONS[name])
    seconds = time.perf_counter() - start
    q = guide.get_posterior()
    remaining = gap(name, *arrays, q.loc.detach().numpy(), q.scale_tril.detach().numpy())
    settings = {"rate": rate, "decay": decay, "steps": steps, "particles": particles}
    return {"seconds": seconds, "gap": remaining, **settings}


if __name__ == "__main__":
    serve(lambda name, **own: run(name, **own) if own else tune(functools.partial(run, name)))
