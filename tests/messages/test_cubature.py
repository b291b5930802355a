"""Likelihoods of several predictors, against dense integration and Pyro's own ELBO."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from tests.helpers import assert_close, best_gaussian, fit, make, normal_vector, observe, pyro_loss


def weights(x, columns):
    return x @ pyro.sample("w", dist.Normal(torch.zeros(x.shape[1], columns), 1.0).to_event(2))


def cutpoints():
    base = dist.Normal(torch.zeros(2), 2.0).to_event(1)
    return pyro.sample(
        "cuts", dist.TransformedDistribution(base, [dist.transforms.OrderedTransform()])
    )


def two(x, make):
    return make(x @ normal_vector("w", 2), x @ normal_vector("v", 2))


LIKELIHOODS = {
    "softmax": lambda x: dist.Categorical(logits=weights(x, 3)),
    "ten classes": lambda x: dist.Categorical(logits=weights(x, 10)),
    "reference class": lambda x: dist.Categorical(
        functional.pad(weights(x, 2), (1, 0)).softmax(-1)
    ),
    "heteroscedastic": lambda x: two(x, lambda a, b: dist.Normal(a, functional.softplus(b))),
    "student": lambda x: two(x, lambda a, b: dist.StudentT(4.0, a, b.exp())),
    "ordinal": lambda x: dist.OrderedLogistic(x @ normal_vector("w", 2), cutpoints()),
    "known cutpoints": lambda x: dist.OrderedLogistic(
        x @ normal_vector("w", 2), torch.tensor([-0.5, 0.8])
    ),
    "zero-inflated": lambda x: two(
        x, lambda a, b: dist.ZeroInflatedPoisson(a.exp(), gate_logits=b)
    ),
    "one gate": lambda x: dist.ZeroInflatedNegativeBinomial(
        torch.tensor(3.0),
        logits=x @ normal_vector("w", 2),
        gate=pyro.sample("gate", dist.Beta(2.0, 2.0)),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_loss_is_pyros_without_any_draw(name, dtype):
    x = torch.randn(80, 2)
    x[0] = 0  # a row whose predictors have no variance
    y = torch.bucketize(x[:, 0] + torch.randn(80), torch.tensor([-0.5, 0.8])).to(dtype)

    def model():
        observe(LIKELIHOODS[name](x), y)

    state = torch.get_rng_state()
    result, guide, report = fit(model)
    assert torch.equal(state, torch.get_rng_state())
    assert report["y"].kind == "quadrature" and result.steps <= 25
    mean, error = pyro_loss(model, guide, particles=200)
    assert abs(result.loss - mean) < 4.5 * error + 0.01


def test_the_optimum_is_the_best_gaussian():
    y = torch.tensor([0.5, -1.0, 2.0, 0.3, 4.0])

    def log_density(u):
        rows = dist.StudentT(3.0, u[..., :1], functional.softplus(u[..., 1:])).log_prob(y)
        return rows.sum(-1) + dist.Normal(0.0, 1.0).log_prob(u).sum(-1)

    def model():
        u = normal_vector("u", 2)
        observe(dist.StudentT(3.0, u[0], functional.softplus(u[1])), y)

    result, guide, _ = fit(model, tol=1e-6)
    mean, covariance, loss = best_gaussian(log_density, 2, nodes=120)
    assert_close(result.loss, loss, atol=1e-6)
    assert_close(guide.marginal("u").mean, mean, atol=1e-4)
    assert_close(guide.marginal("u").covariance_matrix, covariance, atol=1e-4)


def test_a_kink_between_predictors_is_left_to_draws():
    x = torch.randn(30, 2)
    _, _, report = fit(
        lambda: observe(two(x, lambda a, b: dist.Normal(torch.maximum(a, b), 1.0)), x[:, 0])
    )
    assert report["y"].kind == "sampled" and "'maximum'" in report["y"].reason


def test_the_probabilities_of_an_ordinal_distribution_stay_traced():
    def model():
        ordinal = dist.OrderedLogistic(
            pyro.sample("a", dist.Normal(0.0, 1.0)), torch.tensor([0.0, 1.0])
        )
        pyro.factor("y", 3 * ordinal.probs[2].log())

    def log_density(u):
        return (dist.Normal(0.0, 1.0).log_prob(u) + 3 * functional.logsigmoid(u - 1)).sum(-1)

    assert_close(fit(model)[0].loss, best_gaussian(log_density, 1)[2], atol=1e-5)


def test_a_factorization_is_left_to_draws():
    i, j = torch.randint(30, (2, 200))

    def model():
        u, v = (normal_vector(name, 60).reshape(30, 2) for name in "uv")
        observe(dist.Bernoulli(logits=(u[i] * v[j]).sum(-1)), torch.ones(200))

    assert make(model)[0].explain()["y"].kind == "sampled"
