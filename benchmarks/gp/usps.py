"""Time to within 1 nat of the optimum on usps35, with Khan and Lin's kernel, in float64."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from benchmarks.common import load
from benchmarks.gp.models import Model, Step, with_adam, with_cvi, with_ngd
from pyro_cvi import gp
from tests.gp.models import Logistic

NGD_RATES, ADAM_RATES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.5, 1.0), (0.001, 0.01)
SECONDS, REPEATS = 25.0, 3


class TwentyNodes(Logistic):
    """Under it CVI climbs GPyTorch's own quadrature, whose optimum differs at these variances."""

    def expected_log_prob(self, *args: Any) -> Tensor:
        return super().expected_log_prob(*args)


def objective(x: Tensor, natural: bool = False, likelihood: type = Logistic) -> Any:
    model = Model(x, natural, learned=False)
    model.covar_module.outputscale = math.exp(10)
    model.covar_module.base_kernel.lengthscale = math.exp(2.5)
    return gpytorch.mlls.VariationalELBO(likelihood(), model, len(x))


class Run(NamedTuple):
    seconds: float  # infinite if it did not come within 1 nat
    steps: int
    missing: float


def race(step: Step, missing: Callable[[], float], x: Tensor, y: Tensor) -> Run:
    """The loss is judged off the clock."""
    seconds, steps, gap = 0.0, 0, math.inf
    while seconds < SECONDS and gap > 1:
        start = time.perf_counter()
        try:
            step(x, y)
            seconds, steps = seconds + time.perf_counter() - start, steps + 1
            with torch.no_grad():
                gap = missing()
        except (RuntimeError, ValueError):
            return Run(math.inf, steps, math.inf)
    return Run(seconds if gap <= 1 else math.inf, steps, gap)


def reported(label: str, attempt: Callable[[], Run], repeats: int = REPEATS) -> float:
    run = sorted(attempt() for _ in range(repeats))[repeats // 2]
    print(
        f"{label:16} {run.seconds:6.2f} s {run.steps:4} steps, {run.missing:.1f} nats short",
        flush=True,
    )
    return run.seconds


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    data = load("usps35")
    x, y = (torch.tensor(np.concatenate([data[k], data[f"{k}_test"]])[::2]).double() for k in "xy")
    count, best = len(x), gp.CVI(objective(x)).fit(x, y)
    their_best = gp.CVI(objective(x, likelihood=TwentyNodes), max_steps=150).fit(x, y).loss
    print(f"optimum {count * best.loss:.3f}; on GPyTorch's nodes {count * their_best:.3f}")
    enough = 1 + sum(count * (loss - best.loss) > 1 for loss in best.losses)

    def by_fit() -> Run:
        mll, start = objective(x), time.perf_counter()
        loss = gp.CVI(mll, max_steps=enough).fit(x, y).loss
        return Run(time.perf_counter() - start, enough, count * (loss - best.loss))

    def by_steps() -> Run:
        mll = objective(x)
        return race(
            with_cvi(mll), lambda: count * (gp.CVI(mll).evaluate_loss(x, y) - best.loss), x, y
        )

    def by_peer(make: Callable[..., Step], rate: float) -> Run:
        mll = objective(x, natural=make is with_ngd)
        return race(
            make(mll, rate), lambda: count * (-mll(mll.model(x), y).item() - their_best), x, y
        )

    for rate in ADAM_RATES:
        reported(f"Adam {rate}", partial(by_peer, with_adam, rate), 1)
    rate = min(
        NGD_RATES, key=lambda own: reported(f"NGD {own}", partial(by_peer, with_ngd, own), 1)
    )
    theirs = reported(f"NGD {rate}, again", partial(by_peer, with_ngd, rate))
    for label, attempt in (("CVI.fit", by_fit), ("CVI.step", by_steps)):
        print(f"  {theirs / reported(label, attempt):.1f} times faster than NGD at its best rate")
