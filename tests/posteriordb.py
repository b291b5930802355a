"""The problems of posteriordb, on raw columns. Very wide priors stand in for flat ones."""

import json

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import gaussian_process, normal_vector, observe, squared_exponential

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


def eight_schools(data):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    theta = pyro.deterministic("theta", mu + tau * normal_vector("z", 8))
    observe(dist.Normal(theta, data["sigma"]), data["y"])


def gp_pois_regr(data):
    rho, alpha = (
        pyro.sample("rho", dist.Gamma(25.0, 4.0)),
        pyro.sample("alpha", dist.HalfNormal(2.0)),
    )
    f = gaussian_process("f", squared_exponential(data["x"], rho, alpha**2, 1e-10))
    observe(dist.Poisson(f.exp()), data["k"])


class OrderedNormal(dist.MultivariateNormal):
    support = dist.constraints.ordered_vector

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape).sort(-1).values


def low_dim_gauss_mix(data):
    mu = pyro.sample("mu", OrderedNormal(torch.zeros(2), 4 * torch.eye(2)))
    sigma = pyro.sample("sigma", dist.HalfNormal(torch.full((2,), 2.0)).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    weights = dist.Categorical(torch.stack([theta, 1 - theta]))
    observe(dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), data["y"])


REGRESSIONS = [kidiq, earnings, sblrc, diamonds, arK]
MODELS = [*REGRESSIONS, eight_schools, gp_pois_regr, low_dim_gauss_mix]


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


def errors_of_draws(model, guide, data, reference, count=20_000):
    """As ``errors``, for any guide."""
    with torch.no_grad(), pyro.plate("draws", count, dim=-2):
        draws = {name: x.reshape(count, -1) for name, x in guide(data).items()}
    if model is eight_schools:
        draws["theta"] = draws["mu"] + draws["tau"] * draws["z"]
    means, sds = [], []
    for label, truth in reference.items():
        name, _, position = label.rstrip("]").partition("[")
        own = draws[name][:, int(position or 1) - 1]
        means.append(abs(own.mean().item() - truth["mean"]) / truth["sd"])
        sds.append(abs(own.std().item() / truth["sd"] - 1))
    return max(means), max(sds)
