"""SVI with a mean-field Gamma guide, the same family as CVI's."""

import math
import statistics
import time
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceMeanField_ELBO
from pyro.optim import ClippedAdam

from benchmarks.gamma.models import Problem


def run_svi(problem: Problem, rate: float, steps: int, decay: float = 0.03) -> dict[str, Any]:
    """It is parameterized by log shape and log mean, in which Adam does best, with an exact KL."""
    model, priors = problem
    pyro.clear_param_store()
    pyro.set_rng_seed(0)

    def guide() -> None:
        for name, prior in priors.items():
            shape = pyro.param(
                f"{name}_shape", lambda p=prior: torch.full(p.batch_shape, math.log(10))
            ).exp()
            mean = pyro.param(
                f"{name}_mean", lambda p=prior: 0.1 * torch.randn(p.batch_shape)
            ).exp()
            pyro.sample(name, dist.Gamma(shape, shape / mean).to_event(2))

    optimizer = ClippedAdam(
        {"lr": rate, "lrd": decay ** (1 / steps), "clip_norm": 1e12, "betas": (0.9, 0.99)}
    )
    svi = SVI(model, guide, optimizer, TraceMeanField_ELBO())
    with pyro.validation_enabled(False):
        start = time.perf_counter()
        try:
            for _ in range(steps):
                svi.step()
        except torch.linalg.LinAlgError:
            return {"rate": rate, "steps": steps, "seconds": math.nan, "loss": 1e30}  # diverged
        seconds = time.perf_counter() - start
        loss = statistics.fmean(svi.evaluate_loss() for _ in range(50))
    return {"rate": rate, "steps": steps, "seconds": seconds, "loss": loss}
