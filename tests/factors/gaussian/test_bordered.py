"""Chains and arrows against the dense solver, on random problems."""

import pyro.distributions as dist
import pytest
import torch

from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.designs.bundles import Bundle, BundledDesign
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.gaussian.bordered import ArrowGaussian, ChainGaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from tests.helpers import assert_close


def random_pattern():
    """Groups of shuffled coordinates, some of them short, and the shared rest."""
    groups, length, shared = (int(torch.randint(*x, ())) for x in ((1, 14), (1, 4), (0, 3)))
    used = torch.rand(groups, length) < 0.8
    used[:, 0] = True
    order = torch.randperm(int(used.sum()) + shared)
    members = torch.full((groups, length), -1).masked_scatter(used, order[shared:])
    return members, order[:shared], len(order)


def random_messages(members, shared, size, linked):
    group = torch.randint(len(members), (30,))
    neighbour = (group - int(linked)).clamp(min=0)
    index = torch.cat([members[group], members[neighbour]], -1)
    coef = torch.randn(index.shape) * (index >= 0)
    bundles = [Bundle(coef, index.clamp(min=0)), Bundle(torch.randn(30, len(shared)), shared, 1)]
    bundles = bundles if len(shared) else bundles[:1]
    root = torch.randn(30, 2, 2)
    curvature = torch.rand(30)
    curvature[0] = -0.02  # as a Student-t outlier sends
    prior = SparseDesign(torch.ones(size, 1), torch.arange(size)[:, None], size)
    rows = [
        (prior, torch.randn(size), 1 + torch.rand(size)),
        (
            BundledDesign([Bundle(x.coef, x.index) for x in bundles], size),
            torch.randn(30),
            curvature,
        ),
        (BundledDesign(bundles, size, 2), torch.randn(30, 2), root @ root.mT),
    ]
    return Messages(torch.zeros(size), rows)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("structure", [ArrowGaussian, ChainGaussian])
def test_equals_dense(structure, seed):
    torch.manual_seed(seed)
    members, shared, size = random_pattern()
    mean, variance, every = torch.randn(size), 1 + torch.rand(size), torch.arange(size)
    factor = structure.independent(mean, variance, members)
    dense = DenseGaussian.independent(mean, variance)
    for rate in (0.5, 0.3, 1.0):
        messages, old, old_dense = (
            random_messages(members, shared, size, structure.linked),
            factor,
            dense,
        )
        factor = structure.from_fields(factor.step(messages, rate).to_fields())
        dense = dense.step(messages, rate)
        covariance, points = dense.covariance(every), torch.randn(3, size)
        assert_close(factor.mean, dense.mean)
        assert_close(factor.covariance(every), covariance)
        assert_close(factor.marginal_variance, covariance.diagonal())
        assert_close(factor.log_prob(points), dense.log_prob(points))
        assert_close(factor.divergence(old), dense.divergence(old_dense))
        root = factor.draw(torch.eye(size)) - factor.mean
        assert_close(root.T @ root, covariance)
        for design, _, _ in messages.rows:
            columns = torch.stack([design.apply(unit) for unit in torch.eye(size)], -1)
            truth = columns @ covariance @ columns.mT
            assert_close(factor.variance(design), truth.diagonal() if design.is_scalar else truth)
    stretch, kept = 1 + torch.rand(size), every % 2 == 0
    assert_close(
        factor.rescaled(stretch).covariance(every), covariance / stretch / stretch[:, None]
    )
    marginal = dist.MultivariateNormal(dense.mean[kept], covariance[kept][:, kept])
    assert_close(factor.log_prob(points, kept), marginal.log_prob(points[:, kept]))


@pytest.mark.parametrize("structure", [ArrowGaussian, ChainGaussian])
def test_a_step_out_of_the_domain_is_refused(structure):
    members, shared, size = random_pattern()
    messages = random_messages(members, shared, size, structure.linked)
    messages.rows[1][2].fill_(-50)
    factor = structure.independent(torch.zeros(size), torch.ones(size), members)
    assert factor.step(messages, 1.0) is None
    assert factor.step(messages, 1e-5) is not None
