"""Time to within 1 nat of the optimum on usps35, with Khan and Lin's kernel, in float64."""

import math
import time
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from benchmarks.common import load
from benchmarks.gp.models import Model, Step, with_adam, with_cvi, with_ngd
from pyro_cvi import gp

NGD_RATES, ADAM_RATES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0), (0.001, 0.01, 0.1)
SECONDS, REPEATS = 25.0, 3


class Logistic(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Any:
        return torch.distributions.Bernoulli(logits=function_samples)


def objective(x: Tensor, natural: bool) -> Any:
    model = Model(x, natural, learned=False)
    model.covar_module.outputscale = math.exp(10)
    model.covar_module.base_kernel.lengthscale = math.exp(2.5)
    return gpytorch.mlls.VariationalELBO(Logistic(), model, len(x))


def race(mll: Any, step: Step, x: Tensor, y: Tensor, goal: float) -> tuple[float, int, float]:
    """Seconds, steps and the nats still missing. One exact loss judges all, off the clock."""
    seconds, steps, loss = 0.0, 0, math.inf
    while seconds < SECONDS and loss > goal + 1:
        start = time.perf_counter()
        try:
            step(x, y)
            seconds, steps = seconds + time.perf_counter() - start, steps + 1
            loss = len(x) * gp.CVI(mll).evaluate_loss(x, y)
        except (NotPSDError, NanError, ValueError):
            return math.inf, steps, math.inf
    return seconds, steps, loss - goal


def main() -> None:
    torch.set_default_dtype(torch.float64)
    data = load("usps35")
    x, y = (torch.tensor(np.concatenate([data[k], data[f"{k}_test"]])[::2]).double() for k in "xy")
    goal = len(x) * gp.CVI(objective(x, False)).fit(x, y).loss
    print(f"optimum {goal:.3f}")

    def timed(label: str, natural: bool, make: Callable[[Any], Step], repeats: int = 1) -> float:
        objectives = (objective(x, natural) for _ in range(repeats))
        runs = sorted(race(mll, make(mll), x, y, goal) for mll in objectives)
        seconds, steps, missing = runs[repeats // 2]
        print(f"{label:16} {seconds:6.2f} s {steps:4} steps, {missing:.1f} nats short", flush=True)
        return seconds if missing <= 1 else math.inf

    ours = timed("CVI", False, with_cvi, REPEATS)
    for rate in ADAM_RATES:
        timed(f"Adam {rate}", False, lambda mll, rate=rate: with_adam(mll, rate))
    best = min(NGD_RATES, key=lambda x: timed(f"NGD {x}", True, lambda mll: with_ngd(mll, x)))
    theirs = timed(f"NGD {best}, again", True, lambda mll: with_ngd(mll, best), REPEATS)
    print(f"CVI is {theirs / ours:.1f} times faster than NGD at its best rate")
