"""Khan, Baqué, Fleuret and Fua (2015): Kullback-Leibler proximal variational inference."""

import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.papers import protocol
from benchmarks.papers.page import Figure
from benchmarks.papers.protocol import Split, fit, log_loss, logistic, predictors

Point = tuple[int, ...]
# Of log ℓ, log σf, and the logarithm of a Laplace likelihood's scale.
GRIDS = [torch.linspace(*ends, 15).tolist() for ends in ((-1, 6), (-1, 6), (-5, 1))]
_FIRST_GUESS = (1.0, 0.5, -1.0)


def robust(root: Tensor, y: Tensor, log_scale: Any) -> None:
    w = pyro.sample("w", dist.Normal(torch.zeros(len(root)), 1.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Laplace(root @ w, math.e**log_scale), obs=y)


def gp(x: Tensor, y: Tensor, logs: Any) -> None:
    root = protocol.kernel_root(x, *logs[:2])
    robust(root, y, logs[2]) if len(logs) == 3 else logistic(root, y)


def learned_gp(x: Tensor, y: Tensor, count: int) -> None:
    gp(x, y, pyro.param("logs", torch.tensor(_FIRST_GUESS[:count])))


def laplace_loss(mean: Tensor, variance: Tensor, y: Tensor, scale: float) -> float:
    """In nats, of a Laplace density averaged over a Gaussian location."""
    sd, sides = variance.clamp(min=1e-12).sqrt(), torch.stack([y - mean, mean - y])
    logs = (
        variance / (2 * scale**2) - sides / scale + torch.special.log_ndtr(sides / sd - sd / scale)
    )
    return math.log(2 * scale) - logs.logsumexp(0).mean().item()


def held_out_loss(split: Split, logs: list[float], **options: Any) -> tuple[float, float]:
    own = fit(gp, split.x, split.y, logs, **options)
    moments = *protocol.gp_predictors(own.guide, split, *logs[:2]), split.y_test
    if len(logs) == 3:
        return laplace_loss(*moments, math.exp(logs[2])), own.seconds
    return log_loss(*moments) * math.log(2), own.seconds


def descended(loss: Callable[[Point], float], point: Point) -> Point:
    """A point of the grid that is no worse than its neighbours along each axis and the diagonal."""
    moves = [move[: len(point)] for move in ((1, 0, 0), (0, 1, 0), (1, 1, 0), (0, 0, 1))]
    while True:
        start = point
        for move, sign in ((move, sign) for move in moves for sign in (1, -1)):
            while True:
                near = tuple(
                    min(14, max(0, x + sign * y)) for x, y in zip(point, move, strict=True)
                )
                if not loss(near) < loss(point):
                    break
                point = near
        if point == start:
            return point


def gaussian_process(name: str, splits: int, is_regression: bool, paper: str) -> Iterator[Figure]:
    x, y = protocol.all_rows(name)
    x, y = map(protocol.standardized, (x, y)) if is_regression else (x, y)
    own, learned = list(protocol.random_splits(x, y, splits)), []
    for split in own:
        fit(learned_gp, split.x, split.y, 2 + is_regression, tol=0.1)
        learned.append(pyro.param("logs").tolist())

    def at(point: Point) -> list[float]:
        return [grid[index] for grid, index in zip(GRIDS, point, strict=False)]

    @functools.cache
    def mean_loss(point: Point) -> float:
        return statistics.fmean(held_out_loss(split, at(point), tol=0.1)[0] for split in own)

    centre = zip(GRIDS, torch.tensor(learned).median(0).values, strict=False)
    best = descended(mean_loss, tuple(int((torch.tensor(x) - y).abs().argmin()) for x, y in centre))
    where = ", ".join(f"{x:.1f}".replace("-", "−") for x in at(best))
    for label, settings in (
        (f"chosen on the test rows ({where})", [at(best)] * splits),
        ("learned on the training rows", learned),
    ):
        runs = [
            held_out_loss(*pair, update="proximal", tol=0.01)
            for pair in zip(own, settings, strict=True)
        ]
        printed = "" if settings is learned else paper
        yield Figure(
            f"nats, {label}", printed, *zip(*runs, strict=True), paper_splits=splits, digits=3
        )


def adult() -> Iterator[Figure]:
    """Each q has the prior variance with its own best bound, among the paper's 30."""
    split = protocol.fixed_split("a1a").with_ones()
    for name, loss, bits in (("full", "590.1", "0.488"), ("diagonal", "792.8", "0.505")):
        fitted = functools.partial(fit, logistic, *split[:2], guide={"covariance": name})
        precision = min((1 / torch.logspace(-3, 1, 30)).tolist(), key=lambda x: fitted(x).loss)
        own = fitted(precision, update="proximal")
        yield Figure(f"negative ELBO, {name}", loss, [own.loss], [own.seconds])
        score = log_loss(*predictors(own.guide, split.x_test), split.y_test)
        yield Figure(f"log-loss, {name}", bits, [score])


ROWS = {
    "a1a": adult,
    "ionosphere": functools.partial(gaussian_process, "ionosphere", 10, False, "0.230"),
    "sonar": functools.partial(gaussian_process, "sonar", 10, False, "0.317"),
    "usps35": functools.partial(gaussian_process, "usps35", 5, False, "0.055"),
    "housing": functools.partial(gaussian_process, "housing", 10, True, "0.310"),
    "triazines": functools.partial(gaussian_process, "triazines", 10, True, "1.35"),
    "space-ga": functools.partial(gaussian_process, "space_ga", 1, True, "0.742"),
}
