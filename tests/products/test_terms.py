"""The values, gradients and curvatures of large products, against autograd on the plain model."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.messages.products import curvature, term
from tests.helpers import assert_close
from tests.products import models
from tests.products.models import MODELS, G, K, N, counts, estimate_of


def plain_density(estimate, y, point):
    """The log-likelihood by a plain run of the guide and the model at unconstrained values."""
    joint = estimate.plan.trace.program.model
    guided = poutine.trace(poutine.condition(joint.guide, point)).get_trace(y)
    values = {name: guided.nodes[name]["value"] for name in guided.stochastic_nodes}
    with pyro.validation_enabled(False):
        site = poutine.trace(poutine.condition(joint.model, values)).get_trace(y).nodes["y"]
        densities = site["scale"] * site["fn"].log_prob(site["value"].nan_to_num(0.0))
    return densities.sum() if site["mask"] is None else densities[site["mask"]].sum()


def random_point(estimate):
    latents = estimate.plan.trace.latents
    return {name: (0.5 * torch.randn(x.free_shape)).requires_grad_() for name, x in latents.items()}


@pytest.mark.parametrize("entries", [10**6, 50, 1])
@pytest.mark.parametrize("model", MODELS)
def test_a_cut_term_has_the_models_value_and_gradients(model, entries, monkeypatch):
    monkeypatch.setattr(term, "_ENTRIES_PER_CHUNK", entries)
    y = counts()
    estimate = estimate_of(model, y)
    point, terms = random_point(estimate), estimate.sampled.terms
    (product,) = (each for piece, each in terms.products.items() if piece.site == "y")
    assert (len(product.chunks) > 1) == (entries < N * G)
    inputs = [*point.values(), *(x.leaf for x in estimate.plan.trace.parameters.values())]
    ours, plain = product.total(terms.sides(point)), plain_density(estimate, y, point)
    assert_close(ours, plain, 1e-8)
    gradients = (torch.autograd.grad(total, inputs) for total in (ours, plain))
    torch.testing.assert_close(*gradients)


def dense(blocks):
    matrix = torch.zeros(len(blocks.diagonal) + 1, len(blocks.diagonal) + 1)
    for members, coupling in zip(blocks.members, blocks.couplings, strict=True):
        matrix[members[:, :, None], members[:, None]] = coupling
    return matrix[:-1, :-1] + blocks.diagonal.diag()


def curvature_and_hessian(model):
    """Our curvature and minus the likelihood's Hessian, at one point, over all coordinates."""
    y = counts()
    estimate = estimate_of(model, y)
    structure = estimate.sampled.curvature
    (part,) = structure.parts
    location = 0.5 * torch.randn(sum(part.sizes))
    hessian = torch.autograd.functional.hessian(
        lambda x: plain_density(estimate, y, structure._point([x])), location, vectorize=True
    )
    return structure.at([location])[0], -hessian


@pytest.mark.parametrize("entries", [10**6, 50])
@pytest.mark.parametrize(
    "model", [models.gaussian, models.listed, models.summed_broadcast, models.linear_layer]
)
def test_each_rows_block_is_the_hessians_where_the_predictor_is_linear(model, entries, monkeypatch):
    monkeypatch.setattr(term, "_ENTRIES_PER_CHUNK", entries)
    blocks, hessian = curvature_and_hessian(model)
    has_intercept = model is not models.summed_broadcast
    assert sorted(x.shape for x in blocks.members) == [(G, K + has_intercept), (N, K)]
    ours = dense(blocks)
    assert_close(ours, hessian * (ours != 0), 1e-8, rtol=2e-4)


def test_a_positive_factors_block_is_gauss_newtons_in_its_logarithms():
    y = counts()
    structure = estimate_of(models.poisson, y).sampled.curvature
    location = 0.5 * torch.randn(N * K + K * G)

    def mean(flat):
        point = structure._point([flat])
        return (point["a_unconstrained"].exp() @ point["b_unconstrained"].exp()).reshape(-1)

    jacobian = torch.autograd.functional.jacobian(mean, location, vectorize=True)
    expected = jacobian.T * (y.reshape(-1) / mean(location).square()) @ jacobian
    ours = dense(structure.at([location])[0])
    assert (ours != 0).sum() == (N + G) * K**2
    assert_close(ours, expected * (ours != 0), 1e-8, rtol=2e-4)


def test_a_side_too_wide_for_blocks_has_a_diagonal_that_covers_each_row(monkeypatch):
    monkeypatch.setattr(curvature, "_BLOCK_BUDGET", 0)
    monkeypatch.setattr(curvature, "_CHEAP_BLOCKS", 0)
    blocks, hessian = curvature_and_hessian(models.gaussian)
    assert not blocks.members and (blocks.diagonal >= hessian.diagonal() - 1e-8).all()


def test_the_blocks_multiply_and_solve_as_a_dense_matrix_does():
    blocks, _ = curvature_and_hessian(models.gains_batches_and_dispersions)
    matrix, vector = dense(blocks), torch.randn_like(blocks.diagonal)
    assert_close(blocks.coupled(vector), matrix @ vector - blocks.diagonal * vector)
    expected = torch.linalg.solve(matrix + torch.eye(len(vector)), vector)
    assert_close(blocks.solve(blocks.diagonal + 1, vector), expected, 5e-3)


def thresholded(y):
    mean = models.positive("a", N, K) @ models.positive("b", K, G)
    models.observe(dist.Poisson(mean + (mean.relu() == 1) + (mean > 3)), y)


def regression(y):
    models.observe(dist.Poisson((y[:, :K].log1p() @ models.real("b", K, G)).exp()), y)


@pytest.mark.parametrize(
    "model, guide",
    [
        (thresholded, AutoNormal),
        (regression, AutoNatural),
        (models.poisson, lambda model: AutoNatural(model, covariance="full")),
        (models.poisson, lambda model: AutoNatural(model, families={"a": dist.Delta})),
    ],
)
def test_jumps_regressions_points_and_full_covariances_keep_their_own_ways(model, guide):
    assert "large product" not in CVI(model, guide(model)).explain(counts())["y"].reason
