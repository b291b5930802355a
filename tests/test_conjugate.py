import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_feasible, init_to_median, init_to_sample

from tests.helpers import (
    assert_close,
    fit,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    regression_data,
)


def far_away(site):
    return torch.full(site["fn"].shape(), 1e4)


STARTS = [None, init_to_sample, init_to_median, init_to_feasible, far_away]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("rows, columns", [(40, 3), (1, 1), (5, 30)])
def test_regression_is_exact_in_one_step(start, rows, columns):
    x, y = regression_data(rows, columns)

    def model():
        observe(dist.Normal(x @ normal_vector("w", columns, 2.0), 0.5), y)

    cvi, guide = make(model, init_loc_fn=start)
    cvi.step()
    mean, covariance, loss = gaussian_posterior(
        x, y, torch.zeros(columns), 4 * torch.eye(columns), 0.5
    )
    assert_close(guide.marginal("w").mean, mean)
    assert_close(guide.marginal("w").covariance_matrix, covariance)
    assert_close(cvi.evaluate_loss(), loss)


@pytest.mark.parametrize("start", STARTS)
def test_separate_intercept_and_slopes_are_one_exact_block(start):
    x, y = regression_data()
    x = x + 3  # so that a factorized q would be far too narrow

    def model():
        intercept = pyro.sample("intercept", dist.Normal(1.0, 10.0))
        with pyro.plate("columns", 3):
            slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
        observe(dist.Normal(intercept + x @ slopes, 0.5), y)

    cvi, guide = make(model, init_loc_fn=start)
    cvi.step()
    design = torch.cat([torch.ones(40, 1), x], 1)
    prior = torch.tensor([1.0, 0, 0, 0]), torch.tensor([100.0, 1, 1, 1]).diag()
    mean, covariance, loss = gaussian_posterior(design, y, *prior, 0.5)
    for name, span in [("intercept", 0), ("slopes", slice(1, None))]:
        assert_close(guide.marginal(name).mean, mean[span])
        assert_close(guide.marginal(name).variance, covariance.diagonal()[span])
    assert_close(cvi.evaluate_loss(), loss)
    assert cvi.explain()["slopes"].block == ("intercept", "slopes")


@pytest.mark.parametrize("spelling", ["covariance_matrix", "precision_matrix", "scale_tril", "low"])
def test_multivariate_prior(spelling):
    x, y = regression_data()
    factor = torch.randn(3, 2)
    covariance = factor @ factor.T + torch.eye(3)
    matrices = {
        "covariance_matrix": covariance,
        "precision_matrix": covariance.inverse(),
        "scale_tril": torch.linalg.cholesky(covariance),
    }

    def model():
        if spelling == "low":
            prior = dist.LowRankMultivariateNormal(torch.ones(3), factor, torch.ones(3))
        else:
            prior = dist.MultivariateNormal(torch.ones(3), **{spelling: matrices[spelling]})
        observe(dist.Normal(x @ pyro.sample("w", prior), 0.5), y)

    cvi, guide = make(model)
    cvi.step()
    mean, _, loss = gaussian_posterior(x, y, torch.ones(3), covariance, 0.5)
    assert_close(guide.marginal("w").mean, mean)
    assert_close(cvi.evaluate_loss(), loss)


def test_hierarchy_with_many_groups():
    group, y = torch.randint(60, (200,)), torch.randn(200)

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        with pyro.plate("groups", 60):
            effect = pyro.sample("effect", dist.Normal(centre, 1.0))
        observe(dist.Normal(effect[group], 0.5), y)

    cvi, guide = make(model)
    cvi.step()
    prior = torch.zeros(60), 9 + torch.eye(60)
    mean, covariance, loss = gaussian_posterior(torch.eye(60)[group], y, *prior, 0.5)
    assert_close(guide.marginal("effect").mean, mean)
    assert_close(guide.marginal("effect").variance, covariance.diagonal())
    assert_close(cvi.evaluate_loss(), loss)


def test_independent_means_need_no_matrix():
    y = torch.randn(100_000)

    def model():
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    cvi, guide = make(model)
    cvi.step()
    assert_close(guide.marginal("z").mean, y / 2)
    assert_close(cvi.evaluate_loss(), -dist.Normal(0.0, 2**0.5).log_prob(y).sum(), atol=1e-7)


def test_masked_rows_may_hold_nan():
    x, y = regression_data()
    seen = torch.arange(40) % 3 > 0
    holes, x_holes = y.where(seen, math.nan), x.where(seen[:, None], math.nan)

    def model():
        w = normal_vector("w", 3)
        with poutine.mask(mask=seen):
            observe(dist.Normal(x_holes @ w, 0.5, validate_args=False), holes)

    cvi, guide = make(model)
    cvi.step()
    mean, _, loss = gaussian_posterior(x[seen], y[seen], torch.zeros(3), torch.eye(3), 0.5)
    assert_close(guide.marginal("w").mean, mean)
    assert_close(cvi.evaluate_loss(), loss)


def test_scale_counts_each_row_that_many_times():
    x, y = regression_data()

    def model():
        w = normal_vector("w", 3)
        with poutine.scale(scale=2.0):
            observe(dist.Normal(x @ w, 0.5), y)

    result, guide, _ = fit(model)
    mean, _, loss = gaussian_posterior(
        x.repeat(2, 1), y.repeat(2), torch.zeros(3), torch.eye(3), 0.5
    )
    assert_close(guide.marginal("w").mean, mean)
    assert_close(result.loss, loss)


@pytest.mark.parametrize(
    "scale",
    [torch.rsqrt, lambda tau: 1 / tau.sqrt(), lambda tau: tau**-0.5, lambda tau: (1 / tau).sqrt()],
)
def test_gamma_precision_is_exact_in_one_step(scale):
    y = torch.randn(20)
    cvi, guide = make(
        lambda: observe(dist.Normal(0.0, scale(pyro.sample("tau", dist.Gamma(2.0, 3.0)))), y)
    )
    cvi.step()
    alpha, beta = 12.0, 3 + y.square().sum().item() / 2
    assert_close(torch.stack(guide.natural_params("tau")), [alpha, beta])
    normalizers = math.lgamma(alpha) - alpha * math.log(beta) - math.lgamma(2) + 2 * math.log(3)
    assert_close(cvi.evaluate_loss(), 10 * math.log(2 * math.pi) - normalizers)


def test_unknown_noise_reaches_the_fixed_point_of_coordinate_ascent():
    x, y = regression_data()

    def model():
        tau = pyro.sample("tau", dist.Gamma(2.0, 1.0))
        observe(dist.Normal(x @ normal_vector("w", 3), tau.rsqrt()), y)

    result, guide, _ = fit(model, tol=1e-6)
    precision = 1.0
    for _ in range(100):
        covariance = (torch.eye(3) + precision * x.T @ x).inverse()
        mean = precision * covariance @ x.T @ y
        precision = 22 / (1 + ((y - x @ mean).square().sum() + (x @ covariance * x).sum()) / 2)
    assert_close(guide.marginal("w").mean, mean, atol=1e-6)
    assert_close(guide.marginal("tau").mean, precision, atol=1e-6)
    assert (torch.tensor(result.losses).diff() < 1e-12).all()


def test_a_prior_alone_is_its_own_posterior():
    def model():
        pyro.sample("a", dist.Normal(3.0, 1e3))
        pyro.sample("b", dist.Gamma(0.01, 0.01))
        pyro.sample("c", dist.LogNormal(1.0, 2.0))

    result, guide, _ = fit(model)
    assert_close(result.loss, 0.0)
    assert_close(guide.marginal("b").concentration, 0.01)
    assert_close(guide.marginal("c").scale, 2.0)
