"""Algorithm 1 of Khan and Lin, and the proximal update, against their printed equations."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_cvi import CVI
from tests.helpers import (
    assert_close,
    fit,
    gaussian_process,
    make,
    normal_vector,
    observe,
    squared_exponential,
)
from tests.zoo import ZOO, data

GRID = torch.linspace(-9, 9, 2001, dtype=torch.float64)[:, None]
WEIGHTS = (-GRID[:, 0].square() / 2).softmax(0)


def derivatives(y, points):
    """f′ and f″ of a logistic likelihood."""
    return y - points.sigmoid(), -points.sigmoid() * (-points).sigmoid()


def alpha_and_gamma(y, mean, variance):
    return (-WEIGHTS @ each for each in derivatives(y, mean + variance.sqrt() * GRID))


def regression(rows, columns):
    x, prior_mean = torch.randn(rows, columns) / 2, torch.linspace(-0.5, 0.5, columns)
    y = torch.bernoulli(x[:, 0].sigmoid())

    def model():
        w = pyro.sample("w", dist.Normal(prior_mean, 0.8).to_event(1))
        observe(dist.Bernoulli(logits=x @ w), y)

    return model, x, y, prior_mean, torch.eye(columns) / 0.64


@pytest.mark.parametrize("rows, columns, structure", [(30, 3, "dense"), (6, 10, "dual")])
def test_algorithm_1(rows, columns, structure, monkeypatch):
    model, x, y, prior_mean, prior_precision = regression(rows, columns)
    noise, randn = torch.randn(7, rows), torch.randn

    def known_draws(*size, **options):
        return noise if size == ((7, rows),) else randn(*size, **options)

    monkeypatch.setattr(torch, "randn", known_draws)
    cvi, guide = make(model, expectation="sampled", num_samples=7, step_size=0.3)
    first, second = torch.zeros(rows), torch.zeros(rows)  # the site parameters
    mean, covariance = prior_mean, prior_precision.inverse()
    for _ in range(4):
        m, v = x @ mean, (x @ covariance * x).sum(-1)
        by_mean, by_variance = (each.mean(0) for each in derivatives(y, m + v.sqrt() * noise))
        first = 0.7 * first + 0.3 * (by_mean - m * by_variance)
        second = 0.7 * second + 0.3 * by_variance / 2
        covariance = (prior_precision - 2 * x.T * second @ x).inverse()
        mean = covariance @ (prior_precision @ prior_mean + x.T @ first)
        cvi.step()
        assert_close(guide.marginal("w").mean, mean, atol=1e-10)
        assert_close(guide.marginal("w").covariance_matrix, covariance, atol=1e-10)
        noise = randn(7, rows)
    report = cvi.explain()
    assert (report["y"].kind, report["w"].structure) == ("sampled", structure)


@pytest.mark.parametrize("name", ["poisson", "laplace", "heteroscedastic", "gaussian_process"])
def test_algorithm_1_is_unbiased(name):
    """Through an exponential, at a kink, and with a term that has several predictors."""
    model, _, target = ZOO[name]
    x, y = data(target)
    best, _, _ = fit(model, x, y)
    cvi, guide = make(model, expectation="sampled", num_samples=200, step_size=0.3)
    losses = [cvi.step(x, y) for _ in range(30)]
    assert losses[-1] != losses[-2]
    assert 0 < CVI(model, guide).evaluate_loss(x, y) - best.loss < 0.03


def test_the_dense_proximal_update():
    model, x, y, prior_mean, prior_precision = regression(30, 3)
    cvi, guide = make(model, update="proximal", step_size=0.25)
    mean, precision, r = prior_mean, prior_precision, 1 / 1.25
    for _ in range(4):
        alpha, gamma = alpha_and_gamma(y, x @ mean, (x @ precision.inverse() * x).sum(-1))
        mean = torch.linalg.solve(
            (1 - r) * prior_precision + r * precision,
            (1 - r) * (prior_precision @ prior_mean - x.T @ alpha) + r * precision @ mean,
        )
        precision = r * precision + (1 - r) * (prior_precision + x.T * gamma @ x)
        cvi.step()
        assert_close(guide.marginal("w").mean, mean, atol=1e-6)
        assert_close(guide.marginal("w").precision_matrix, precision, atol=1e-5)


def classifier(variance):
    x = torch.linspace(0, 6, 12)
    kernel, y = squared_exponential(x, variance=variance, jitter=1e-3), (x.sin() > 0).double()
    return lambda: observe(dist.Bernoulli(logits=gaussian_process("f", kernel)), y), kernel, y


def test_the_kernel_proximal_update():
    model, kernel, y = classifier(1.0)
    cvi, guide = make(model, update="proximal", step_size=1.0)
    mean, variance, sites, r = torch.zeros(12), kernel.diagonal(), torch.zeros(12), 0.5
    for _ in range(4):
        alpha, gamma = alpha_and_gamma(y, mean, variance)
        damped = torch.eye(12) + r * kernel * sites
        mean = mean + (1 - r) * torch.linalg.solve(damped, -mean - kernel @ alpha)
        sites = r * sites + (1 - r) * gamma
        variance = (
            kernel - kernel @ torch.linalg.solve(kernel + (1 / sites).diag(), kernel)
        ).diag()
        cvi.step()
        assert_close(guide.marginal("f").mean, mean, atol=1e-5)
        assert_close(guide.marginal("f").variance, variance, atol=1e-5)
    assert cvi.explain()["f"].structure == "dual"


def test_fit_stops_on_the_optimality_test():
    """With this variance, the test asks for more than a short natural gradient does."""
    model, kernel, y = classifier(100.0)
    _, guide, _ = fit(model, update="proximal", tol=0.01)
    q = guide.marginal("f")
    alpha, gamma = alpha_and_gamma(y, q.mean, q.variance)
    sites = (q.precision_matrix - kernel.inverse()).diagonal()
    trace = (kernel * (sites - gamma) @ kernel).trace()
    assert (q.mean + kernel @ alpha).square().sum() + trace.abs() < 0.011


@pytest.mark.parametrize("update", ["proximal", "gradient"])
@pytest.mark.parametrize("name", ["poisson", "laplace", "wide", "random_intercepts", "softmax"])
def test_every_update_has_one_fixed_point(name, update):
    model, _, target = ZOO[name]
    x, y = data(target)
    (first, own, _), (second, other, _) = (fit(model, x, y, update=u) for u in ("mirror", update))
    assert_close(second.loss, first.loss, atol=1e-4)
    for site, row in own.summary().items():
        assert_close(other.summary()[site].mean, row.mean, atol=3e-3)
        assert_close(other.summary()[site].sd, row.sd, atol=3e-3)


def test_proximal_and_mirror_agree_on_a_gp():
    model, _, _ = classifier(25.0)
    mirror, proximal = (fit(model, update=u)[1].marginal("f") for u in ("mirror", "proximal"))
    assert_close(proximal.mean, mirror.mean, atol=5e-3)
    assert_close(proximal.covariance_matrix, mirror.covariance_matrix, atol=2e-2)


def test_proximal_steps_on_a_chain():
    y = torch.poisson(torch.ones(60))

    def model():
        observe(dist.Poisson(normal_vector("steps", 60, 0.1).cumsum(0).exp()), y)

    (mirror, _, _), (proximal, _, report) = (fit(model, update=u) for u in ("mirror", "proximal"))
    assert report["steps"].structure == "chain"
    assert_close(proximal.loss, mirror.loss, atol=1e-5)
