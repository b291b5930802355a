"""Large blocks whose covariance is diagonal plus a low rank."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoNormal

from pyro_cvi import CVI
from pyro_cvi.compiler.planning import structures
from tests.helpers import (
    assert_close,
    fit,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    pyro_loss,
)


def test_a_sampled_term_of_few_rows_gets_its_exact_posterior():
    x, y = torch.randn(12, 600) / 8, torch.randn(12)

    def model():
        # This is the identity, but no rule knows that.
        observe(dist.Normal(x @ normal_vector("w", 600).asinh().sinh(), 0.5), y)

    mean, covariance, evidence = gaussian_posterior(x, y, torch.zeros(600), torch.eye(600), 0.5)
    result, guide, report = fit(model)
    assert (report["y"].kind, report["w"].structure) == ("sampled", "low-rank")
    assert "32 directions" in report["w"].note
    assert_close(result.loss, evidence, 0.02)
    assert_close(guide.marginal("w").mean, mean, 0.01)
    assert_close(guide.marginal("w").covariance_matrix, covariance, 0.01)


def test_a_horseshoe_is_one_block_and_beats_a_diagonal_q():
    x = torch.randn(15, 3) @ torch.randn(3, 280) + torch.randn(15, 280)
    y = x[:, 0] + 0.3 * torch.randn(15)

    def model():
        local = pyro.sample("local", dist.LogNormal(torch.zeros(280), 0.5).to_event(1))
        overall = pyro.sample("overall", dist.LogNormal(-2.0, 0.5))
        observe(dist.Normal(x @ (overall * local * normal_vector("z", 280)), 0.3), y)

    diagonal = make(model, covariance="diagonal", tol=0.03)[0].fit().loss
    result, guide, report = fit(model, tol=0.03)
    assert report["z"].structure == "low-rank" and len(report["z"].block) == 3
    loss, error = pyro_loss(model, guide, particles=100)
    assert abs(result.loss - loss) < 1 + 4 * error and loss < diagonal - 5


def test_the_layers_of_a_network_stay_diagonal():
    x = torch.randn(20, 30)

    def model():
        hidden = (x @ normal_vector("first", 600).view(30, 20)).tanh()
        observe(dist.Normal(hidden @ normal_vector("second", 20), 1.0), x[:, 0])

    assert make(model)[0].explain()["first"].structure == "diagonal"


def collinear(columns):
    x = torch.randn(3 * columns, columns)
    x[:, :3] = x[:, 3:6] + 0.05 * x[:, :3]
    y = torch.bernoulli((x[:, 0] / 2).sigmoid())
    return lambda: observe(dist.Bernoulli(logits=x @ normal_vector("w", columns) / 4), y)


def fitted_loss(model, kind, **options):
    pyro.clear_param_store()
    guide = kind(model, **options)
    cvi = CVI(model, guide)
    result = cvi.fit()
    assert result.converged and cvi.explain()["w"].adopted
    return result.loss, guide


def test_pyros_guide_reaches_the_optimum_of_the_dense_step(monkeypatch):
    model = collinear(40)
    expected, _ = fitted_loss(model, AutoLowRankMultivariateNormal, rank=3)
    monkeypatch.setattr(structures, "MAX_SAMPLED_DENSE", 10)
    assert_close(fitted_loss(model, AutoLowRankMultivariateNormal, rank=3)[0], expected, 0.01)


def test_pyros_guide_is_adopted_beyond_512_coordinates(float32):
    model = collinear(530)
    loss, guide = fitted_loss(model, AutoLowRankMultivariateNormal, rank=5)
    truth, error = pyro_loss(model, guide, particles=100)
    assert abs(loss - truth) < 4 * error
    assert loss < fitted_loss(model, AutoNormal)[0] - 2
    pyro.clear_param_store()
    guide = AutoLowRankMultivariateNormal(model, rank=5)
    cvi = CVI(model, guide, pyro.optim.Adam({}), Trace_ELBO())
    assert [cvi.step() for _ in range(60)][-1] < loss + 1
