"""Each likelihood's loss and optimum, against GPyTorch's objective on many nodes or draws."""

import gpytorch
import pyro.distributions as dist
import pytest
import torch
from gpytorch import likelihoods

from tests.gp.models import (
    LIKELIHOODS,
    Logistic,
    Model,
    curve,
    grid,
    independent,
    labels,
    largest_gradient,
    noisy,
    setup,
    their_loss,
)
from tests.helpers import assert_close


class FineGrid(torch.nn.Module):
    """In place of 20 Gauss-Hermite nodes, which a kink defeats."""

    def forward(self, function, q):
        nodes = torch.linspace(-8, 8, 8001)[:, None]
        return (-(nodes**2) / 2).softmax(0).mul(function(q.mean + q.stddev * nodes)).sum(0)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_built_in_likelihoods(name):
    (x, f), (kind, draw) = curve(), LIKELIHOODS[name]
    y, likelihood = draw(f), kind()
    cvi, mll = setup(Model(grid()), likelihood, 80, frozen=True, tol=1e-5)
    result = cvi.fit(x, y)
    assert cvi.explain(x, y)["y"].kind == ("conjugate" if name == "gaussian" else "quadrature")
    likelihood.quadrature = FineGrid()
    # GPyTorch's log Φ is a polynomial that is off by up to 2e-3.
    assert_close(result.loss, their_loss(mll, x, y).item(), 1e-4 if name == "bernoulli" else 1e-6)
    assert result.steps < 25 and largest_gradient(mll, x, y) < 0.02


def test_labels_may_be_signs_integers_or_booleans():
    x, f = curve()
    y = labels(f)
    spellings = (y, 2 * y - 1, y.long(), y.bool())
    losses = [
        setup(Model(grid()), likelihoods.BernoulliLikelihood(), 80, frozen=True)[0]
        .fit(x, each)
        .loss
        for each in spellings
    ]
    assert_close(losses, [losses[0]] * 4)


def sampled_loss(mll, x, y):
    with gpytorch.settings.num_likelihood_samples(20_000):
        return their_loss(mll, x, y).item()


@pytest.mark.parametrize("latents, mixes", [(3, False), (2, True)])
def test_softmax(latents, mixes):
    x, f = curve(40)
    y = dist.Categorical(logits=torch.stack([f, -f, x], -1)).sample()
    model = Model(grid(), batch=[latents], wrap=independent(latents))
    cvi, mll = setup(model, likelihoods.SoftmaxLikelihood(latents, 3, mixes), 40, frozen=True)
    result = cvi.fit(x, y)
    assert result.converged and result.steps < 15 and cvi.explain(x, y)["y"].kind == "quadrature"
    assert_close(result.loss, sampled_loss(mll, x, y), 3e-3)
    with gpytorch.settings.num_likelihood_samples(20_000):
        assert largest_gradient(mll, x, y) < 0.05


def test_softmax_on_as_many_rows_as_classes():
    x, y = torch.tensor([-2.0, 0.0, 2.0]), torch.tensor([1, 2, 0])
    model = Model(grid(), batch=[3], wrap=independent(3))
    setup(model, likelihoods.SoftmaxLikelihood(3, 3, False), 3, frozen=True)[0].fit(x, y)
    assert model(x).mean.argmax(-1).tolist() == [1, 2, 0]


def test_softmax_of_many_classes_is_sampled():
    x = torch.linspace(-3, 3, 66)
    y, model = torch.arange(66) // 3, Model(grid(), batch=[22], wrap=independent(22))
    cvi, mll = setup(model, likelihoods.SoftmaxLikelihood(22, 22, False), 66, frozen=True, tol=0.01)
    result = cvi.fit(x, y)
    assert result.converged and cvi.explain(x, y)["y"].kind == "sampled"
    with gpytorch.settings.num_likelihood_samples(3000):
        assert_close(result.loss, their_loss(mll, x, y).item(), 0.02)
        assert largest_gradient(mll, x, y) < 0.3


class LogLink(likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, exposure=1.0):
        return dist.Poisson(exposure * function_samples.exp())


@pytest.mark.parametrize("variance", [1.0, 1e4])
def test_an_exponential_link_from_a_vague_prior(variance):
    x, f = curve()
    exposure, model = 100 * torch.rand(80) + 1, Model(grid(25))
    y, given = torch.poisson(exposure * f.exp()), {"exposure": exposure}
    model.covar_module.outputscale = variance
    cvi, mll = setup(model, LogLink(), 80, frozen=True)
    result = cvi.fit(x, y, likelihood_kwargs=given)
    assert result.converged and result.steps < 40
    assert_close(result.loss, -mll(model(x), y, **given).item(), 1e-6)
    assert (model(x).mean - f).abs().mean() < 0.15


class Heteroscedastic(likelihoods.Likelihood):
    def forward(self, function_samples):
        return dist.Normal(function_samples[..., 0], function_samples[..., 1].exp())


def test_a_likelihood_of_two_functions():
    x, f = curve()
    y, model = (
        f + (x / 2 - 1).exp() * torch.randn(80),
        Model(grid(), batch=[2], wrap=independent(2)),
    )
    cvi, mll = setup(model, Heteroscedastic(), 80, frozen=True)
    assert_close(cvi.fit(x, y).loss, sampled_loss(mll, x, y), 5e-3)
    assert model(grid()).mean[-1, 1] > model(grid()).mean[1, 1] + 0.5


class Branching(Logistic):
    def forward(self, function_samples):
        return super().forward(function_samples if function_samples.sum().item() < 1e9 else None)


def test_a_likelihood_that_reads_its_input_into_python_is_sampled():
    x, f = curve(30)
    y = labels(f)
    cvi, mll = setup(Model(grid()), Branching(), 30, frozen=True, tol=0.01)
    cvi.fit(x, y)
    exact = setup(Model(grid()), Logistic(), 30, frozen=True)[0].fit(x, y)
    assert cvi.explain(x, y)["y"].kind == "sampled"
    assert_close(their_loss(mll, x, y).item(), exact.loss, 3e-3)


class QuadraticBound(Logistic):
    """Jaakkola and Jordan's, so its term is not the average of ``forward``."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(1.0))

    def expected_log_prob(self, y, q):
        mean = self.slope * q.mean
        root = (self.slope**2 * q.variance + mean**2).sqrt()
        return (y - 0.5) * mean - (2 * (root / 2).cosh()).log()


class Overridden(likelihoods.BernoulliLikelihood):
    """GPyTorch trains it as a probit, whatever ``forward`` says."""

    forward = Logistic.forward


@pytest.mark.parametrize("kind", [QuadraticBound, Overridden])
def test_a_likelihoods_own_expectation_is_what_is_maximized(kind):
    x, f = curve()
    y, model = labels(f / 2), Model(grid(), moves=False)
    cvi, mll = setup(model, kind(), 80, tol=1e-4)
    model.covar_module.raw_outputscale.requires_grad_(False)
    result = cvi.fit(x, y)
    assert "expected_log_prob" in cvi.explain(x, y)["y"].reason
    assert_close(result.loss, their_loss(mll, x, y).item())
    assert largest_gradient(mll, x, y, variational_only=False) < 0.05


class OwnDraws(Logistic):
    def expected_log_prob(self, y, q):
        return self.forward(q.mean + q.stddev * torch.randn(20, len(y))).log_prob(y).mean(0)


def test_an_expectation_by_the_likelihoods_own_draws():
    x, f = curve()
    y, model = labels(f), Model(grid())
    assert setup(model, OwnDraws(), 80, frozen=True)[0].fit(x, y).converged
    exact, _ = setup(model, Logistic(), 80, frozen=True)
    assert 80 * (exact.evaluate_loss(x, y) - exact.fit(x, y).loss) < 0.2


def test_known_noise_and_missing_targets():
    x, f = curve()
    y, noise = noisy(f), 0.05 + torch.rand(80)
    cvi, mll = setup(Model(grid()), likelihoods.FixedNoiseGaussianLikelihood(noise), 80)
    cvi.step(x, y)
    assert largest_gradient(mll, x, y) < 1e-8
    cvi.step(x[:20], y[:20], likelihood_kwargs={"noise": noise[:20]})
    expected = -mll(mll.model(x[:20]), y[:20], noise=noise[:20]).item()
    assert_close(
        cvi.evaluate_loss(x[:20], y[:20], likelihood_kwargs={"noise": noise[:20]}), expected
    )
    y[::3] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"):
        cvi, mll = setup(Model(grid()), likelihoods.GaussianLikelihood(), 80)
        cvi.step(x, y)
        assert largest_gradient(mll, x, y) < 1e-8
