"""Pyro's autoguides reach the optimum of their own family."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, autoguide, config_enumerate

from pyro_cvi import CVI
from tests.guides.custom.helpers import correlated_data, linear, linear_posterior, stepped, swapped
from tests.helpers import assert_close, normal_vector, observe, pyro_loss

DIAGONAL = [autoguide.AutoNormal, autoguide.AutoDiagonalNormal]
GAUSSIAN = [*DIAGONAL, autoguide.AutoMultivariateNormal, autoguide.AutoLowRankMultivariateNormal]


def sds(guide, name):
    low, high = guide.quantiles([0.15865525393145707, 0.8413447460685429])[name]
    return (high - low) / 2


@pytest.mark.parametrize("kind", DIAGONAL)
def test_a_correlation_of_099_does_not_slow_a_diagonal_guide(kind, dtype):
    x = torch.randn(500, 1) + 0.04 * torch.randn(500, 2)
    y = torch.bernoulli(x.sum(1).sigmoid())

    def model():
        observe(dist.Bernoulli(logits=x @ normal_vector("w", 2, 10.0)), y)

    full, guide = autoguide.AutoMultivariateNormal(model), kind(model)
    CVI(model, full).fit()
    assert torch.corrcoef(full.get_posterior().sample((4000,)).T)[0, 1] < -0.99
    result = CVI(model, guide).fit()
    assert result.converged and result.steps < 15
    assert_close(guide.median()["w"], full.median()["w"], atol=0.03)


def test_the_multivariate_guide_keeps_its_storage():
    x, y = correlated_data()
    guide = autoguide.AutoMultivariateNormal(linear)
    swapped(linear, guide).step(x, y)
    mean, covariance, _ = linear_posterior(x, y)
    assert_close(guide.loc.detach(), mean)
    assert_close(guide.get_posterior().covariance_matrix.detach(), covariance)
    assert_close(guide.scale_tril.detach().diagonal(), torch.ones(3))


def test_the_low_rank_guide_is_as_good_as_lbfgs_on_its_parameters():
    x, y = correlated_data(columns=8)
    x = x @ torch.randn(8, 8)
    mean, covariance, evidence = linear_posterior(x, y)
    guide = autoguide.AutoLowRankMultivariateNormal(linear, rank=2)
    result = CVI(linear, guide).fit(x, y)

    def closure():
        optimizer.zero_grad()
        loss = dist.kl.kl_divergence(
            guide.get_posterior(), dist.MultivariateNormal(mean, covariance)
        )
        loss.backward()
        return loss

    optimizer = torch.optim.LBFGS(guide.parameters(), max_iter=200, line_search_fn="strong_wolfe")
    assert_close(result.loss - evidence, optimizer.step(closure).detach(), atol=1e-6)
    assert result.converged and closure() > result.loss - evidence - 5e-3


def test_a_low_rank_guide_keeps_a_diagonal_that_float32_can_divide_by(float32):
    """At the optimum, two of the weights would have no variance of their own."""
    x, y = correlated_data(rows=200, columns=4)
    x = torch.stack([x[:, 0], x[:, 0] + 0.1 * x[:, 1], x[:, 2], x[:, 0] * x[:, 3]], -1)
    guide = autoguide.AutoLowRankMultivariateNormal(linear, rank=2)
    cvi = CVI(linear, guide)
    stepped(cvi, 60, x, y)
    loss, error = pyro_loss(linear, guide, x, y)
    assert abs(cvi.evaluate_loss(x, y) - loss) < 4 * error + 0.02 and error < 0.1
    assert guide.cov_factor.abs().max() < 1e3


def constrained(x, y):
    mixing = pyro.sample("mixing", dist.Dirichlet(torch.ones(3)))
    gain, sd = pyro.sample("gain", dist.Uniform(-2.0, 5.0)), pyro.sample("sd", dist.HalfNormal(2.0))
    observe(dist.Normal(gain * (x @ mixing) + normal_vector("b", 1), sd), y)


@pytest.mark.parametrize("kind", GAUSSIAN)
def test_no_gradient_of_pyros_own_elbo_is_left(kind):
    x = torch.randn(30, 3)
    y, guide = x @ torch.tensor([1.0, 0.5, 0.5]) + 0.5 * torch.randn(30), kind(constrained)
    result = CVI(constrained, guide).fit(x, y)
    losses, gradients = [], []
    for _ in range(150):
        losses.append(Trace_ELBO().differentiable_loss(constrained, guide, x, y))
        shares = torch.autograd.grad(losses[-1], list(guide.parameters()))
        gradients.append(torch.cat([share.reshape(-1) for share in shares]))
    losses, gradients = torch.stack(losses).detach(), torch.stack(gradients)
    assert result.converged and abs(result.loss - losses.mean()) < 4 * losses.std() / 150**0.5
    assert (gradients.mean(0).abs() <= 4.5 * gradients.std(0) / 150**0.5).all()


def test_the_delta_guide_finds_the_mode():
    x = torch.randn(30, 3)
    y = x @ torch.tensor([1.0, 0.5, 0.5]) + 0.5 * torch.randn(30)
    guide = autoguide.AutoDelta(constrained)
    result = CVI(constrained, guide).fit(x, y)
    loss = Trace_ELBO().differentiable_loss(constrained, guide, x, y)
    assert_close(result.loss, loss.detach(), atol=1e-5)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, list(guide.parameters()))) < 0.02


@config_enumerate
def mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.full((2,), 2.0)))
    with pyro.plate("components", 2):
        means, sd = (
            pyro.sample("means", dist.Normal(0.0, 10.0)),
            pyro.sample("sd", dist.LogNormal(0.0, 1.0)),
        )
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(means[z], sd[z]), obs=y)


@config_enumerate
def chain(y):
    moves = pyro.sample("moves", dist.Dirichlet(torch.full((2, 2), 2.0)).to_event(1))
    chances, z = pyro.sample("chances", dist.Beta(2.0, 2.0).expand([2]).to_event(1)), 0
    with pyro.plate("sequences", 10):
        for t in pyro.markov(range(5)):
            with poutine.mask(mask=torch.arange(10) >= t):
                z = pyro.sample(f"z_{t}", dist.Categorical(moves[z]))
                pyro.sample(f"y_{t}", dist.Binomial(5, chances[z]), obs=5.0 * (y[t::5] > 0))


@pytest.mark.parametrize("scale", [1.0, 0.02], ids=["plain", "scaled"])
@pytest.mark.parametrize("model", [mixture, chain])
def test_points_with_enumerated_states_have_the_enumerated_loss_and_its_mode(model, scale):
    y = torch.cat([torch.randn(20) - 3, torch.randn(30) + 2])
    guide = autoguide.AutoDelta(poutine.block(model, hide_fn=lambda x: x["name"][0] == "z"))
    pair = [poutine.scale(each, scale=scale) for each in (model, guide)]
    elbo = TraceEnum_ELBO(max_plate_nesting=1)
    cvi = swapped(*pair, loss=elbo)
    assert_close(cvi.evaluate_loss(y), elbo.loss(*pair, y), atol=1e-4)
    assert cvi.fit(y).converged
    gradients = torch.autograd.grad(elbo.differentiable_loss(*pair, y), list(guide.parameters()))
    assert max(x.abs().max() for x in gradients) < 0.02 * scale


def test_a_list_with_a_discrete_guide():
    y = torch.cat([torch.randn(20) - 4, torch.randn(30) + 4])
    guide = autoguide.AutoGuideList(mixture)
    guide.append(autoguide.AutoNormal(poutine.block(mixture, expose=["means"])))
    guide.append(autoguide.AutoDelta(poutine.block(mixture, expose=["weights", "sd"])))
    guide.append(autoguide.AutoDiscreteParallel(poutine.block(mixture, expose=["z"])))
    cvi = swapped(mixture, guide, loss=TraceEnum_ELBO(max_plate_nesting=1))
    losses = stepped(cvi, 15, y)
    loss, error = pyro_loss(mixture, poutine.infer_config(guide, lambda _: {"enumerate": None}), y)
    assert abs(losses[-1] - loss) < 4 * error
    assert_close(
        guide[0].median()["means"].sort().values, [y[:20].mean(), y[20:].mean()], atol=0.05
    )
    assert_close(guide[2].z_probs.detach().sum(0).sort().values, [20, 30], atol=0.01)
    report = cvi.explain(y)
    assert [report[name].family for name in ("means", "sd", "z")] == [
        "Normal",
        "Delta",
        "Categorical",
    ]


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoDelta])
def test_subsampled_local_latents(kind):
    y = 2 + 1.5 * torch.randn(60)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 60, subsample_size=20) as rows:
            pyro.sample(
                "y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y[rows]
            )

    guide = kind(model)
    assert CVI(model, guide).fit().converged
    name = "AutoNormal.locs.z" if kind is autoguide.AutoNormal else "AutoDelta.z"
    assert_close(guide.median()["mean"], y.mean(), atol=0.05)
    assert_close(pyro.param(name).detach(), (y + y.mean()) / 2, atol=0.03)


@pytest.mark.parametrize("kind", [*GAUSSIAN, autoguide.AutoDelta])
def test_module_local_parameters(kind):
    x, y = correlated_data()
    with pyro.settings.context(module_local_params=True):
        stepped(swapped(linear, guide := kind(linear)), 2, x, y)
        assert_close(guide.median(x, y)["w"], linear_posterior(x, y)[0], atol=1e-6)
    assert not pyro.get_param_store()


def test_a_start_that_overflows(float32):
    x = 300 * torch.rand(50)
    y = torch.poisson((x / 100).exp())

    def model():
        observe(dist.Poisson((x * pyro.sample("w", dist.Normal(0.0, 1.0))).exp()), y)

    stepped(swapped(model, guide := autoguide.AutoNormal(model, init_scale=0.01)), 15)
    assert abs(guide.median()["w"] - 0.01) < 3 * sds(guide, "w") < 1e-3
