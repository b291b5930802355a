import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_close, fit, make, normal_vector, observe


def newton_mode(x, y, prior_sd):
    """The mode and curvature of a Poisson regression, in float64."""
    x, y = x.double(), y.double()
    w = torch.linalg.lstsq(x, (y + 0.5).log()[:, None]).solution[:, 0]
    for _ in range(100):
        rate = (x @ w).exp()
        curvature = x.T * rate @ x + torch.eye(x.shape[1]) / prior_sd**2
        w = w + 0.5 * torch.linalg.solve(curvature, x.T @ (y - rate) - w / prior_sd**2)
    return w, curvature.inverse().diagonal().sqrt()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_poisson_with_counts_from_zero_to_1e5(float32, seed, unit):
    torch.manual_seed(seed)
    x = torch.stack([torch.ones(300), unit * torch.linspace(-1, 1, 300), torch.randn(300)], 1)
    y = torch.poisson((4 + 7.6 * x[:, 1] / unit).exp())
    assert y.min() == 0 and y.max() > 1e5
    result, guide, _ = fit(
        lambda: observe(dist.Poisson((x @ normal_vector("w", 3, 10.0)).exp()), y)
    )
    mode, sd = newton_mode(x, y, 10.0)
    assert result.steps < 40
    assert ((guide.marginal("w").mean - mode).abs() < 0.05 * sd).all()
    assert_close(guide.marginal("w").stddev, sd, atol=0, rtol=0.01)


@pytest.mark.parametrize("prior_sd", [1.0, 10.0, 100.0])
def test_separable_classes(float32, prior_sd):
    x = torch.randn(200, 3)
    y = (x[:, 0] > x[:, 1]).float()

    def model(x, y):
        w = pyro.sample("w", dist.Normal(x.new_zeros(3), prior_sd).to_event(1))
        observe(dist.Bernoulli(logits=x @ w), y)

    result, guide, _ = fit(model, x, y)
    tight, _, _ = fit(model, x.double(), y.double(), tol=1e-5)
    assert_close(result.loss, tight.loss, atol=1e-3)
    assert ((x @ guide.marginal("w").mean > 0) == y).float().mean() > 0.97
    assert (torch.tensor(result.losses).diff() < 1e-3).all()


@pytest.mark.parametrize("truth", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("expectation", ["auto", "sampled"])
def test_scales_of_any_size(dtype, truth, expectation):
    y = truth * torch.randn(200)

    def model():
        observe(dist.Normal(0.0, pyro.sample("sigma", dist.HalfCauchy(1.0))), y)

    _, guide, _ = fit(model, expectation=expectation)
    assert_close(guide.median()["sigma"], y.square().mean().sqrt(), atol=0, rtol=0.01)


def test_a_huge_constant_changes_nothing():
    x, y = torch.randn(30, 2), torch.randint(2, (30,)).double()

    def model(constant):
        pyro.factor("constant", torch.tensor(constant))
        observe(dist.Bernoulli(logits=x @ normal_vector("w", 2)), y)

    (plain, guide, _), (shifted, shifted_guide, _) = fit(model, 0.0), fit(model, 1e6)
    assert_close(shifted.loss + 1e6, plain.loss)
    assert_close(shifted_guide.marginal("w").mean, guide.marginal("w").mean)


def test_an_improper_posterior_does_not_converge():
    def model():
        w = pyro.sample("w", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        pyro.sample("y", dist.Normal(w[0], 1.0), obs=torch.tensor(1.0))

    with pytest.warns(UserWarning, match="did not converge"):
        assert not make(model, max_steps=40)[0].fit().converged


def test_a_flat_prior_gives_least_squares():
    x, y = torch.randn(30, 2), torch.randn(30)

    def model(x):
        w = pyro.sample("w", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        observe(dist.Normal(x @ w, 1.0), y)

    assert_close(fit(model, x)[1].marginal("w").mean, torch.linalg.lstsq(x, y).solution)
