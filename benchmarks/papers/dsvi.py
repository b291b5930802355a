"""Titsias and Lázaro-Gredilla (2014): Doubly stochastic variational Bayes."""

import math
import statistics
from collections.abc import Iterator
from functools import partial

import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.papers import protocol
from benchmarks.papers.page import Figure
from benchmarks.papers.protocol import Split, fit, logistic, standardized
from examples import gp_hyperparameters, variable_selection
from pyro_cvi import CVI

_PREDICTIVE_DRAWS = 100


def pima() -> Iterator[Figure]:
    x, y = protocol.all_rows("pima")
    low, high = x.aminmax(dim=0)
    x = torch.cat([torch.ones(len(x), 1), 2 * (x - low) / (high - low) - 1], -1)
    best = fit(logistic, x, y)
    yield Figure("negative ELBO, the optimum", "", [best.loss], [best.seconds], digits=2)
    drawn = {"update": "gradient", "expectation": "sampled"}
    plain = {"num_samples": 2, "step_size": lambda step: 2e-3 / (1 + step / 200), "steps": 2000}
    for name, own in (
        ("DSVI with adaptive steps", fit(logistic, x, y, **drawn)),
        ("DSVI with 2,000 plain steps", protocol.stepped(logistic, x, y, **drawn, **plain)),
    ):
        loss = CVI(logistic, own.guide).evaluate_loss(x, y)
        yield Figure(f"negative ELBO, {name}", "", [loss], [own.seconds], digits=2)


def selection(splits: list[Split], paper: str) -> Iterator[Figure]:
    runs = []
    for split in map(Split.with_ones, splits):
        options = {"guide": {"covariance": "diagonal"}, "update": "gradient", "tol": 0.1}
        own = fit(variable_selection.model, split.x, split.y, **options)
        w = own.guide.marginal("w").mean
        errors = ((split.x_test @ w > 0) != split.y_test).sum().item()
        runs.append((errors, own.seconds, (w.abs() > 0.01).sum().item()))
    errors, seconds, kept = zip(*runs, strict=True)
    yield Figure(f"errors in {len(splits[0].y_test)}", paper, errors, seconds, digits=1)
    yield Figure("weights above 0.01", "", kept)
    if len(splits) > 1:
        yield Figure("errors, the easiest split", "", [min(errors)])
        fits = [(fit(logistic, *each[:2], 596.3623), each) for each in splits]
        errors = [
            ((each.x_test @ own.guide.marginal("w").mean > 0) != each.y_test).sum().item()
            for own, each in fits
        ]
        yield Figure("errors without ARD, under Khan and Lin's prior", "", errors, digits=1)


def colon() -> Iterator[Figure]:
    return selection(list(protocol.random_splits(*protocol.all_rows("colon"), rows=42)), "1")


def leukemia() -> Iterator[Figure]:
    x, y, x_test, y_test = protocol.fixed_split("leukemia")
    # As LIBSVM's copy, which the paper used: each patient first, and then each gene.
    x, x_test = (standardized(each.T).T for each in (x, x_test))
    return selection([Split(standardized(x), y, standardized(x_test, x), y_test)], "3")


def predictive(split: Split, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of the test targets, at one value of the hyperparameters."""
    count = len(split.x)
    joint = gp_hyperparameters.covariance(torch.cat([split.x, split.x_test]), logs)
    root, right = torch.linalg.cholesky(joint[:count, :count]), joint[:count, count:]
    solved = torch.linalg.solve_triangular(
        root, torch.cat([split.y[:, None], right], 1), upper=False
    )
    variance = joint.diagonal()[count:] - solved[:, 1:].square().sum(0)
    return solved[:, 0] @ solved[:, 1:], variance.sqrt()


def hyperparameters(
    name: str, rows: int, smse: str, nlpd: str, is_raw: bool = False, splits: int = 10
) -> Iterator[Figure]:
    """``is_raw`` gives the NLPD in the targets' own units."""
    runs, log_unit = [], protocol.all_rows(name)[1].std().log().item() if is_raw else 0.0
    for split in protocol.random_splits(*map(standardized, protocol.all_rows(name)), splits, rows):
        own = fit(gp_hyperparameters.model, *split[:2], update="gradient", num_samples=8, tol=0.1)
        draws = own.guide.marginal("logs").sample((_PREDICTIVE_DRAWS,))
        mean, sd = map(torch.stack, zip(*(predictive(split, x) for x in draws), strict=True))
        logs = dist.Normal(mean, sd).log_prob(split.y_test).logsumexp(0) - math.log(len(draws))
        error = (mean.mean(0) - split.y_test).square().mean() / split.y_test.var()
        runs.append((error.item(), log_unit - logs.mean().item(), own.seconds))
    errors, losses, seconds = zip(*runs, strict=True)
    yield Figure("SMSE", smse, errors, seconds)
    yield Figure("NLPD", nlpd, losses)
    yield Figure("NLPD, the median split", "", [statistics.median(losses)], digits=3)


ROWS = {
    "pima": pima,
    "colon": colon,
    "leukemia": leukemia,
    "housing": partial(hyperparameters, "housing", 455, "0.0709", "0.1425", splits=4),
    "bodyfat": partial(hyperparameters, "bodyfat", 126, "0.0726", "-2.075"),
    "pendulum": partial(hyperparameters, "pendulum", 315, "0.2807", "0.4465", is_raw=True),
}
