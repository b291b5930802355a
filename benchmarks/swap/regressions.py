"""Regressions and hierarchical models."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import TraceMeanField_ELBO, autoguide
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from torch import nn

from benchmarks.swap.case import Case, correlated, normal, positive


def coin() -> Case:
    def model(flips):
        fairness = pyro.sample("fairness", dist.Beta(10.0, 10.0))
        for number, flip in enumerate(flips):
            pyro.sample(f"flip_{number}", dist.Bernoulli(fairness), obs=flip)

    def guide(flips):
        heads, tails = (positive(name, torch.tensor(15.0)) for name in ("heads", "tails"))
        pyro.sample("fairness", dist.Beta(heads, tails))

    return Case(model, guide, (torch.tensor([1.0] * 6 + [0.0] * 4),))


def _terrain() -> tuple[torch.Tensor, torch.Tensor]:
    region, rugged = (torch.rand(170) < 0.3).float(), 1.3 * torch.randn(170).abs()
    x = torch.stack([region, rugged, region * rugged], -1)
    return x, 9.2 + x @ torch.tensor([-1.9, -0.2, 0.4]) + 0.9 * torch.randn(170)


def linear_module() -> Case:
    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[nn.Linear](3, 1)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 3]).to_event(2))
            self.linear.bias = PyroSample(dist.Normal(0.0, 10.0).expand([1]).to_event(1))

        def forward(self, x, y):
            sd, mean = pyro.sample("sd", dist.Uniform(0.0, 10.0)), self.linear(x).squeeze(-1)
            with pyro.plate("rows", len(x)):
                pyro.sample("y", dist.Normal(mean, sd), obs=y)

    model = Regression()
    return Case(model, autoguide.AutoDiagonalNormal(model), _terrain())


def linear_by_hand() -> Case:
    def model(x, y):
        intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
        mean = intercept + sum(normal(f"slope_{k}") * x[:, k] for k in range(3))
        sd = pyro.sample("sd", dist.HalfNormal(5.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(mean, sd), obs=y)

    def guide(x, y):
        loc, scale = pyro.param("loc", torch.randn(5)), positive("scale", torch.full((5,), 0.1))
        for k, name in enumerate(["intercept", "slope_0", "slope_1", "slope_2"]):
            pyro.sample(name, dist.Normal(loc[k], scale[k]))
        pyro.sample("sd", dist.LogNormal(loc[4], scale[4]))

    return Case(model, guide, _terrain())


def _logistic(x, y, batch=None):
    weights, bias = normal("weights", x.shape[1]), normal("bias", scale=5.0)
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ weights + bias), obs=y[rows])


def _labelled(rows: int, columns: int) -> tuple[torch.Tensor, torch.Tensor]:
    x = correlated(rows, columns)
    return x, torch.bernoulli((x @ torch.randn(columns) / 2 + 1).sigmoid())


def logistic() -> Case:
    return Case(_logistic, autoguide.AutoMultivariateNormal(_logistic), _labelled(1000, 20))


def logistic_in_batches() -> Case:
    data, guide = _labelled(20_000, 20), autoguide.AutoNormal(_logistic)
    return Case(_logistic, guide, (*data, 500), TraceMeanField_ELBO(), data, steps=6000)


def logistic_map() -> Case:
    return Case(_logistic, autoguide.AutoDelta(_logistic), _labelled(1000, 20), draws=1)


def eight_schools() -> Case:
    @poutine.reparam(config={"effect": LocScaleReparam(0.0)})
    def model(y, sd):
        mean, spread = normal("mean", scale=5.0), pyro.sample("spread", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            pyro.sample(
                "y", dist.Normal(pyro.sample("effect", dist.Normal(mean, spread)), sd), obs=y
            )

    # Rubin (1981).
    y = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
    sd = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    return Case(model, autoguide.AutoNormal(model), (y, sd))


def partial_pooling() -> Case:
    def model(trials, hits):
        mean, spread = normal("mean"), pyro.sample("spread", dist.HalfCauchy(1.0))
        with pyro.plate("players", len(hits)):
            skill = pyro.sample("skill", dist.Normal(mean, spread))
            pyro.sample("hits", dist.Binomial(trials, logits=skill), obs=hits)

    hits = dist.Binomial(45, logits=0.5 * torch.randn(18) - 1).sample()
    return Case(model, autoguide.AutoLowRankMultivariateNormal(model), (45, hits))


def sparse_regression() -> Case:
    def model(x, y):
        overall = pyro.sample("overall", dist.HalfCauchy(0.1))
        with pyro.plate("columns", x.shape[1]):
            own = pyro.sample("own", dist.HalfCauchy(1.0))
            weights = pyro.sample("weights", dist.Normal(0.0, overall * own))
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(x @ weights, sd), obs=y)

    x = correlated(100, 50)
    y = x[:, :4] @ torch.tensor([2.0, -1.5, 1.0, 0.7]) + 0.3 * torch.randn(100)
    return Case(model, autoguide.AutoNormal(model), (x, y))


def local_level() -> Case:
    def model(y):
        level = normal("start", scale=3.0) + normal("moves", len(y), scale=0.1).cumsum(0)
        with pyro.plate("time", len(y)):
            pyro.sample("y", dist.Poisson(level.exp()), obs=y)

    y = torch.poisson((1 + (torch.arange(100) / 15).sin()).exp())
    return Case(model, autoguide.AutoNormal(model, init_scale=0.01), (y,))


CASES = [
    coin,
    linear_module,
    linear_by_hand,
    logistic,
    logistic_in_batches,
    logistic_map,
    eight_schools,
    partial_pooling,
    sparse_regression,
    local_level,
]
