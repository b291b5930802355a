"""Every kind of message leads to the optimal q, as found by a general optimizer."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_close, best_gaussian, fit, normal_vector, observe

LIKELIHOODS = {
    "logit": (lambda a: dist.Bernoulli(logits=a), "binary"),
    "probit": (lambda a: dist.Bernoulli(torch.special.ndtr(a)), "binary"),
    "poisson": (lambda a: dist.Poisson(a.exp()), "count"),
    "binomial": (lambda a: dist.Binomial(9, logits=a), "count"),
    "negative binomial": (lambda a: dist.NegativeBinomial(3.0, logits=a), "count"),
    "student": (lambda a: dist.StudentT(2.0, a, 0.3), "outliers"),
    "laplace": (lambda a: dist.Laplace(a, 0.5), "outliers"),
}


def problem(name):
    likelihood, target = LIKELIHOODS[name]
    x = 0.5 * torch.randn(12, 2) + 0.3
    y = {
        "binary": torch.randint(2, (12,)).double(),
        "count": torch.randint(6, (12,)).double(),
        "outliers": x.sum(-1) + 0.3 * torch.randn(12) + 3.0 * (torch.arange(12) == 0),
    }[target]

    def model():
        observe(likelihood(x @ normal_vector("w", 2)), y)

    def log_density(w):
        return dist.Normal(0.0, 1.0).log_prob(w).sum(-1) + likelihood(w @ x.T).log_prob(y).sum(-1)

    return model, log_density


def assert_near(guide, name, mean, covariance, tolerance):
    q, sd = guide.marginal(name), covariance.diagonal().sqrt()
    assert ((q.mean - mean).abs() < tolerance * sd).all()
    assert ((q.stddev / sd - 1).abs() < tolerance).all()


@pytest.mark.parametrize("covariance", ["auto", "diagonal"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_quadrature(name, covariance):
    model, log_density = problem(name)
    result, guide, _ = fit(model, covariance=covariance)
    mean, spread, loss = best_gaussian(log_density, 2, nodes=120, diagonal=covariance == "diagonal")
    kinked = name == "laplace"  # for which the reference grid is the less accurate
    assert_close(result.loss, loss, atol=1e-3 if kinked else 2e-5)
    assert_near(guide, "w", mean, spread, 1e-2 if kinked else 2e-3)


@pytest.mark.parametrize("covariance", ["auto", "diagonal"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_draws_agree_with_quadrature(name, covariance):
    model, _ = problem(name)
    exact, exact_guide, _ = fit(model, covariance=covariance)
    result, guide, report = fit(model, covariance=covariance, expectation="sampled")
    assert (report["w"].kind, report["y"].kind) == ("conjugate", "sampled")
    assert_close(result.loss, exact.loss, atol=0.06)
    q = exact_guide.marginal("w")
    assert_near(guide, "w", q.mean, q.variance.diag(), 0.1)


def test_a_gaussian_target_is_solved_without_noise():
    precision = torch.tensor([[2.0, 1.9], [1.9, 2.0]])

    def model():
        w = normal_vector("w", 2, 10.0)
        pyro.factor("y", w.sum() - w @ precision @ w / 2)

    _, guide, report = fit(model, expectation="sampled")
    assert report["y"].kind == "sampled"
    covariance = (precision + torch.eye(2) / 100).inverse()
    assert_close(guide.marginal("w").covariance_matrix, covariance)
    assert_close(guide.marginal("w").mean, covariance.sum(-1))


def step_of(w):
    return 2.0 * (w[..., 0] + w[..., 1] > 0.5)


@pytest.mark.parametrize("branch", [False, True], ids=["comparison", "python branch"])
def test_a_jump_pulls_though_its_gradient_is_zero(branch):
    def model():
        w = normal_vector("w", 2)
        pyro.factor("y", torch.tensor(2.0 if step_of(w) else 0.0) if branch else step_of(w))

    _, guide, _ = fit(model, expectation="sampled")
    _, exact, report = fit(lambda: pyro.factor("y", step_of(normal_vector("w", 2))))
    assert report["y"].kind == "quadrature"
    assert (exact.marginal("w").mean > 0.4).all()
    assert_near(guide, "w", exact.marginal("w").mean, exact.marginal("w").covariance_matrix, 0.1)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.HalfCauchy(2.0),
        lambda: dist.HalfNormal(2.0),
        lambda: dist.Uniform(1.0, 4.0),
        lambda: dist.Beta(2.0, 1.0),
        lambda: dist.Exponential(0.5),
        lambda: dist.InverseGamma(3.0, 2.0),
        lambda: dist.Pareto(0.5, 3.0),
        lambda: dist.Weibull(1.0, 2.0),
    ],
    ids=lambda prior: type(prior()).__name__,
)
def test_any_prior_on_a_scale(prior):
    y, transform = torch.randn(6), dist.transforms.biject_to(prior().support)

    def log_density(u):
        scale = transform(u)
        own = prior().log_prob(scale) + transform.log_abs_det_jacobian(u, scale)
        return own[:, 0] + dist.Normal(0.0, scale).log_prob(y).sum(-1)

    result, guide, report = fit(
        lambda: observe(dist.Normal(0.0, pyro.sample("s", prior())), y), families={"s": dist.Normal}
    )
    mean, _, loss = best_gaussian(log_density, 1)
    assert report["y"].kind == "quadrature"
    assert_close(result.loss, loss, atol=1e-5)
    assert_close(guide.median()["s"], transform(mean)[0], atol=2e-3)


@pytest.mark.filterwarnings("ignore:CVI's starts led to different optima.* about the same")
def test_a_symmetric_start_is_left():
    y = 4 + 0.1 * torch.randn(20)
    _, guide, _ = fit(
        lambda: observe(dist.Normal(pyro.sample("w", dist.Normal(0.0, 5.0)) ** 2, 0.1), y)
    )
    assert_close(guide.marginal("w").mean.abs(), y.mean().sqrt(), atol=1e-3)


@pytest.mark.parametrize("covariance, structure", [("auto", "low-rank"), ("diagonal", "diagonal")])
def test_many_opaque_coordinates_that_are_independent(covariance, structure):
    y = torch.randn(600)

    def model():
        pyro.factor("y", -0.5 * torch.linalg.vector_norm(normal_vector("w", 600) - y) ** 2)

    result, guide, report = fit(model, covariance=covariance)
    assert report["w"].structure == structure and result.steps < 40
    assert_close(guide.marginal("w").mean, y / 2, atol=1e-3)
    assert_close(guide.marginal("w").variance, torch.full((600,), 0.5), atol=1e-3)
