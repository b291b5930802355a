"""Kernels, likelihoods, inducing points and networks, by the user's optimizer and by ``fit``."""

import copy
import gc
import io

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods

from pyro_cvi import gp
from tests.gp.models import (
    LIKELIHOODS,
    STRATEGIES,
    Logistic,
    Model,
    coregionalized,
    curve,
    grid,
    is_variational,
    labels,
    largest_gradient,
    loader,
    noisy,
    setup,
    their_loss,
    train,
)
from tests.helpers import assert_close


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("distribution", ["cholesky", "mean-field"])
@pytest.mark.parametrize("is_multitask", [False, True])
def test_the_gradient_is_that_of_the_loss_as_q_follows(strategy, distribution, is_multitask):
    """By finite differences of GPyTorch's objective, far from q's optimum."""
    x, f = curve(60)
    if is_multitask:
        model = Model(grid(6), strategy, distribution, [2], coregionalized(3, 2))
        likelihood, y = likelihoods.MultitaskGaussianLikelihood(3), noisy(f[:, None].repeat(1, 3))
    else:
        model = Model(grid(6), strategy, distribution)
        likelihood, y = likelihoods.StudentTLikelihood(), noisy(f)
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 1.0), "outputscale")
    mll = gpytorch.mlls.VariationalELBO(likelihood, model, 60)
    leaves = [each for name, each in mll.named_parameters() if not is_variational(name)]
    optimizer = torch.optim.SGD(leaves, 1e-6)
    cvi = gp.CVI(mll, optimizer)
    cvi.step(x[:20], y[:20])
    held = copy.deepcopy(model.state_dict())
    gradients = torch.autograd.grad(cvi.step(x[20:40], y[20:40]), leaves)
    for leaf, gradient in zip(leaves, gradients, strict=True):
        direction, losses = torch.randn_like(leaf), []
        for sign in (1, -1):
            model.load_state_dict(held)
            still = gp.CVI(mll, optimizer, step_size=1e-30)
            still.step(x[20:40], y[20:40])
            optimizer.zero_grad()
            leaf.grad = -sign * direction
            optimizer.step()
            losses.append(their_loss(mll, x[20:40], y[20:40]).item())
            leaf.data -= 1e-6 * sign * direction
        assert_close((gradient * direction).sum(), (losses[0] - losses[1]) / 2e-6, 1e-5, 1e-4)


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, like):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = like.mean_module, like.covar_module

    forward = Model.forward


def test_regression_learns_the_exact_marginal_likelihoods_kernel():
    x, f = curve(40)
    y, likelihood, model = (
        noisy(f),
        likelihoods.GaussianLikelihood(),
        Model(x, moves=False, jitter=1e-9),
    )
    result = setup(model, likelihood, 40)[0].fit(x, y)
    exact = Exact(x, y, likelihood, model)
    evidence = 40 * gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, exact)(exact(x), y)
    assert_close(40 * result.loss, -evidence.item(), 1e-4)
    assert (
        max(each.abs().max() for each in torch.autograd.grad(evidence, [*exact.parameters()]))
        < 0.01
    )


@pytest.mark.parametrize("name", ["gaussian", "student", "poisson"])
def test_fit_ends_where_gpytorchs_objective_is_flat_in_everything(name):
    (x, f), (kind, draw) = curve(), LIKELIHOODS[name]
    y, model = draw(f), Model(grid(6))
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 1.0), "outputscale")
    cvi, mll = setup(model, kind(), 80)
    assert_close(cvi.fit(x, y).loss, their_loss(mll, x, y).item(), 1e-6)
    assert largest_gradient(mll, x, y, variational_only=False) < 0.05


def optimum(x, y, **options):
    return len(x) * setup(Model(grid(10), **options), Logistic(), len(x))[0].fit(x, y).loss


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_loop_over_batches_with_the_users_optimizer(strategy, float32):
    x, f = curve(1003)  # so that the last batch has three rows
    y, mll = labels(f), gpytorch.mlls.VariationalELBO(Logistic(), Model(grid(10), strategy), 1003)
    train(mll, loader(x, y, 200), 0.05, epochs=25)
    assert 1003 * their_loss(mll, x, y) < optimum(x, y) + 8


@pytest.mark.parametrize("frozen", [True, False])
def test_fit_on_batches(frozen, float32):
    x, f = curve(1000)
    y = labels(f)
    cvi, mll = setup(Model(grid(10)), Logistic(), 1000, frozen)
    result = cvi.fit(loader(x, y, 150))
    assert_close(result.loss, their_loss(mll, x, y).item(), 1e-4)
    assert (
        1000 * result.loss < 1000 * setup(mll.model, Logistic(), 1000, frozen)[0].fit(x, y).loss + 1
    )


def test_an_ngd_script_keeps_its_optimizers():
    x, f = curve()
    y, model = labels(f), Model(grid(), distribution="natural")
    mll = gpytorch.mlls.VariationalELBO(Logistic(), model, 80)
    ngd = gpytorch.optim.NGD(model.variational_parameters(), 80, 1.0)
    adam = torch.optim.Adam(model.hyperparameters(), 0.1)
    cvi, losses = gp.CVI(mll, adam), []
    for _ in range(30):
        ngd.zero_grad()
        adam.zero_grad()
        losses.append(cvi.step(x, y))
        losses[-1].backward()
        ngd.step()
        adam.step()
    assert all(each.grad is None for each in model.variational_parameters())
    assert their_loss(mll, x, y) < losses[5] < losses[0]


def test_the_model_predicts_well_straight_after_a_long_step_of_its_points():
    x, f = curve(400)
    y, model = f + 0.02 * torch.randn(400), Model(grid(30))
    likelihood = likelihoods.GaussianLikelihood().initialize(noise=4e-4)
    train(gpytorch.mlls.VariationalELBO(likelihood, model, 400), [(x, y)], 0.1, epochs=2)
    assert (model.variational_strategy.inducing_points[:, 0] - grid(30)).abs().max() > 0.1
    assert (model.eval()(x).mean - f).abs().mean() < 0.01


def test_an_optimizer_that_cvi_was_not_given_is_pointed_out():
    x, f = curve()
    cvi, mll = setup(Model(grid()), likelihoods.GaussianLikelihood(), 80)
    cvi.step(x, f).backward()
    cvi.step(x, f)
    torch.optim.Adam(mll.parameters(), 0.1).step()
    with pytest.warns(UserWarning, match=r"CVI\(mll, optimizer\)"):
        cvi.step(x, f)


def test_nothing_of_cvi_stays_on_the_model_or_the_optimizer():
    x, f = curve()
    mll = gpytorch.mlls.VariationalELBO(
        likelihoods.GaussianLikelihood(), model := Model(grid()), 80
    )
    names, optimizer = set(vars(model)), torch.optim.Adam(mll.parameters())
    gp.CVI(mll, optimizer).step(x, f).backward()
    gc.collect()
    held = model.variational_strategy._variational_distribution.variational_mean.clone()
    optimizer.step()
    assert model.variational_strategy._variational_distribution.variational_mean.equal(held)
    assert (
        set(vars(model)) == names and model.state_dict().keys() == Model(grid()).state_dict().keys()
    )
    torch.save(copy.deepcopy(model), io.BytesIO())


def held_elements():
    gc.collect()
    return sum(x.numel() for x in gc.get_objects() if type(x) is torch.Tensor and not x.is_meta)


def test_memory_does_not_grow_with_the_batches():
    cvi, _ = setup(Model(grid()), Logistic(), 10**9, frozen=True)
    sizes = []
    for _ in range(2):
        for _ in range(30):
            cvi.step(*(lambda x, f: (x, labels(f)))(*curve(100)))
        sizes.append(held_elements())
    assert sizes[1] - sizes[0] < 2 * 100 * 8 * 2


def rings(rows):
    x = torch.randn(rows, 6)
    return x, (x[:, :2].norm(dim=-1) > 1.18).to(x.dtype)


def network(*layers):
    return torch.nn.Sequential(
        torch.nn.Linear(6, 16), *layers, torch.nn.Tanh(), torch.nn.Linear(16, 2)
    )


class AroundTheGP(gpytorch.Module):
    def __init__(self, *layers):
        super().__init__()
        self.features, self.gp = network(*layers), Model(torch.randn(16, 2))

    def forward(self, x):
        return self.gp(self.features(x))


class InsideTheKernel(Model):
    def __init__(self, *layers):
        super().__init__(torch.randn(16, 6))
        self.features = network(*layers)

    def forward(self, x):
        return super().forward(self.features(x))


@pytest.mark.parametrize("kind", [AroundTheGP, InsideTheKernel])
@pytest.mark.parametrize("how", ["optimizer", "dropout and batch norm", "fit"])
@pytest.mark.filterwarnings("ignore:CVI did not converge")
def test_a_deep_kernel(kind, how, float32):
    (x, y), (x_test, y_test) = rings(1000), rings(1000)
    layers = (torch.nn.BatchNorm1d(16), torch.nn.Dropout(0.02)) if "dropout" in how else ()
    model = kind(*layers)
    mll = gpytorch.mlls.VariationalELBO(Logistic(), getattr(model, "gp", model), 1000)
    if how == "fit":
        gp.CVI(mll, model=model, max_steps=200).fit(loader(x, y, 200))
    else:
        train(mll, loader(x, y, 200), 0.03, 30, model)
    assert ((model.eval()(x_test).mean > 0) == y_test).float().mean() > (0.8 if layers else 0.9)


def test_other_kernels_are_learned_too():
    x, f = curve()
    model = Model(grid(10))
    model.covar_module = kernels.ScaleKernel(kernels.MaternKernel()) + kernels.LinearKernel()
    cvi, mll = setup(model, likelihoods.GaussianLikelihood(), 80)
    assert_close(cvi.fit(x, y := noisy(f + x)).loss, their_loss(mll, x, y).item())
    assert largest_gradient(mll, x, y, variational_only=False) < 0.1
