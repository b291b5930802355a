"""A step on a new minibatch of a logistic regression under ``AutoNormal``, beside ``SVI.step``."""

import time
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

from benchmarks.speed.timing import Timer, medians, report, seconds
from pyro_cvi import CVI

ROWS, COLUMNS, BATCH = 20_000, 20, 500
ROUNDS, STEPS, WARM_UP = 7, 200, 20


def model(x: Tensor, y: Tensor, learns: bool) -> None:
    """With ``learns``, the intercept is a parameter."""
    weights = pyro.sample("weights", dist.Normal(x.new_zeros(COLUMNS), 1.0).to_event(1))
    intercept = pyro.param("intercept", x.new_zeros(())) if learns else 0.0
    with pyro.plate("rows", len(x), subsample_size=BATCH, device=x.device) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ weights + intercept), obs=y[rows])


def _made(kind: Any, **options: Any) -> Any:
    pyro.clear_param_store()
    return kind(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO(), **options)


def _by_step(kind: Any, args: tuple[Any, ...], **options: Any) -> float:
    step = partial(_made(kind, **options).step, *args)
    seconds(step, WARM_UP)
    return seconds(step, STEPS)


def _inside_fit(args: tuple[Any, ...]) -> float:
    """The time of a step, from the difference between a long fit and a short one."""

    def fit(steps: int) -> float:
        cvi = _made(CVI, max_steps=steps, tol=0.0, progress=False)
        start = time.perf_counter()
        cvi.fit(*args)
        return time.perf_counter() - start

    return (fit(WARM_UP + 2 * STEPS) - fit(WARM_UP)) / (2 * STEPS)


def main(device: str) -> None:
    x = torch.randn(ROWS, COLUMNS, device=device)
    y = torch.bernoulli((x @ torch.randn_like(x[0]) / 2).sigmoid())
    for work, learns in (("minibatch", False), ("with a parameter", True)):
        args = x, y, learns
        timers: dict[str, Timer] = {
            "SVI.step": partial(_by_step, SVI, args),
            "step": partial(_by_step, CVI, args),
            # With an option of its own, CVI does not keep to SVI's pace, and q never rests.
            "step without rests": partial(_by_step, CVI, args, num_samples=2),
            "a step inside fit": partial(_inside_fit, args),
        }
        report(work, medians(timers, ROUNDS), "SVI.step")
