"""Figures from Khan and Lin (2017), and reference posteriors from posteriordb."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_cvi import CVI, AutoNatural
from tests import posteriordb
from tests.helpers import assert_close, fit, normal_vector, observe


def load(folder, name, suffix=""):
    arrays = np.load(folder / f"{name}.npz")
    x, y = (torch.tensor(arrays[key + suffix]).to(torch.get_default_dtype()) for key in "xy")
    return torch.cat([torch.ones(len(x), 1), x], 1), y


def logistic(x, y, precision):
    observe(dist.Bernoulli(logits=x @ normal_vector("w", x.shape[1], precision**-0.5)), y)


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, (tuple, list)) else [result]:
            if isinstance(tensor, torch.Tensor) and not tensor.is_meta:
                held = tensor.untyped_storage().nbytes() // tensor.element_size()
                self.elements = max(self.elements, min(held, tensor.numel()))
        return result


@pytest.mark.parametrize(
    "name, precision, optimum, bits",
    [("a1a", 2.8072, 591.73, 0.489), ("a7a", 5.0, 5418.64, 0.4655)],
)
def test_adult(data_dir, dtype, name, precision, optimum, bits):
    result, guide, _ = fit(logistic, *load(data_dir, name), precision)
    assert abs(result.loss - optimum) < 0.05
    assert result.steps <= 15
    x, y = load(data_dir, name, "_test")
    chance = (x @ guide.marginal("w").sample((500,)).T).sigmoid().mean(1)
    assert abs(-dist.Bernoulli(chance).log_prob(y).mean() / math.log(2) - bits) < 0.002


def test_colon_is_dual_and_equals_dense(data_dir):
    x, y = (tensor[::2] for tensor in load(data_dir, "colon"))
    with LargestTensor() as largest:
        result, guide, report = fit(logistic, x, y, 596.3623)
        marginal = guide.marginal("w")
        variance, draws = marginal.variance, marginal.sample((10,))
        guide(x, y, 596.3623), str(guide.summary())
    assert report["w"].structure == "dual"
    assert largest.elements <= 2 * x.numel()
    assert draws.shape == (10, 2001)
    dense_result, dense, dense_report = fit(logistic, x, y, 596.3623, covariance="full")
    assert dense_report["w"].structure == "dense"
    assert_close(result.loss, dense_result.loss, atol=1e-7)
    assert_close(marginal.mean, dense.marginal("w").mean, atol=1e-6)
    assert_close(variance, dense.marginal("w").variance, atol=0, rtol=1e-4)


def test_a1a_with_a_diagonal_q(data_dir):
    """Khan, Baqué, Fleuret and Fua (2015) report a far worse bound than the full one."""
    x, y = load(data_dir, "a1a")
    result, _, _ = fit(logistic, x, y, 2.8072, covariance="diagonal")
    assert 591.73 + 20 < result.loss < 792.8
    assert result.steps <= 30


@pytest.mark.parametrize("model", posteriordb.REGRESSIONS)
def test_posteriordb(data_dir, dtype, model):
    data, reference = posteriordb.load(data_dir, model)
    _, guide, _ = fit(model, data)
    mean_error, sd_error = posteriordb.errors(guide, reference)
    assert mean_error < 0.1
    assert sd_error < 0.1


@pytest.mark.parametrize("model", posteriordb.REGRESSIONS)
def test_posteriordb_from_draws(data_dir, model):
    data, reference = posteriordb.load(data_dir, model)
    _, guide, report = fit(model, data, covariance="full", expectation="sampled")
    assert report["y"].kind == "sampled"
    assert max(posteriordb.errors(guide, reference)) < 0.1


def test_a1a_with_autonormal(data_dir, float32):
    args = *load(data_dir, "a1a"), 2.8072
    best, _, _ = fit(logistic, *args, covariance="diagonal")
    cvi = CVI(logistic, AutoNormal(logistic), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    assert_close([cvi.step(*args) for _ in range(15)][-1], best.loss, atol=0.01)


@pytest.mark.parametrize("kind", [AutoNatural, AutoMultivariateNormal])
@pytest.mark.parametrize("model", posteriordb.MODELS)
def test_posteriordb_with_either_guide(data_dir, model, kind):
    data, reference = posteriordb.load(data_dir, model)
    guide = kind(model)
    assert CVI(model, guide).fit(data).converged
    mean_error, sd_error = posteriordb.errors_of_draws(model, guide, data, reference)
    if model in (posteriordb.eight_schools, posteriordb.gp_pois_regr):
        assert mean_error < 0.35
    else:
        assert mean_error < 0.15 and sd_error < 0.15
