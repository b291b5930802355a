"""Doubly stochastic VI: plain and adaptive steps, a Student-t base, and ARD."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

from examples import variable_selection
from pyro_cvi import CVI, AutoNatural, CVIError
from tests.helpers import (
    assert_close,
    fit,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    pyro_loss,
    regression_data,
)
from tests.zoo import ZOO, data

STUDENT = {"w": dist.StudentT}


def linear(x, y):
    observe(dist.Normal(x @ normal_vector("w", x.shape[1]), 0.5), y)


@pytest.mark.parametrize("covariance", ["auto", "diagonal"])
def test_a_given_rate_is_plain_ascent_on_the_location_and_the_scale(covariance):
    x, y = regression_data()
    cvi, guide = make(linear, update="gradient", step_size=1e-3, covariance=covariance)
    cvi.step(x, y)
    q = guide.marginal("w")
    mean = q.mean
    # Upper triangular, which is the paper's C for the coordinates in reverse.
    full = q.variance.diag() if covariance == "diagonal" else q.covariance_matrix
    scale = torch.linalg.cholesky(full.flip(0, 1)).flip(0, 1)
    for _ in range(3):
        mean, scale = mean.detach().requires_grad_(), scale.detach().requires_grad_()
        squares = 4 * ((y - x @ mean).square().sum() + (x @ scale).square().sum())
        elbo = scale.diagonal().log().sum() - (squares + mean @ mean + scale.square().sum()) / 2
        by_mean, by_scale = torch.autograd.grad(elbo, [mean, scale])
        by_scale = by_scale.diag().diag() if covariance == "diagonal" else by_scale.triu()
        mean, scale = (mean + 1e-3 * by_mean).detach(), (scale + 1e-3 * by_scale).detach()
        cvi.step(x, y)
        assert_close(guide.marginal("w").mean, mean)
        assert_close(guide.marginal("w").variance, (scale @ scale.T).diagonal())


@pytest.mark.parametrize("step_size", [None, 1e-3])
def test_ascent_reaches_the_exact_posterior(step_size):
    x, y = regression_data()
    result, guide, _ = fit(linear, x, y, update="gradient", step_size=step_size)
    mean, covariance, loss = gaussian_posterior(x, y, torch.zeros(3), torch.eye(3), 0.5)
    assert_close(guide.marginal("w").mean, mean, atol=3e-4)
    assert_close(guide.marginal("w").covariance_matrix, covariance, atol=1e-4)
    assert_close(result.loss, loss, atol=1e-5)


def test_a_rate_that_is_too_small_is_not_taken_for_convergence():
    def model():
        pyro.sample("w", dist.Normal(0.0, 1e3))

    with pytest.warns(UserWarning, match="did not converge"):
        make(model, update="gradient", step_size=1e-12, max_steps=20)[0].fit()


@pytest.mark.parametrize("covariance, batch", [("auto", None), ("diagonal", None), ("auto", 100)])
def test_draws_and_minibatches(covariance, batch, dtype):
    x = torch.randn(300, 1) + torch.randn(300, 3)
    y = torch.bernoulli(x[:, 0].sigmoid())

    def model(batch):
        w = normal_vector("w", 3)
        with pyro.plate("rows", 300, subsample_size=batch) as rows:
            pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])

    best = fit(model, None, covariance=covariance)[1].marginal("w")
    _, guide, report = fit(
        model, batch, covariance=covariance, update="gradient", expectation="sampled"
    )
    assert report["y"].kind == "sampled"
    assert ((guide.marginal("w").mean - best.mean).abs() < 0.3 * best.stddev).all()
    assert_close(guide.marginal("w").stddev, best.stddev, atol=0, rtol=0.1)


def test_a_full_student_base_recovers_a_student_target():
    target = dist.MultivariateStudentT(
        4.0, torch.tensor([5.0, -1]), torch.tensor([[2.0, 0], [1, 0.5]])
    )
    result, guide, report = fit(
        lambda: pyro.sample("w", target), families=STUDENT, update="gradient"
    )
    q = guide.marginal("w")
    assert (report["w"].family, report["w"].structure) == ("StudentT", "dense")
    assert_close(result.loss, 0, atol=0.05)
    assert_close(q.df, 4, atol=0.6)
    assert_close(q.loc, target.loc, atol=0.1)
    assert_close(q.scale_tril, target.scale_tril, atol=0.1)


def test_a_diagonal_student_base_has_tails_of_its_own_in_each_coordinate(dtype):
    target = dist.StudentT(
        torch.tensor([3.0, 100]), torch.tensor([5.0, -1]), torch.tensor([2.0, 0.01])
    )

    def model():
        pyro.sample("w", target.to_event(1))

    _, guide, _ = fit(model, families=STUDENT, covariance="diagonal", update="gradient")
    q = guide.marginal("w").base_dist
    assert 2.4 < q.df[0] < 3.8 and q.df[1] > 15 and q.df.dtype == dtype
    assert_close(q.scale, target.scale, atol=0, rtol=0.08)
    assert_close(guide.quantiles([0.975])["w"][0, 0], 5 + 2 * 3.182, atol=0.7)
    with pytest.raises(CVIError, match="not an exponential family"):
        guide.natural_params("w")


def test_a_student_guide_is_a_pyro_guide_and_can_be_saved(tmp_path):
    model, _, target = ZOO["cauchy"]
    x, y = data(target)
    result, guide, report = fit(
        model, x, y, families=STUDENT | {"b": dist.StudentT}, update="gradient"
    )
    mean, error = pyro_loss(model, guide, x, y)
    assert report["w"].block == ("b", "w")
    assert abs(result.loss - mean) < 4 * error + 0.1
    torch.save(guide.state_dict(), tmp_path / "guide.pt")
    pyro.clear_param_store()
    (loaded := AutoNatural(model)).load_state_dict(torch.load(tmp_path / "guide.pt"))
    assert_close(loaded.quantiles([0.1], x, y)["w"], guide.quantiles([0.1])["w"])


@pytest.mark.parametrize("expectation", ["auto", "sampled"])
def test_ard_sets_each_variance_to_the_mean_square(expectation):
    x = torch.randn(200, 5)
    y = torch.bernoulli((3 * x[:, 0]).sigmoid())
    options = {"update": "gradient", "covariance": "diagonal", "expectation": expectation}
    cvi, guide = make(variable_selection.model, **options, tol=0.01)
    if expectation == "auto":
        assert cvi.fit(x, y).converged
    else:
        [cvi.step(x, y) for _ in range(30)]
    q, variance = guide.marginal("w"), pyro.param("variance").detach()
    assert_close(
        variance, q.mean**2 + q.variance, atol=1e-6, rtol=0.02 if expectation == "auto" else 0
    )
    assert variance[0] > 3 and variance[1:].max() < 0.3


@pytest.mark.parametrize(
    "guide, options, reason",
    [
        (AutoNatural, {"update": "gradient", "expectation": "laplace"}, "closed form"),
        (AutoNatural, {"update": "gradient", "expectation": "delta"}, "closed form"),
        (AutoNatural, {"expectation": "laplace", "num_samples": 4}, "draws nothing"),
        (AutoNormal, {"update": "gradient"}, "what SVI takes"),
        (lambda model: AutoNatural(model, families=STUDENT), {}, "'w'.*no exponential family"),
    ],
)
def test_senseless_combinations_are_refused(guide, options, reason):
    with pytest.raises(CVIError, match=reason):
        CVI(linear, guide(linear), **options)


def test_a_jump_is_refused():
    model, _, target = ZOO["change_point"]
    with pytest.raises(CVIError, match="'cut'.*may jump.*update='mirror'"):
        make(model, update="gradient")[0].step(*data(target))
