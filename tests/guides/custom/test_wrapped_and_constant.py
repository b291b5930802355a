"""Sites with a constant argument, a frozen parameter, a mask or a transform are adopted."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import Adam
from torch.distributions import constraints, kl_divergence

from pyro_cvi import CVI
from tests.helpers import assert_close, best_gaussian, gaussian_posterior, normal_vector


def positive(name, value=1.0):
    return pyro.param(name, torch.as_tensor(value), constraints.positive)


def stepped(model, guide, optim=None, steps=25):
    cvi = CVI(model, guide, optim or Adam({"lr": 1e-9}), Trace_ELBO())
    for _ in range(steps):
        cvi.step()
    assert all(site.adopted for site in cvi.explain().values() if site.role == "latent")
    return cvi


def regression():
    x = torch.randn(30, 2) + 0.5
    y = x.sum(1) + torch.randn(30)

    def model():
        pyro.sample("y", dist.Normal(x @ normal_vector("w", 2), 1.0).to_event(1), obs=y)

    mean, covariance, _ = gaussian_posterior(x, y, torch.zeros(2), torch.eye(2), 1.0)
    return model, mean, covariance.inverse()


@pytest.mark.parametrize("way", ["constant", "zero rate", "no gradient"])
def test_a_fixed_scale_stays_and_the_mean_is_the_posteriors(way):
    model, mean, _ = regression()

    def guide():
        scale = torch.full((2,), 0.3) if way == "constant" else positive("scale", [0.3, 0.3])
        pyro.sample("w", dist.Normal(pyro.param("loc", torch.zeros(2)), scale).to_event(1))

    if way == "no gradient":
        guide()
        pyro.param("scale").unconstrained().requires_grad_(False)
    stepped(model, guide, Adam(lambda name: {"lr": 0.0 if name == "scale" else 1e-9}))
    assert_close(pyro.param("loc"), mean, atol=1e-5)
    assert way == "constant" or torch.allclose(pyro.param("scale"), torch.tensor(0.3))


def test_with_one_mean_constant_the_other_is_the_conditional_mean():
    model, mean, precision = regression()

    def guide():
        loc = torch.stack([torch.tensor(0.2), pyro.param("loc", torch.tensor(0.0))])
        pyro.sample("w", dist.Normal(loc, positive("scale", [1.0, 1.0])).to_event(1))

    stepped(model, guide)
    expected = mean[1] - precision[1, 0] / precision[1, 1] * (0.2 - mean[0])
    assert_close(pyro.param("loc"), expected, atol=1e-4)
    assert_close(pyro.param("scale"), precision.diagonal().rsqrt(), atol=1e-4)


def test_an_autoguide_with_frozen_means_keeps_them():
    model, _, precision = regression()
    guide = AutoNormal(model)
    guide()
    start = guide.locs.w.detach().clone()
    stepped(model, guide, Adam(lambda name: {"lr": 0.0 if "locs" in name else 1e-9}))
    assert torch.equal(guide.locs.w, start)
    assert_close(guide.scales.w, precision.diagonal().rsqrt(), atol=1e-4)


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize("family", [dist.Gamma, dist.Beta])
def test_the_one_free_argument_minimizes_the_divergence_from_the_posterior(family, free):
    def model():
        x = pyro.sample("x", family(2.0, 3.0))
        likelihood = dist.Poisson(x) if family is dist.Gamma else dist.Bernoulli(x)
        pyro.sample("y", likelihood.expand([4]).to_event(1), obs=torch.tensor([1.0, 0, 1, 1]))

    def q(value):
        return family(*[value if position == free else torch.tensor(2.5) for position in (0, 1)])

    stepped(model, lambda: pyro.sample("x", q(positive("free"))))
    grid = torch.linspace(0.5, 10, 20_000)
    posterior = family(5.0, 7.0 if family is dist.Gamma else 4.0)
    best = grid[kl_divergence(q(grid), posterior).argmin()]
    assert_close(pyro.param("free"), best, atol=2e-3)


@pytest.mark.parametrize("spelling", ["base", "affine"])
def test_a_transformed_normal_is_the_best_of_its_kind(spelling):
    def model():
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        pyro.sample("y", dist.Binomial(10, share), obs=torch.tensor(8.0))

    def guide():
        loc, scale = pyro.param("loc", torch.tensor(0.0)), positive("scale")
        steps = [transforms.SigmoidTransform()]
        base = dist.Normal(loc, scale)
        if spelling == "affine":
            base, steps = dist.Normal(0.0, 1.0), [transforms.AffineTransform(loc, scale), *steps]
        pyro.sample("share", dist.TransformedDistribution(base, steps))

    def log_density(points):
        share = points[:, 0].sigmoid()
        joint = dist.Beta(2.0, 2.0).log_prob(share) + dist.Binomial(10, share).log_prob(
            torch.tensor(8.0)
        )
        return joint + (share * (1 - share)).log()

    cvi = stepped(model, guide)
    mean, covariance, loss = best_gaussian(log_density, 1)
    assert_close(pyro.param("loc"), mean[0], atol=1e-3)
    assert_close(pyro.param("scale"), covariance[0, 0].sqrt(), atol=1e-3)
    assert_close(cvi.evaluate_loss(), loss, atol=1e-4)


def test_a_masked_distribution_in_a_plate():
    mask, y = torch.tensor([True, False, True]), torch.tensor([2.0, 5.0, -4.0])

    def model():
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Normal(0.0, 1.0).mask(mask))
            pyro.sample("y", dist.Normal(z, 1.0).mask(mask), obs=y)

    def guide():
        with pyro.plate("rows", 3):
            q = dist.Normal(pyro.param("loc", torch.zeros(3)), positive("scale", [1.0] * 3))
            pyro.sample("z", q.mask(mask))

    cvi = stepped(model, guide, steps=2)
    assert_close(pyro.param("loc")[mask], y[mask] / 2)
    assert_close(cvi.evaluate_loss(), -dist.Normal(0.0, 2**0.5).log_prob(y[mask]).sum())
