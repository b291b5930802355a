"""Khan and Lin (2017): Conjugate-computation variational inference."""

import time
from collections.abc import Iterator
from functools import partial

import pyro
import torch

from benchmarks.common import load
from benchmarks.gamma.__main__ import BUDGETS, race
from benchmarks.gamma.models import gamma_factors, poisson_gamma
from benchmarks.gamma.svi import run_svi
from benchmarks.papers import protocol
from benchmarks.papers.page import Figure
from benchmarks.papers.protocol import Split, fit, log_loss, logistic, predictors, stepped
from pyro_cvi import CVI, AutoNatural

STEPS = 100


def algorithm_1(w: float, draws: int = 10) -> dict[str, object]:
    return {"expectation": "sampled", "num_samples": draws, "step_size": w / (1 + w)}


def regression(
    splits: list[Split], delta: float, w: float, loss: str, bits: str
) -> Iterator[Figure]:
    splits = [split.with_ones() for split in splits]
    exact = [fit(logistic, each.x, each.y, delta) for each in splits]
    drawn = [stepped(logistic, *each[:2], delta, steps=STEPS, **algorithm_1(w)) for each in splits]
    for name, fits in (("the defaults", exact), ("Algorithm 1", drawn)):
        _, losses, seconds = zip(*fits, strict=True)
        yield Figure(f"negative ELBO, {name}", loss, losses, seconds, digits=2)
    scores = (
        log_loss(*predictors(own.guide, split.x_test), split.y_test)
        for own, split in zip(drawn, splits, strict=True)
    )
    yield Figure("log-loss, Algorithm 1", bits, list(scores), digits=3)


def adult(name: str, *settings: object) -> Iterator[Figure]:
    return regression([protocol.fixed_split(name)], *settings)


def halved(name: str, *settings: object) -> Iterator[Figure]:
    return regression(list(protocol.random_splits(*protocol.all_rows(name))), *settings)


def covtype() -> Iterator[Figure]:
    x = torch.randn(2 * 290_506, 54)
    y = torch.bernoulli((x @ torch.randn(54) / 4).sigmoid())
    x, y = next(protocol.random_splits(x, y)).with_ones()[:2]
    for name, own in (
        ("the defaults", fit(logistic, x, y, 0.002)),
        ("Algorithm 1", stepped(logistic, x, y, 0.002, steps=STEPS, **algorithm_1(0.3))),
    ):
        yield Figure(f"negative ELBO, {name}", "", [own.loss], [own.seconds], digits=2)


def classification(
    name: str, log_length: float, log_sd: float, loss: str, bits: str = ""
) -> Iterator[Figure]:
    split = protocol.fixed_split(name)
    if name == "usps35":
        x, y = protocol.all_rows(name)
        split = Split(x[::2], y[::2], x[1::2], y[1::2])
    args = protocol.kernel_root(split.x, log_length, log_sd), split.y
    exact, drawn = (
        fit(logistic, *args),
        stepped(logistic, *args, steps=STEPS, **algorithm_1(0.3, 100)),
    )
    yield Figure("negative ELBO, the defaults", loss, [exact.loss], [exact.seconds])
    yield Figure("negative ELBO, Algorithm 1", "", [drawn.loss], [drawn.seconds], digits=2)
    score = log_loss(*protocol.gp_predictors(exact.guide, split, log_length, log_sd), split.y_test)
    yield Figure("log-loss, the defaults", bits, [score], digits=3)


def factors() -> Iterator[Figure]:
    """The paper's CVI ends 0.27 nat for each row above its peer, so ours has that goal."""
    torch.set_default_dtype(torch.float32)
    problem, (steps, _, rates) = gamma_factors(), BUDGETS["factors"]
    peer = min((run_svi(problem, rate, steps) for rate in rates), key=lambda run: run["loss"])
    goal = peer["loss"] + 0.27 * 2000
    _, seconds, loss = race(problem, goal, 4 * peer["seconds"])
    torch.set_default_dtype(torch.float64)
    ratio = peer["seconds"] / seconds if loss < goal else 0.0
    yield Figure("SVI's time over ours", "4.1", [ratio], [seconds], higher_is_better=True)


def mnist() -> Iterator[Figure]:
    """The reconstruction error after equal times."""
    torch.set_default_dtype(torch.float32)
    problem, (steps, _, rates), runs = poisson_gamma(), BUDGETS["mnist"], []
    counts, names = torch.tensor(load("mnist5k")["x"]), ("codes", "parts")

    def error(codes: torch.Tensor, parts: torch.Tensor) -> float:
        return (counts - codes @ parts).square().mean().sqrt().item()

    for rate in rates:
        run = run_svi(problem, rate, steps)
        runs.append(run | {"error": error(*(pyro.param(f"{x}_mean").exp() for x in names))})
    peer = min(runs, key=lambda run: run["loss"])
    pyro.clear_param_store()
    start, cvi = time.perf_counter(), CVI(problem[0], guide := AutoNatural(problem[0]))
    while (seconds := time.perf_counter() - start) < peer["seconds"]:
        cvi.step()
    ratio = error(*(guide.marginal(name).mean for name in names)) / peer["error"]
    torch.set_default_dtype(torch.float64)
    yield Figure("our error over Adam's", "0.95", [ratio], [seconds])


ROWS = {
    "a1a": partial(adult, "a1a", 2.8072, 0.4, "590.4", "0.49"),
    "a7a": partial(adult, "a7a", 5.0, 0.4, "5416.3", "0.47"),
    "colon": partial(halved, "colon", 596.3623, 0.3, "18.26", "0.698"),
    "australian": partial(halved, "australian", 1e-5, 0.4, "191.30", "0.478"),
    "breast-cancer": partial(halved, "breast_cancer", 1.0, 0.3, "34.15", "0.140"),
    "covtype": covtype,
    "usps35": partial(classification, "usps35", 2.5, 5.0, "161.7", "0.114"),
    "usps35-narrow": partial(classification, "usps35", 2.5, 2.0, "120.84", "0.135"),
    "ionosphere": partial(classification, "ionosphere", 1.0, 2.5, "89.26"),
    "sonar": partial(classification, "sonar", -1.0, 6.0, "156.2"),
    "gamma-factors": factors,
    "mnist": mnist,
}
