"""CVI and Pyro's SVI. The clock stops while the judge looks."""

import time
import warnings
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_mean
from pyro.optim import ClippedAdam
from torch import Tensor

from benchmarks.common import serve
from benchmarks.logistic.problem import PRIOR_PRECISION, data, gap
from pyro_cvi import CVI, AutoNatural

CHECKS = 40


def model(x: Tensor, y: Tensor) -> None:
    w = pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1]), PRIOR_PRECISION**-0.5).to_event(1))
    with pyro.plate("rows", len(x)):
        logits = x @ w if w.dim() == 1 else w.squeeze(-2) @ x.T  # for vectorized particles
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def cvi(x: Tensor, y: Tensor, max_steps: int) -> dict[str, Any]:
    warnings.filterwarnings("ignore", "CVI did not converge")
    start = time.perf_counter()
    guide = AutoNatural(model)
    result = CVI(model, guide, max_steps=max_steps, progress=False).fit(x, y)
    seconds = time.perf_counter() - start
    q = guide.marginal("w")
    remaining = gap(x.numpy(), y.numpy(), q.loc.numpy(), q.scale_tril.numpy())
    return {"seconds": seconds, "steps": result.steps, "gap": remaining}


def svi(
    x: Tensor, y: Tensor, rate: float, decay: float, particles: int, steps: int
) -> dict[str, Any]:
    pyro.enable_validation(False)
    pyro.set_rng_seed(0)
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_mean)
    elbo = Trace_ELBO(particles, vectorize_particles=True, max_plate_nesting=1)
    optimizer = ClippedAdam({"lr": rate, "lrd": decay ** (1 / steps), "clip_norm": 1e9})
    stepper, seconds = SVI(model, guide, optimizer, elbo), 0.0
    for check in range(1, CHECKS + 1):  # noqa: B007
        start = time.perf_counter()
        for _ in range(steps // CHECKS):
            stepper.step(x, y)
        seconds += time.perf_counter() - start
        with torch.no_grad():
            q = guide.get_posterior()
            remaining = gap(x.numpy(), y.numpy(), q.loc.detach().numpy(), q.scale_tril.numpy())
        if remaining < 1:
            break
    return {"seconds": seconds, "steps": check * (steps // CHECKS), "gap": remaining}


def run(method: str, **options: Any) -> dict[str, Any]:
    x, y = map(torch.from_numpy, data())
    return cvi(x, y, **options) if method == "cvi" else svi(x, y, **options)


if __name__ == "__main__":
    serve(run)
