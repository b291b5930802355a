"""Fits with each file of docs/extending.md. It runs in a copy of the package that has them."""

import math
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro_cvi.messages.expectations.hermite import FixedNodes

from pyro_cvi import CVI, AutoNatural

torch.set_default_dtype(torch.float64)
pyro.set_rng_seed(0)
X = torch.randn(30, 3)
Y = torch.bernoulli(X.sum(1).sigmoid())


def made(model, **options):
    pyro.clear_param_store()
    return CVI(model, guide := AutoNatural(model), **options), guide


def root_of_a_precision():
    root = pyro.sample("root", dist.HalfNormal(2.0))
    pyro.sample("y", dist.Normal(0.0, 1 / root).expand([3]).to_event(1), obs=torch.ones(3))


def linear():
    w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(X[:, :2] @ w, 1.0).to_event(1), obs=Y)


def logistic():
    w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=X @ w).to_event(1), obs=Y)


# The family gives the exact evidence and posterior.
cvi, guide = made(root_of_a_precision)
assert cvi.explain()["root"].family == "Nakagami" and cvi.explain()["y"].kind == "conjugate"
rate = 1 / 8 + 3 / 2
assert math.isclose(cvi.fit().loss, math.log(2 * (2 * math.pi * rate) ** 2))
torch.testing.assert_close(guide.marginal("root").base_dist.mean, torch.tensor(2 / rate))
assert math.isclose(pyro.infer.Trace_ELBO().loss(root_of_a_precision, guide), cvi.fit().loss)

# So does the structure.
cvi, guide = made(linear)
assert cvi.explain()["w"].structure == "pair"
evidence = dist.MultivariateNormal(torch.zeros(30), X[:, :2] @ X[:, :2].T + torch.eye(30))
assert math.isclose(cvi.fit().loss, -evidence.log_prob(Y))
covariance = torch.linalg.inv(X[:, :2].T @ X[:, :2] + torch.eye(2))
torch.testing.assert_close(guide.marginal("w").covariance_matrix, covariance)

# The expectation and the update rule find the default's optimum, each in its own way.
default = made(logistic)[0].fit()
with mock.patch.object(
    FixedNodes, "function_moments", autospec=True, side_effect=FixedNodes.function_moments
) as averaged:
    by_nodes = made(logistic, expectation="hermite")[0].fit()
damped = made(logistic, update="damped")[0].fit()
assert averaged.called and damped.steps > default.steps
for result in (by_nodes, damped):
    assert result.converged and math.isclose(result.loss, default.loss, abs_tol=1e-4)
