import math

import pytest
import torch
from scipy import integrate
from torch.nn import functional

from pyro_cvi.messages.quadrature import quadrature_moments
from tests.helpers import assert_close

FUNCTIONS = {
    "logistic": functional.logsigmoid,
    "probit": torch.special.log_ndtr,
    "student": lambda a: -2 * torch.log1p(a.square() / 3),
    "laplace": lambda a: -a.abs(),
    "jump": lambda a: (a > 0).to(a.dtype),
}


def moments(function, mean, sd):
    result = quadrature_moments(
        lambda a, rows: function(a), torch.tensor([mean]), torch.tensor([sd**2])
    )
    return torch.cat([result.value, result.slope * sd, -result.curvature * sd**2])


def integrated(function, mean, sd, weight):
    def integrand(x):
        return function(torch.tensor(mean + sd * x)).item() * weight(x) * math.exp(-x * x / 2)

    marks = sorted({min(9, max(-9, (a - mean) / sd)) for a in (-30, -3, 0, 3, 30)} | {0.0})
    return integrate.quad(integrand, -10, 10, points=marks, limit=200)[0] / math.sqrt(2 * math.pi)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("mean, sd", [(0.3, 0.01), (-1, 1), (2, 3), (5, 30), (-100, math.exp(6))])
def test_against_adaptive_integration(name, mean, sd):
    weights = [lambda x: 1, lambda x: x, lambda x: x * x - 1]
    truth = [integrated(FUNCTIONS[name], float(mean), float(sd), weight) for weight in weights]
    assert_close(moments(FUNCTIONS[name], float(mean), float(sd)), truth, atol=1e-6, rtol=1e-4)


def test_a_kink_has_its_curvature():
    mean, variance = torch.linspace(-3, 3, 50), torch.linspace(0.5, 9, 50)
    result = quadrature_moments(lambda a, rows: -a.abs(), mean, variance)
    density_at_kink = (-mean.square() / (2 * variance)).exp() / (2 * math.pi * variance).sqrt()
    assert_close(result.curvature, 2 * density_at_kink, atol=1e-6)
    assert_close(result.slope, -torch.erf(mean / (2 * variance).sqrt()), atol=1e-6)


@pytest.mark.parametrize("sd", [0.1, 2.0, 8.0])
def test_exponential_growth(sd):
    assert_close(moments(torch.exp, 0.0, sd)[0], math.exp(sd**2 / 2), rtol=1e-5)


def test_rows_keep_their_own_data_across_chunks_and_refinement():
    centre = torch.randn(20_000)
    result = quadrature_moments(
        lambda a, rows: (a - centre[rows]).abs(), centre, torch.ones(20_000)
    )
    assert_close(result.value, torch.full((20_000,), math.sqrt(2 / math.pi)), atol=1e-6)


def test_an_invalid_value_counts_only_within_the_bulk():
    assert moments(torch.log, 1.0, 0.1).isfinite().all()
    assert not moments(torch.log, 1.0, 0.5)[0].isfinite()


@pytest.mark.parametrize("name", ["logistic", "probit", "student"])
def test_few_nodes_serve_the_narrow_rows_and_only_those(name):
    mean, sd = 3 * torch.randn(5000), 0.3 * torch.rand(5000) + 4 * (torch.rand(5000) < 0.02)
    counts = []

    def function(points, rows):
        counts.append(points.numel())
        return FUNCTIONS[name](points)

    quick, work = quadrature_moments(function, mean, sd**2, tol=1e-3), sum(counts)
    exact = quadrature_moments(function, mean, sd**2)
    assert work < 0.8 * (sum(counts) - work)
    for ours, theirs in zip(quick[:3], exact[:3], strict=True):
        assert_close(ours, theirs, 5e-5)
