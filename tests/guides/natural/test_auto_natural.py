import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoGuide, init_to_value
from pyro.optim import Adam
from scipy import stats

from pyro_cvi import CVI, AutoNatural, CVIError
from tests.helpers import assert_close, fit, make, normal_vector, observe, regression_data


def every_support():
    pyro.sample("scalar", dist.Normal(1.0, 2.0))
    pyro.sample("vector", dist.MultivariateNormal(torch.ones(2), torch.eye(2) + 1))
    rows = pyro.sample("matrix", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))
    pyro.factor("tie", -(rows.sum() ** 2))
    pyro.sample("simplex", dist.Dirichlet(torch.tensor([20.0, 30, 40])))
    pyro.sample("negative", dist.ImproperUniform(dist.constraints.less_than(2.0), (), ()))
    with pyro.plate("outer", 4, dim=-2), pyro.plate("inner", 3, dim=-1):
        pyro.sample("gamma", dist.Gamma(3.0, 2.0))
        pyro.sample("positive", dist.LogNormal(0.0, 0.3).expand([2]).to_event(1))
        pyro.sample("interval", dist.Uniform(-1.0, 3.0))


def supports_model():
    negative = poutine.trace(every_support).get_trace().nodes["negative"]["value"]
    pyro.factor("decay", -((2 - negative).log() ** 2) * 8)


@pytest.fixture(scope="module")
def fitted_supports():
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    guide = fit(supports_model)[1]
    draws = Predictive(guide, num_samples=1500, return_sites=tuple(guide.median()))()
    return (
        guide,
        draws,
        poutine.trace(poutine.replay(supports_model, poutine.trace(guide).get_trace())),
    )


SITES = ["scalar", "vector", "matrix", "simplex", "negative", "gamma", "positive", "interval"]


@pytest.mark.parametrize("name", SITES)
def test_marginals_describe_what_the_guide_samples(fitted_supports, name):
    guide, draws, tracer = fitted_supports
    prior, marginal = tracer.get_trace().nodes[name]["fn"], guide.marginal(name)
    assert isinstance(marginal, dist.TorchDistribution) or hasattr(marginal, "to_event")
    assert (marginal.batch_shape, marginal.event_shape) == (prior.batch_shape, prior.event_shape)
    own = marginal.sample((1500,))
    assert prior.support.check(own).all() and marginal.log_prob(own).isfinite().all()
    for sample in (own, draws[name].reshape(own.shape)):
        assert ((sample.mean(0) - marginal.mean).abs() < 0.13 * marginal.stddev).all()
        assert_close(sample.std(0), marginal.stddev, rtol=0.13)
    low, middle, high = guide.quantiles([0.1, 0.5, 0.9])[name]
    for level, quantile in [(0.1, low), (0.5, middle), (0.9, high), (0.5, guide.median()[name])]:
        assert ((own < quantile).double().mean(0) - level).abs().max() < 0.06
    assert_close(guide.summary()[name].sd, marginal.stddev)


def test_coordinates(fitted_supports):
    guide = fitted_supports[0]
    assert_close(torch.stack(guide.natural_params("scalar")), [0.25, -0.125])
    assert_close(torch.stack(guide.mean_params("scalar")), [1.0, 5.0])
    precision = (torch.eye(2) + 1).inverse()
    assert_close(guide.natural_params("vector")[0], precision.sum(-1))
    assert_close(guide.natural_params("vector")[1], -precision / 2)
    assert_close(guide.mean_params("vector")[1], torch.eye(2) + 2)
    assert_close(
        guide.mean_params("gamma")[0][0, 0], stats.loggamma(3).mean() - torch.tensor(2.0).log()
    )
    assert_close(guide.mean_params("gamma")[1], torch.full((4, 3), -1.5))
    assert_close(guide.quantiles([0.2])["gamma"][0, 0, 0], stats.gamma(3, scale=0.5).ppf(0.2))


def test_summary_prints_one_row_per_element(fitted_supports):
    lines = str(fitted_supports[0].summary()).splitlines()
    assert lines[0].split() == ["site", "mean", "sd", "5%", "95%"]
    assert lines[1].split() == ["scalar", "1.000", "2.000", "-2.290", "4.290"]
    assert any(line.startswith("matrix[1,2]") for line in lines)


def regression(x, y=None):
    w, b = normal_vector("w", x.shape[1]), pyro.sample("b", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal((x * w).sum(-1) + b, sigma), obs=y)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    def model(x, y=None):
        slope, intercept = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "wb")
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(slope * x + intercept, 0.5), obs=y)

    x, y = regression_data(columns=1)
    _, guide, _ = fit(model, x[:, 0], y)
    assert isinstance(guide, AutoGuide)
    draws = Predictive(model, guide=guide, num_samples=400, parallel=parallel)(x[:5, 0])["y"]
    expected = x[:5, 0] * guide.marginal("w").mean + guide.marginal("b").mean
    assert_close(draws.reshape(400, 5).mean(0), expected, atol=0.12)


def test_vectorized_particles():
    x, y = regression_data()
    result, guide, _ = fit(regression, x, y)
    loss = Trace_ELBO(20_000, vectorize_particles=True, max_plate_nesting=1).loss(
        regression, guide, x, y
    )
    assert_close(loss, result.loss, atol=0.02)


def test_svi_can_train_it():
    y = torch.tensor([2.0, 4.0])

    def model():
        observe(dist.Normal(pyro.sample("m", dist.Normal(0.0, 1.0)), 1.0), y)

    guide = AutoNatural(model)
    svi = SVI(
        model,
        guide,
        Adam({"lr": 0.05}),
        Trace_ELBO(50, vectorize_particles=True, max_plate_nesting=1),
    )
    for _ in range(200):
        svi.step()
    assert_close(guide.marginal("m").mean, 2.0, atol=0.1)
    assert_close(guide.marginal("m").variance, 1 / 3, atol=0.1)


def test_to_and_deepcopy():
    x, y = regression_data()
    _, guide, _ = fit(regression, x, y)
    mean = guide.marginal("w").mean
    twin = copy.deepcopy(guide)
    assert guide.model is regression
    guide.to(torch.float32)
    assert guide.marginal("w").mean.dtype == guide(x, y)["sigma"].dtype == torch.float32
    assert_close(twin.marginal("w").mean, mean, atol=0)
    assert twin(x, y)["w"].dtype == torch.float64


def test_init_loc_fn():
    x, y = regression_data()
    start = {"w": torch.tensor([1.0, 2, 3]), "sigma": torch.tensor(4.0)}
    median = AutoNatural(regression, init_loc_fn=init_to_value(values=start)).median(x, y)
    assert_close(median["w"], start["w"])
    assert_close(median["sigma"], 4.0)
    with pytest.raises(CVIError, match="'sigma'.*inside"):
        AutoNatural(regression, init_loc_fn=init_to_value(values={"sigma": torch.tensor(-1.0)}))(
            x, y
        )


def test_create_plates_chooses_the_subsample():
    y = torch.arange(10.0)

    def model(batch):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 10) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    guide = AutoNatural(model, create_plates=lambda batch: pyro.plate("rows", 10, subsample=batch))
    CVI(model, guide, step_size=1.0).step(torch.tensor([1, 3]))
    assert_close(guide.marginal("mean").mean, 5 * 4 / 11)


def test_diagonal_covariance_keeps_the_exact_mean():
    x, y = regression_data()
    x = x + 5

    def model():
        observe(dist.Normal(x @ normal_vector("w", 3), 1.0), y)

    cvi, guide = make(model, covariance="diagonal")
    cvi.step()
    precision = torch.eye(3) + x.T @ x
    assert_close(guide.marginal("w").mean, torch.linalg.solve(precision, x.T @ y))
    assert_close(guide.marginal("w").variance, 1 / precision.diagonal())


def test_full_covariance_joins_everything():
    report = make(regression, covariance="full")[0].explain(*regression_data())
    assert report["sigma"].block == ("b", "sigma", "w")


@pytest.mark.parametrize("noise", ["normal", "student"])
@pytest.mark.parametrize("points", [("w", "b", "sigma"), ("sigma",)])
def test_delta_is_a_maximum(noise, points, dtype):
    x, y = regression_data()

    def model():
        w, b = normal_vector("w", 3), pyro.sample("b", dist.Laplace(0.0, 1.0))
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        family = dist.Normal if noise == "normal" else lambda *rest: dist.StudentT(4.0, *rest)
        observe(family(x @ w + b, sigma), y)

    result, guide, report = fit(model, families=dict.fromkeys(points, dist.Delta))
    assert report["sigma"].family == "Delta" and isinstance(guide.marginal("sigma"), dist.Delta)
    if len(points) == 3:
        values = {name: value.requires_grad_() for name, value in guide.median().items()}
        joint = poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum()
        assert max(g.abs().max() for g in torch.autograd.grad(joint, list(values.values()))) < 0.05
        assert_close(result.loss, -joint.detach(), atol=1e-4)
    else:
        assert_close(guide.median()["sigma"], 0.45, atol=0.15)


def test_a_family_can_be_overridden():
    y = torch.randn(30)

    def precision():
        observe(dist.Normal(0.0, pyro.sample("tau", dist.Gamma(2.0, 1.0)).rsqrt()), y)

    exact, gamma, _ = fit(precision)
    result, lognormal, report = fit(precision, families={"tau": dist.LogNormal})
    assert report["tau"].family == "LogNormal" and 0 < result.loss - exact.loss < 0.01
    assert_close(lognormal.marginal("tau").mean, gamma.marginal("tau").mean, rtol=1e-3)

    def scale():
        observe(dist.Normal(0.0, pyro.sample("s", dist.HalfCauchy(1.0))), y)

    default, reference, _ = fit(scale)
    result, forced, _ = fit(scale, families={"s": dist.Gamma})
    assert isinstance(forced.marginal("s"), dist.Gamma)
    assert_close(result.loss, default.loss, atol=0.05)
    assert_close(forced.marginal("s").stddev, reference.marginal("s").stddev, rtol=0.1)
