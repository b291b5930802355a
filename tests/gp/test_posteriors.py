"""q against dense algebra, a plain Pyro GP, and the gradient of GPyTorch's own objective."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from gpytorch import likelihoods

from tests.gp.models import (
    DISTRIBUTIONS,
    STRATEGIES,
    Logistic,
    Model,
    Poisson,
    coregionalized,
    curve,
    grid,
    independent,
    labels,
    largest_gradient,
    noisy,
    setup,
    their_loss,
)
from tests.helpers import assert_close, fit, gaussian_process, observe, squared_exponential

every_strategy = pytest.mark.parametrize("strategy", STRATEGIES)
every_distribution = pytest.mark.parametrize("distribution", DISTRIBUTIONS)


@every_strategy
@every_distribution
def test_the_optimum_is_gpytorchs_and_lives_in_the_state_dict(strategy, distribution):
    x, f = curve()
    y, model = torch.poisson(f.exp()), Model(grid(), strategy, distribution)
    model.mean_module.constant = 0.7
    cvi, mll = setup(model, Poisson(), 80, frozen=True, tol=1e-6)
    result = cvi.fit(x, y)
    assert result.converged and result.steps < 20
    assert_close(result.loss, their_loss(mll, x, y).item(), 1e-7)
    assert_close(cvi.evaluate_loss(x, y), result.loss, 1e-10)
    assert largest_gradient(mll, x, y) < 1e-3
    fresh = Model(grid(), strategy, distribution)
    fresh.load_state_dict(model.state_dict())
    assert_close(fresh.eval()(x).mean, model.eval()(x).mean)
    assert_close(fresh(x).variance, model(x).variance)


def collapsed_bound(model, noise, x, y, own_jitter):
    """Titsias's, with GPyTorch's jitter."""
    kernel, points = model.covar_module, model.variational_strategy.inducing_points
    cross = kernel(points, x[:, None]).to_dense()
    square = kernel(points).to_dense() + 1e-6 * torch.eye(len(points))
    explained = cross.mT @ torch.linalg.solve(square, cross)
    marginal = dist.MultivariateNormal(
        model.mean_module(x[:, None]), explained + noise * torch.eye(len(x))
    )
    rest = (kernel.outputscale + own_jitter - explained.diagonal()).sum() / (2 * noise)
    return (rest - marginal.log_prob(y)).item()


@every_strategy
@pytest.mark.parametrize("distribution", ["cholesky", "natural", "tril-natural"])
@pytest.mark.parametrize("sd", [1e-4, 1.0, 1e4])
def test_a_gaussian_likelihood_is_exact_in_one_step(strategy, distribution, sd):
    (x, f), model = curve(), Model(grid(), strategy, distribution)
    y, likelihood = noisy(f), likelihoods.GaussianLikelihood().initialize(noise=0.09)
    model.mean_module.constant = -1.0
    mean, matrix = model.variational_strategy._variational_distribution.parameters()
    diagonal = {"cholesky": sd, "natural": -0.5 / sd**2, "tril-natural": 1 / sd}[distribution]
    mean.data.normal_()
    matrix.data.copy_(diagonal * torch.eye(8))
    model.variational_strategy.variational_params_initialized.fill_(1)
    cvi, mll = setup(model, likelihood, 80)
    before = their_loss(mll, x, y).item()
    assert_close(cvi.step(x, y).item(), before, rtol=1e-6)
    assert cvi.explain(x, y)["y"].kind == "conjugate"
    expected = collapsed_bound(model, 0.09, x, y, 1e-6 * (strategy == "whitened"))
    assert_close(80 * their_loss(mll, x, y).item(), expected, 1e-6)


@pytest.mark.parametrize("strategy, jitter", [("whitened", 1e-9), ("unwhitened", 1e-3)])
def test_points_at_the_data_give_the_plain_pyro_gp(strategy, jitter):
    """At its own points, an unwhitened strategy has a jitter of 1e-3 whatever it is told."""
    x, f = curve(30)
    y, model = labels(f), Model(x, strategy, jitter=1e-9)
    model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale = 9.0, 0.7
    covariance = squared_exponential(x, 0.7, 9.0, jitter)
    plain, guide, _ = fit(
        lambda: observe(dist.Bernoulli(logits=gaussian_process("f", covariance)), y)
    )
    cvi, mll = setup(model, Logistic(), 30, frozen=True)
    assert_close(30 * cvi.fit(x, y).loss, plain.loss, 1e-4)
    assert_close(30 * their_loss(mll, x, y).item(), plain.loss, 1e-3)
    assert_close(model(x).mean, guide.marginal("f").mean, 5e-3)


def test_khan_and_lins_optimum_on_usps(data_dir):
    data = np.load(data_dir / "usps35.npz")
    x, y = (torch.tensor(np.concatenate([data[k], data[f"{k}_test"]])[::2]).double() for k in "xy")
    model = Model(x)
    model.covar_module.outputscale = math.exp(10)
    model.covar_module.base_kernel.lengthscale = math.exp(2.5)
    cvi, _ = setup(model, Logistic(), 770, frozen=True)
    losses = [770 * cvi.step(x, y).item() for _ in range(18)]
    assert 161.66 < losses[-1] < 162.67


def three_tasks():
    x, f = curve(40)
    return x, torch.stack([f, -f, f + x], -1)


MULTITASK = {
    "independent": lambda **own: Model(grid(), batch=[3], wrap=independent(3), **own),
    "own points": lambda **own: Model(
        grid()[:, None] + 0.2 * torch.randn(3, 8, 1), batch=[3], wrap=independent(3), **own
    ),
    "coregionalized": lambda **own: Model(grid(), batch=[2], wrap=coregionalized(3, 2), **own),
}


@pytest.mark.parametrize("kind", MULTITASK)
@pytest.mark.parametrize("own", [{}, {"strategy": "unwhitened"}, {"distribution": "mean-field"}])
def test_multitask_regression_takes_one_step(kind, own):
    (x, f), model = three_tasks(), MULTITASK[kind](**own)
    cvi, mll = setup(model, likelihoods.MultitaskGaussianLikelihood(3, rank=1), 40)
    cvi.step(x, y := noisy(f))
    assert_close(cvi.evaluate_loss(x, y), their_loss(mll, x, y).item())
    assert largest_gradient(mll, x, y) < 1e-5


@pytest.mark.parametrize("kind", MULTITASK)
def test_each_row_may_have_one_task(kind):
    (x, f), tasks = three_tasks(), torch.randint(3, (40,))
    y = torch.poisson(f[range(40), tasks].clamp(max=2).exp())
    cvi, mll = setup(MULTITASK[kind](), Poisson(), 40, frozen=True, tol=1e-5)
    loss = cvi.fit(x, y, task_indices=tasks).loss
    assert_close(loss, their_loss(mll, x, y, task_indices=tasks).item(), 1e-6)
    assert largest_gradient(mll, x, y, task_indices=tasks) < 1e-3


@pytest.mark.parametrize(
    "batch, wrap, shape",
    [
        ([3], lambda plain: plain, (3, 20)),
        ([2, 3], lambda plain: plain, (2, 3, 20)),
        ([], independent(3), (20, 3)),
        ([2, 3], independent(3), (2, 20, 3)),
        ([2, 4], coregionalized(3, 4), (2, 20, 3)),
        ([2, 2], coregionalized(3, 2, latent_dim=-2), (2, 20, 3)),
    ],
)
def test_batches_of_models_sum_their_losses(batch, wrap, shape):
    x, y, model = curve(20)[0], torch.randn(shape), Model(grid(), batch=batch, wrap=wrap)
    model.mean_module.constant = torch.randn(batch)
    is_multitask = shape[-1] == 3
    likelihood = (
        likelihoods.MultitaskGaussianLikelihood(3)
        if is_multitask
        else likelihoods.GaussianLikelihood()
    )
    cvi, mll = setup(model, likelihood, 20)
    cvi.step(x, y)
    assert_close(cvi.evaluate_loss(x, y), their_loss(mll, x, y).item())
    assert largest_gradient(mll, x, y) < 1e-5


def test_beta_and_num_data_are_the_objectives():
    x, f = curve()
    y = torch.poisson(f.exp())
    cvi, mll = setup(Model(grid()), Poisson(), 240, frozen=True, beta=0.3)
    for _ in range(15):
        loss = cvi.step(x, y)
    loss.backward()  # as a script does, though nothing is left to learn
    assert_close(loss.item(), their_loss(mll, x, y).item(), 1e-7)
    assert largest_gradient(mll, x, y) < 1e-2


def test_a_q_that_the_user_loads_between_steps_is_seen():
    x, f = curve()
    y, model = labels(f), Model(grid())
    cvi, mll = setup(model, Logistic(), 80, frozen=True)
    cvi.step(x, y)
    early, loss = (
        {name: each.clone() for name, each in model.state_dict().items()},
        cvi.evaluate_loss(x, y),
    )
    cvi.fit(x, y)
    model.load_state_dict(early)
    assert_close(cvi.step(x, y).item(), loss)


def test_predictions_are_fresh_in_eval_mode():
    x, f = curve()
    model = Model(grid(12)).eval()
    assert model(x).mean.abs().max() < 0.1
    setup(model, likelihoods.GaussianLikelihood(), 80)[0].fit(x, noisy(f))
    assert not model.training and (model(x).mean - f).abs().max() < 0.5


@pytest.mark.parametrize("own", [torch.float32, torch.float64])
def test_the_models_type_is_kept(own, dtype):
    x, f = curve()
    cvi, mll = setup(Model(grid()).to(own), likelihoods.StudentTLikelihood().to(own), 80)
    loss = cvi.step(x.to(own), f.to(own))
    loss.backward()
    assert loss.dtype == own and {each.dtype for each in mll.parameters()} == {own}
    assert_close(
        cvi.evaluate_loss(x.to(own), f.to(own)), their_loss(mll, x.to(own), f.to(own)).item(), 1e-4
    )
