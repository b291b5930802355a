"""Each structure and design against dense algebra, on random problems."""

import math

import pyro.distributions as dist
import pytest
import torch

from pyro_cvi.factors.designs.base import DenseDesign, SparseDesign
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.dual import DualGaussian
from pyro_cvi.factors.gaussian.projected import GroupedGaussian, LowRankGaussian
from tests.helpers import assert_close


def random_messages(size):
    """Messages through each kind of design, with the precision and gradient that they add up to."""
    coef, index = torch.randn(4, 3), torch.randint(size, (4, 3))
    columns, matrix = torch.randperm(size)[:5], torch.randn(3, 5)
    pairs = [
        (SparseDesign(torch.ones(size, 1), torch.arange(size)[:, None], size), torch.eye(size)),
        (
            SparseDesign(coef, index, size),
            (torch.eye(size)[index] * coef[..., None]).sum(1),
        ),
        (DenseDesign(matrix, columns, size), matrix @ torch.eye(size)[columns]),
    ]
    rows, precision, gradient = [], 0, 0
    for design, dense in pairs:
        slope, curvature = torch.randn(len(dense)), 1 + torch.rand(len(dense))
        if not design.selects:
            curvature[0] = -0.02  # as a Student-t outlier sends
        rows.append((design, slope, curvature))
        precision, gradient = precision + dense.T * curvature @ dense, gradient + slope @ dense
    return Messages(torch.zeros(size), rows), precision, gradient, pairs


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("structure", [DenseGaussian, DualGaussian])
def test_steps_and_statistics(structure, seed):
    torch.manual_seed(seed)
    size = 20
    mean, precision = torch.randn(size), (1 + torch.rand(size)).diag()
    factor = structure.independent(mean, 1 / precision.diagonal())
    for rate in (0.5, 0.3, 1.0):
        messages, target, gradient, pairs = random_messages(size)
        old, old_truth = factor, dist.MultivariateNormal(mean, precision_matrix=precision)
        factor = structure.from_fields(factor.step(messages, rate).to_fields())
        precision = precision.lerp(target, rate)
        covariance = precision.inverse()
        mean = mean + rate * covariance @ gradient
        truth = dist.MultivariateNormal(mean, covariance)
        assert_close(factor.mean, mean)
        assert_close(factor.covariance(torch.arange(size)), covariance)
        assert_close(factor.entropy(), truth.entropy())
        assert_close(factor.log_prob(torch.eye(size)), truth.log_prob(torch.eye(size)))
        assert_close(factor.divergence(old), torch.distributions.kl_divergence(truth, old_truth))
        root = factor.draw(torch.eye(size)) - mean
        assert_close(root.T @ root, covariance)
        for design, dense in pairs:
            assert_close(design.apply(mean), dense @ mean)
            assert_close(factor.variance(design), (dense @ covariance * dense).sum(-1))


@pytest.mark.parametrize("size", [20, 1100], ids=["direct", "conjugate gradients"])
def test_a_diagonal_q_solves_for_the_full_mean(size):
    messages, precision, gradient, _ = random_messages(size)
    factor = DiagonalGaussian.independent(torch.zeros(size), torch.ones(size)).step(messages, 1.0)
    assert_close(factor.mean, torch.linalg.solve(precision, gradient), atol=1e-6)
    assert_close(factor.precision, precision.diagonal())
    assert_close(
        factor.entropy(), (math.log(2 * math.pi * math.e) - factor.precision.log()).sum() / 2
    )


@pytest.mark.parametrize("structure", [DenseGaussian, DualGaussian, DiagonalGaussian])
def test_a_step_out_of_the_domain_is_refused_not_repaired(structure):
    messages, *_ = random_messages(20)
    messages.rows[2][2].fill_(-50)
    factor = structure.independent(torch.zeros(20), torch.ones(20))
    assert factor.step(messages, 1.0) is None
    assert factor.step(messages, 1e-4) is not None


def test_a_prescribed_covariance_keeps_its_form_when_it_is_narrowed():
    mean, times = torch.randn(4), 1 + torch.rand(4)
    low_rank = LowRankGaussian(mean, 1 + torch.rand(4), torch.randn(4, 1))
    grouped = GroupedGaussian(mean, torch.rand(2, 2, 2).tril() + torch.eye(2))
    for wide in (low_rank, grouped):
        narrow, index = wide.rescaled(times), torch.arange(4)
        assert type(narrow) is type(wide)
        assert_close(narrow.covariance(index), wide.covariance(index) / times.outer(times))
