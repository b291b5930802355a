"""The sparse, iterative and low-rank structures against dense algebra, on random problems."""

import pyro.distributions as dist
import pytest
import torch
from torch.distributions import kl_divergence

from pyro_cvi.compiler.planning import dissection
from pyro_cvi.compiler.planning.sparsity import Sparsity
from pyro_cvi.factors.designs.base import DenseDesign, SparseDesign
from pyro_cvi.factors.designs.bundles import Bundle, BundledDesign
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.gaussian.iterative import IterativeGaussian
from pyro_cvi.factors.gaussian.low_rank import RANK, LowRankPlusDiagonal
from pyro_cvi.factors.gaussian.sparse import SparseGaussian
from tests.helpers import assert_close

SIZE, HUBS = 150, 2


def random_designs(wide_rows):
    """A prior, rows of three random coordinates and the hubs, and a few rows that read all."""
    index = HUBS + torch.randint(SIZE - HUBS, (110, 3))
    bundles = [
        Bundle(torch.randn(110, 3), index),
        Bundle(torch.randn(110, HUBS), torch.arange(HUBS)),
    ]
    designs = [
        SparseDesign(torch.ones(SIZE, 1), torch.arange(SIZE)[:, None], SIZE),
        BundledDesign(bundles, SIZE),
    ]
    return designs + [DenseDesign(torch.randn(wide_rows, SIZE), None, SIZE)][:wide_rows], index


def random_messages(designs):
    rows, precision, gradient = [], 0, 0
    for design in designs:
        dense = design.dense()
        slope, curvature = torch.randn(len(dense)), 1 + torch.rand(len(dense))
        if isinstance(design, BundledDesign):
            curvature[0] = -0.02  # as a Student-t outlier sends
        rows.append((design, slope, curvature))
        precision, gradient = precision + dense.T * curvature @ dense, gradient + slope @ dense
    return Messages(torch.zeros(SIZE), rows), precision, gradient


def pattern_of(index):
    hubs = torch.arange(SIZE) < HUBS
    sparsity = Sparsity(SIZE, [index.T.int()], hubs, hubs)
    edges = sparsity.edges()
    order = dissection._order(sparsity, edges, hubs, float("inf"))
    assert order.levels.max() > 2  # so there are cuts above the leaves
    return torch.cat([torch.stack([order.supernodes, order.levels], -1), edges])


def normal_of(factor):
    root = factor.draw(torch.eye(factor.size)) - factor.mean
    return dist.MultivariateNormal(factor.mean, root.T @ root)


def assert_is(factor, truth, old, designs):
    """All that the engine and the user read of a factor is that of the dense Gaussian."""
    covariance, old_truth = truth.covariance_matrix, normal_of(old)
    assert_close(factor.mean, truth.mean, 1e-7)
    assert_close(normal_of(factor).covariance_matrix, covariance)
    assert_close(factor.covariance(torch.arange(SIZE)), covariance)
    assert_close(factor.marginal_variance, covariance.diagonal())
    assert_close(factor.entropy(), truth.entropy())
    assert_close(factor.log_prob(torch.eye(SIZE)), truth.log_prob(torch.eye(SIZE)), 1e-6)
    forward, backward = kl_divergence(truth, old_truth), kl_divergence(old_truth, truth)
    assert_close(factor.divergence(old), forward, 1e-6)
    assert_close(factor.symmetric_divergence(old.remembered()), forward + backward, 1e-6)
    for design in designs:
        dense = design.dense()
        assert_close(factor.variance(design), (dense @ covariance * dense).sum(-1))
    times = 1 + torch.rand(SIZE)
    assert_close(
        normal_of(factor.rescaled(times)).covariance_matrix, covariance / times.outer(times)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("wide_rows", [0, 3])
def test_a_sparse_step_is_the_dense_one(wide_rows, seed):
    torch.manual_seed(seed)
    designs, index = random_designs(wide_rows)
    mean, precision = torch.randn(SIZE), (1 + torch.rand(SIZE)).diag()
    factor = SparseGaussian.independent(mean, 1 / precision.diagonal(), pattern_of(index))
    for rate in (0.5, 0.3, 1.0, 0.6):
        messages, target, gradient = random_messages(designs)
        old, factor = factor, SparseGaussian.from_fields(factor.step(messages, rate).to_fields())
        precision = precision.lerp(target, rate)
        mean = mean + rate * torch.linalg.solve(precision, gradient)
        assert_is(factor, dist.MultivariateNormal(mean, precision_matrix=precision), old, designs)
        if rate == 1:  # which leaves the wide rows other than the model's
            times = 1 + torch.rand(SIZE)
            factor, precision = factor.rescaled(times), precision * times.outer(times)


def test_only_the_whole_precision_need_be_positive_definite():
    """A hub leans on the mean of a field, which only a wide row holds."""
    (prior, _), index = random_designs(0)
    shape = (SIZE - HUBS, 2)
    pairs = torch.stack([torch.zeros(SIZE - HUBS).long(), torch.arange(HUBS, SIZE)], -1)
    sums = SparseDesign(torch.ones(shape), pairs, SIZE)
    differences = SparseDesign(torch.tensor([1.0, -1.0]).expand(shape), pairs, SIZE)
    total = DenseDesign((torch.arange(SIZE) >= HUBS).double()[None], None, SIZE)
    curvatures = [(prior, 1.0), (sums, 0.05), (differences, -0.05), (total, 10.0)]
    terms = [
        (x, torch.zeros(len(x.dense())), torch.full((len(x.dense()),), c)) for x, c in curvatures
    ]
    shares = [x.dense().T * curvature @ x.dense() for x, _, curvature in terms]
    assert torch.linalg.eigvalsh(sum(shares[:-1]))[0] < -0.1
    start = SparseGaussian.independent(torch.zeros(SIZE), torch.ones(SIZE), pattern_of(index))
    factor = start.step(Messages(torch.zeros(SIZE), terms), 1.0)
    assert_close(normal_of(factor).precision_matrix, sum(shares), 1e-6)


def test_a_stiff_sparse_precision_survives_storage_in_float32():
    designs, index = random_designs(0)
    messages, *_ = random_messages(designs)
    messages.rows[1][2].abs_().mul_(1e8)
    start = SparseGaussian.independent(torch.zeros(SIZE), torch.ones(SIZE), pattern_of(index))
    factor = start.step(messages, 1.0)
    stored = {name: field.float().double() for name, field in factor.to_fields().items()}
    loaded = SparseGaussian.from_fields(stored)
    assert_close(loaded.marginal_variance, factor.marginal_variance, 0, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wide_rows", [0, 2])
def test_iterative_steps_reach_the_nearest_arrow(wide_rows, seed):
    """It has the exact mean, gain and shared marginal, and the diagonal blocks of the rest."""
    torch.manual_seed(seed)
    designs, _ = random_designs(wide_rows)
    members = torch.arange(HUBS, SIZE).reshape(-1, 2)
    old = factor = IterativeGaussian.independent(torch.zeros(SIZE), torch.ones(SIZE), members)
    messages, precision, gradient = random_messages(designs)
    for rate in (0.5, 1.0, 1.0, 1.0):
        messages.gradient = gradient - precision @ factor.mean
        factor = IterativeGaussian.from_fields(factor.step(messages, rate).to_fields())
    rest, shared = precision[HUBS:, HUBS:], precision.inverse()[:HUBS, :HUBS]
    loadings = torch.cat([torch.eye(HUBS), -torch.linalg.solve(rest, precision[HUBS:, :HUBS])])
    covariance = loadings @ shared @ loadings.T
    covariance[HUBS:, HUBS:] += (rest * torch.block_diag(*torch.ones(len(members), 2, 2))).inverse()
    truth = dist.MultivariateNormal(torch.linalg.solve(precision, gradient), covariance)
    assert_is(factor, truth, old, designs)


@pytest.mark.parametrize("kind", ["sparse", "iterative", "low-rank"])
def test_a_step_out_of_the_domain_is_refused(kind):
    designs, index = random_designs(1)
    messages, *_ = random_messages(designs)
    messages.rows[2][2].fill_(-50)
    structure, pattern = {
        "sparse": (SparseGaussian, pattern_of(index)),
        "iterative": (IterativeGaussian, torch.arange(HUBS, SIZE)[:, None]),
        "low-rank": (LowRankPlusDiagonal, None),
    }[kind]
    factor = structure.independent(torch.zeros(SIZE), torch.ones(SIZE), pattern)
    assert factor.step(messages, 1.0) is None
    assert factor.step(messages, 1e-5) is not None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("by", ["products", "draws"])
def test_low_rank_steps_reach_a_target_of_their_own_form(by, seed):
    torch.manual_seed(seed)
    prior = SparseDesign(torch.ones(SIZE, 1), torch.arange(SIZE)[:, None], SIZE)
    designs = [prior, DenseDesign(0.3 * torch.randn(6, SIZE), None, SIZE)]
    messages, precision, gradient = random_messages(designs)
    old = factor = LowRankPlusDiagonal.independent(torch.zeros(SIZE), torch.full((SIZE,), 0.1))
    for _ in range(60):
        if by == "draws":
            half = factor.with_probes(torch.randn(2 * RANK, SIZE))
            noise = torch.cat([half, -half])
            slopes = gradient - factor.draw(noise) @ precision
            messages = Messages(torch.zeros(SIZE), sampled=factor.sampled_message(noise, slopes))
        else:
            messages.gradient = gradient - precision @ factor.mean
        stepped = next(filter(None, (factor.step(messages, rate) for rate in (0.7, 0.2, 0.05))))
        factor = LowRankPlusDiagonal.from_fields(stepped.to_fields())
    truth = dist.MultivariateNormal(precision.inverse() @ gradient, precision_matrix=precision)
    assert kl_divergence(normal_of(factor), truth) < 0.01
    assert_is(factor, normal_of(factor), old, designs)
