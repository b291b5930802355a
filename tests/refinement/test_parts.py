"""The integration, the chains and the bridge, on densities whose integrals are known."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_cvi.posterior.log_joint import LogJoint
from pyro_cvi.posterior.refinement.integration import Limits, integrate, proposal_along_axes
from pyro_cvi.posterior.refinement.maps import DenseMap, Mixture, systematic_choice
from pyro_cvi.posterior.refinement.proposal import Proposal, Stretched
from pyro_cvi.posterior.refinement.target import Target
from pyro_cvi.posterior.refinement.windows import ChainLimits, chain_sample
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import trace_model
from tests.helpers import assert_close


@pytest.mark.parametrize("seed", range(3))
def test_a_proposals_density_is_that_of_its_map(seed):
    torch.manual_seed(seed)
    whitener = torch.randn(3, 3).tril(-1) + torch.rand(3).add(0.5).diag()
    source, normals = Stretched(Proposal(0.4 * torch.randn(4, 3), whitener), 0.6), torch.randn(3)
    jacobian = torch.autograd.functional.jacobian(lambda z: source.points(z[None])[0], normals)
    expected = dist.Normal(0.0, 1.0).log_prob(normals).sum() - jacobian.slogdet()[1]
    assert_close(source.log_prob(source.points(normals[None]))[0], expected, 1e-8)


@pytest.mark.parametrize("size", [1, 4, 20])
def test_logs_of_gammas_are_integrated_from_a_narrow_start(size):
    shapes = torch.linspace(1, 8, size)

    def log_density(points):
        return (shapes * points - points.exp()).sum(-1)

    proposal = proposal_along_axes(log_density, shapes.log() + 0.5, torch.full((size,), 0.05))
    first = 32 * 2 ** (size // 5)
    rule = integrate(log_density, proposal, Limits(first, 2 * first, 4096), lambda: 0.02)
    mean, sd = rule.moments()
    assert_close(rule.log_weights.logsumexp(0), shapes.lgamma().sum(), 0.05)
    assert_close((mean - shapes.digamma()) / sd, torch.zeros(size), 0.07)
    assert_close(sd / shapes.polygamma(1).sqrt(), torch.ones(size), 0.08)


def chains_on(model, size, work):
    trace = trace_model(Program(model, (), {}), lambda latent: latent.origin())
    start = DenseMap(torch.ones(size), torch.full((size,), 0.3))
    mixture = Mixture.of_one(Target(LogJoint(trace)), start)
    return chain_sample(mixture, ChainLimits(256, 8192, work, False), lambda: None)


def test_chains_learn_a_correlated_gaussian_and_its_mass():
    root = torch.randn(6, 6).tril(-1) + torch.logspace(-1, 1, 6).diag()

    def model():
        pyro.sample("x", dist.MultivariateNormal(torch.zeros(6), scale_tril=root))
        pyro.factor("mass", torch.tensor(3.0))

    sample = chains_on(model, 6, 1e7)
    white = torch.linalg.solve_triangular(root, sample.points.mT, upper=False)
    assert sample.is_reliable
    assert_close(white.mean(-1), torch.zeros(6), 0.1)
    assert_close(white.cov(), torch.eye(6), 0.12)
    assert_close(sample.log_evidence, 3.0, 0.05)


def test_chains_that_cannot_mix_say_so():
    def funnel():
        scale = pyro.sample("v", dist.Normal(0.0, 3.0)).exp()
        pyro.sample("x", dist.Normal(torch.zeros(20), scale).to_event(1))

    assert not chains_on(funnel, 21, 2e5).is_reliable


def test_a_systematic_choice_only_rounds():
    probabilities = torch.rand(50).mul(torch.arange(50) % 7 > 0)
    probabilities /= probabilities.sum()
    counts = torch.bincount(systematic_choice(probabilities, 1000), minlength=50)
    assert ((counts - 1000 * probabilities).abs() < 1).all() and not counts[::7].any()
