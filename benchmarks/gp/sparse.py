"""Time to tuned NGD and Adam's test log-loss: N = 100,000, M = 256, everything learned, float32."""

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from benchmarks.gp.models import Model, Step, with_cvi, with_ngd
from pyro_cvi import gp

ROWS, HELD_OUT, POINTS, BATCH = 100_000, 20_000, 256, 1024
STEPS, STEPS_PER_CHECK = 980, 35  # ten passes
# The inverse length scales of the true function, which is a draw from a GP of variance 4.
TASKS = {"2 inputs": [3.0, 3.0], "8 inputs": [1.2, 1.0, 0.8, 0.6, 0.3, 0.1, 0.0, 0.0]}
CONSTANT = list(itertools.product((0.003, 0.01, 0.03), (0.01, 0.03, 0.1)))  # NGD's rate, and Adam's
DECAYING = list(itertools.product((0.03, 0.1), (0.03, 0.1)))
OUR_ADAM = (0.03, 0.1)
FIT_STEPS = (20, 30, 40, 60, 80, 100, 125, 150, 200, 275, 350, 450, 600)

Data = tuple[Tensor, Tensor]


class Check(NamedTuple):
    seconds: float
    test: float


class Task:
    def __init__(self, frequencies: list[float]) -> None:
        torch.manual_seed(0)
        waves = torch.tensor(frequencies)[:, None] * torch.randn(len(frequencies), 200)
        phases, amplitudes = 2 * math.pi * torch.rand(200), 0.2 * torch.randn(200)

        def draw(count: int) -> Data:
            x = torch.randn(count, len(frequencies))
            return x, ((x @ waves + phases).cos() @ amplitudes + torch.randn(count) > 0).float()

        self.train, self.validation, self.test = draw(ROWS), draw(HELD_OUT), draw(HELD_OUT)

    def objective(self, natural: bool) -> Any:
        torch.manual_seed(1)
        model = Model(self.train[0][:POINTS], natural, learned=True)
        return gpytorch.mlls.VariationalELBO(
            gpytorch.likelihoods.BernoulliLikelihood(), model, ROWS
        )

    def batches(self) -> Iterator[Data]:
        while True:
            for rows in torch.randperm(ROWS).split(BATCH):
                yield self.train[0][rows], self.train[1][rows]


@torch.no_grad()
def log_loss(mll: Any, data: Data) -> float:
    parts = zip(*(each.split(2000) for each in data), strict=True)
    return -sum(mll.likelihood(mll.model(x)).log_prob(y).sum().item() for x, y in parts) / HELD_OUT


def run(task: Task, natural: bool, make: Callable[[Any], Step]) -> tuple[float, list[Check]]:
    """The last validation log-loss, and the test log-loss along the way, taken off the clock."""
    mll, batches, seconds, checks = task.objective(natural), task.batches(), 0.0, []
    step = make(mll)
    try:
        for _ in range(STEPS // STEPS_PER_CHECK // (1 if natural else 2)):
            start = time.perf_counter()
            for batch in itertools.islice(batches, STEPS_PER_CHECK):
                step(*batch)
            seconds += time.perf_counter() - start
            checks.append(Check(seconds, log_loss(mll, task.test)))
    except RuntimeError:
        return math.inf, checks
    return log_loss(mll, task.validation), checks


def fits(task: Task, goal: float) -> Iterator[Check]:
    """``fit`` from the start each time, interrupted after more and more steps."""

    def interrupted(steps: int) -> Iterator[Data]:
        yield from itertools.islice(task.batches(), steps)
        raise InterruptedError

    for steps in FIT_STEPS:
        mll, start = task.objective(False), time.perf_counter()
        with contextlib.suppress(InterruptedError):
            gp.CVI(mll).fit(interrupted(steps))
        yield (check := Check(time.perf_counter() - start, log_loss(mll, task.test)))
        if check.test <= goal:
            return


def soonest(runs: list[list[Check]], goal: float) -> float:
    return min((x.seconds for checks in runs for x in checks if x.test <= goal), default=math.inf)


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float32)
    for name, frequencies in TASKS.items():
        task, goals = Task(frequencies), {}
        for label, grid, decay in (("constant", CONSTANT, 0), ("decaying", DECAYING, STEPS)):
            runs = {
                x: run(task, True, lambda mll, x=x, d=decay: with_ngd(mll, *x, d)) for x in grid
            }
            best = min(grid, key=lambda rates: runs[rates][0])
            goal = runs[best][1][-1].test
            goals[f"{label} {best}"] = goal, soonest([checks for _, checks in runs.values()], goal)
        ours = {
            "fit": [list(fits(task, min(goal for goal, _ in goals.values())))],
            "step": [run(task, False, lambda mll, x=x: with_cvi(mll, x))[1] for x in OUR_ADAM],
        }
        for label, (goal, theirs) in goals.items():
            times = {how: soonest(runs, goal) for how, runs in ours.items()}
            cells = (f"{how} {x:.1f} s ({theirs / x:.1f}x)" for how, x in times.items())
            print(f"{name}, {label}: {goal:.4f} in {theirs:.1f} s", *cells, sep="; ", flush=True)
