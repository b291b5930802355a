"""Five regressions from posteriordb, on raw columns. Very wide priors stand in for flat ones."""

import json

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import normal_vector, observe

WIDE = 1e6


def kidiq(data):
    beta = normal_vector("beta", 2, WIDE)
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    observe(dist.Normal(beta[0] + beta[1] * data["mom_iq"], sigma), data["kid_score"])


def earnings(data):
    beta = normal_vector("beta", 2, WIDE)
    sigma = pyro.sample("sigma", dist.HalfNormal(WIDE))
    observe(dist.Normal(beta[0] + beta[1] * data["height"], sigma), data["earn"])


def sblrc(data):
    beta = normal_vector("beta", data["X"].shape[1], 10.0)
    observe(dist.Normal(data["X"] @ beta, pyro.sample("sigma", dist.HalfNormal(10.0))), data["y"])


def diamonds(data):
    x = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    b = normal_vector("b", x.shape[1])
    intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    observe(dist.Normal(intercept + x @ b, sigma), data["Y"])


def arK(data):
    y, order = data["y"], int(data["K"])
    alpha = pyro.sample("alpha", dist.Normal(0.0, 10.0))
    beta = normal_vector("beta", order, 10.0)
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    mean = alpha + sum(beta[k] * y[order - 1 - k : -1 - k] for k in range(order))
    observe(dist.Normal(mean, sigma), y[order:])


MODELS = [kidiq, earnings, sblrc, diamonds, arK]


def load(folder, model):
    content = json.loads((folder / "posteriordb" / f"{model.__name__}.json").read_text())
    dtype = torch.get_default_dtype()
    data = {name: torch.tensor(value, dtype=dtype) for name, value in content["data"].items()}
    return data, content["reference"]


def errors(guide, reference):
    """The largest error of a mean, in reference sds, and the largest relative error of an sd."""
    means, sds = [], []
    for label, truth in reference.items():
        name, _, position = label.rstrip("]").partition("[")
        marginal, index = guide.marginal(name), int(position) - 1 if position else ()
        means.append(abs(marginal.mean[index].item() - truth["mean"]) / truth["sd"])
        sds.append(abs(marginal.stddev[index].item() / truth["sd"] - 1))
    return max(means), max(sds)
