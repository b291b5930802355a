"""Each shortcut for large data, against the plain path or dense algebra."""

from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from examples import gaussian_mixture
from pyro_cvi.factors.designs.float32 import Float32Design
from tests.helpers import assert_close, fit, gaussian_posterior, make, normal_vector, observe
from tests.zoo import ZOO, data


def narrow_from(elements):
    return mock.patch("pyro_cvi.compiler.forms.algebra._NARROW", elements)


def distance(first, second):
    """Between two Gaussians, in the Fisher metric."""
    wide = (
        dist.MultivariateNormal(x.loc.double(), scale_tril=x.scale_tril.double())
        for x in (first, second)
    )
    return (2 * torch.distributions.kl_divergence(*wide)).abs().sqrt()


COLUMNS = {
    "dense": lambda: torch.randn(6000, 20),
    "mostly zeros": lambda: torch.randn(6000, 30) * (torch.rand(6000, 30) < 0.08),
    "stored by columns": lambda: (torch.rand(30, 6000) < 0.1).float().mT,
    "collinear": lambda: torch.randn(6000, 10).repeat(1, 2) * 30,
}


@pytest.mark.parametrize("columns", COLUMNS)
def test_products_in_float32_stay_within_the_tolerance(columns, float32):
    x = COLUMNS[columns]()
    y = torch.bernoulli((x[:, 0] / x[:, 0].std()).sigmoid())

    def model():
        bias = pyro.sample("bias", dist.Normal(0.0, 1.0))
        observe(dist.Bernoulli(logits=x @ normal_vector("w", x.shape[1]) + bias), y)

    plain = Float32Design.add_float32_gram
    with mock.patch.object(
        Float32Design, "add_float32_gram", autospec=True, side_effect=plain
    ) as spy:
        result, guide, _ = fit(model)
    assert spy.call_count == (1 if columns == "collinear" else result.steps)
    with narrow_from(10**9):
        exact, truth, _ = fit(model, tol=1e-6)
    assert_close(result.loss, exact.loss, 1e-4)
    assert distance(guide.marginal("w"), truth.marginal("w")) < 1e-3


@pytest.mark.parametrize(
    "name",
    [
        "linear",
        "poisson",
        "student_with_scale",
        "non_centred",
        "masked_and_scaled",
        "heteroscedastic",
        "softmax",
        "wide",
        "gamma_precision",
        "mixture_of_logistics",
    ],
)
def test_narrow_data_serves_every_kind_of_piece(name, float32):
    model, _, target = ZOO[name]
    args, losses = data(target), []
    for elements in (1, 10**9):
        pyro.set_rng_seed(0)
        with narrow_from(elements):
            losses.append(fit(model, *args)[0].loss)
    assert_close(*losses, 1e-4)


def test_one_conjugate_step_on_narrow_data_is_exact(float32):
    x = torch.randn(400, 4) + 30
    y = x @ torch.tensor([1.0, -1.0, 2.0, -2.0]) + torch.randn(400) / 4

    def model():
        observe(dist.Normal(x @ normal_vector("w", 4), 0.25), y)

    with narrow_from(1):
        cvi, guide = make(model)
        cvi.step()
    torch.set_default_dtype(torch.float64)
    mean, covariance, _ = gaussian_posterior(
        x.double(), y.double(), torch.zeros(4), torch.eye(4), 0.25
    )
    assert distance(guide.marginal("w"), dist.MultivariateNormal(mean, covariance)) < 1e-3


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_matrix_is_never_laid_out(layout):
    x = torch.randn(200, 40) * (torch.rand(200, 40) < 0.04)
    y = torch.bernoulli(x.sum(-1).sigmoid())

    def model(x):
        observe(dist.Bernoulli(logits=x @ (2 * normal_vector("w", 40))), y)

    dense, truth, _ = fit(model, x)
    with mock.patch.object(torch.Tensor, "to_dense", side_effect=AssertionError):
        cvi, guide = make(model)
        cvi.step(sparse := x.to_sparse(layout=layout))
        assert_close(cvi.fit(sparse).loss, dense.loss, 1e-6)
    assert_close(guide.marginal("w").stddev, truth.marginal("w").stddev, 1e-4)


@pytest.mark.parametrize("apart", [3.0, 3e4])
def test_a_mixtures_table_gives_the_same_steps(apart):
    """Clusters that are very far apart would cancel in it."""
    x = torch.randn(4500, 2) + apart * torch.tensor([[0, 0], [1, 1], [2, -1.0]]).repeat(1500, 1)
    runs = []
    for rows in (4096, 10**9):
        pyro.set_rng_seed(0)
        with mock.patch("pyro_cvi.compiler.planning.vector_tables._LEAST_ROWS", rows):
            cvi, guide = make(gaussian_mixture.model)
            runs.append(([cvi.step(x, 3) for _ in range(3)], guide.marginal("precision").mean))
            assert bool(cvi._driver.engine.analysis.cache._last_step.plan.tables) == (rows == 4096)
    for tabulated, plain in zip(*runs, strict=True):
        assert_close(tabulated, plain, 0.0, 1e-8)


@pytest.mark.filterwarnings("ignore:CVI did not converge")
def test_a_large_buffer_that_numpy_fills_anew_is_seen_to_vary():
    buffer, numbers, runs = np.zeros((9000, 2)), np.random.default_rng(0), []
    x, y = torch.from_numpy(buffer), torch.zeros(9000)

    def model():
        runs.append(numbers.standard_normal(out=buffer) is buffer)
        observe(dist.Normal(functional.linear(x, normal_vector("w", 2)), 1.0), y)

    make(model, max_steps=10)[0].fit()
    assert len(runs) > 10
