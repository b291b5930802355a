"""GPs against closed forms, Khan and Lin's (2017) optima, and Pyro's own ELBO."""

import json
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO

from tests import posteriordb
from tests.helpers import (
    assert_close,
    fit,
    gaussian_posterior,
    gaussian_process,
    make,
    normal_vector,
    observe,
    pyro_loss,
    squared_exponential,
)


def curve(rows=60):
    x = 6 * torch.rand(rows)
    return x, 2 * x.sin() + 0.2 * torch.randn(rows)


@pytest.mark.parametrize("observed", [60, 45], ids=["all observed", "prediction points"])
def test_regression_is_exact_in_one_step(observed):
    x, y = curve()
    covariance, y = squared_exponential(x), y[:observed]
    cvi, guide = make(
        lambda: observe(dist.Normal(gaussian_process("f", covariance, x)[:observed], 0.2), y)
    )
    cvi.step()
    marginal = dist.MultivariateNormal(
        x[:observed], covariance[:observed, :observed] + 0.04 * torch.eye(observed)
    )
    gain = covariance[:, :observed] @ marginal.precision_matrix
    assert cvi.explain()["f"].structure == "dual"
    assert_close(guide.marginal("f").mean, x + gain @ (y - x[:observed]))
    assert_close(guide.marginal("f").covariance_matrix, covariance - gain @ covariance[:observed])
    assert_close(cvi.evaluate_loss(), -marginal.log_prob(y))


def test_a_new_kernel_meets_the_q_that_the_guide_holds():
    x, y = curve(20)

    def model(length):
        observe(
            dist.Normal(gaussian_process("f", squared_exponential(x, length, jitter=1e-2)), 0.2), y
        )

    cvi, guide = make(model)
    cvi.fit(1.0)
    q, prior = guide.marginal("f"), squared_exponential(x, 0.5, jitter=1e-2)
    q = dist.MultivariateNormal(q.mean, q.covariance_matrix)
    fit_term = dist.Normal(q.mean, 0.2).log_prob(y).sum() - q.variance.sum() / 0.08
    divergence = torch.distributions.kl_divergence(
        q, dist.MultivariateNormal(torch.zeros(20), prior)
    )
    assert_close(cvi.step(0.5), divergence - fit_term, atol=1e-6)
    mean, _, loss = gaussian_posterior(torch.eye(20), y, torch.zeros(20), prior, 0.2)
    assert_close(guide.marginal("f").mean, mean)
    assert_close(cvi.evaluate_loss(0.5), loss)


@pytest.mark.parametrize(
    "name, log_length, log_sd, optimum",
    [
        ("usps35", 2.5, 5, 161.7),
        ("usps35", 2.5, 2, 120.84),
        ("ionosphere", 1, 2.5, 89.26),
        ("sonar", -1, 6, 156.2),
    ],
)
def test_published_optima(data_dir, dtype, name, log_length, log_sd, optimum):
    arrays = np.load(data_dir / f"{name}.npz")
    both = (np.concatenate([arrays[key], arrays[f"{key}_test"]])[::2] for key in "xy")
    x, y = (
        torch.tensor(each).to(dtype)
        for each in (both if name == "usps35" else (arrays["x"], arrays["y"]))
    )
    # Ionosphere repeats a row, and float32 rounds a jitter of 1e-6 off a variance of 148.
    jitter = 1e-4 if (name, dtype) == ("ionosphere", torch.float32) else 1e-6
    covariance = squared_exponential(x, math.exp(log_length), math.exp(2 * log_sd), jitter)
    result, _, report = fit(
        lambda: observe(dist.Bernoulli(logits=gaussian_process("f", covariance)), y)
    )
    assert report["f"].structure == "dual"
    assert abs(result.loss - optimum) < 0.05
    assert result.steps <= 40


def values(name, covariance):
    f = gaussian_process(name, covariance)
    return f.squeeze(-2) if f.dim() > 1 else f  # under vectorized particles


def robust(covariance, y):
    observe(dist.StudentT(4.0, values("f", covariance), 0.2), y)


def heteroscedastic(covariance, y):
    observe(dist.Normal(values("f", covariance), values("g", covariance).exp()), y)


@pytest.mark.parametrize("model", [robust, heteroscedastic])
def test_the_elbo_is_pyros_and_has_no_gradient_left(model):
    x, y = curve(40)
    y[:2] += torch.tensor([1.5, -4.0]) * (model is robust)
    arguments = squared_exponential(x), y
    result, guide, report = fit(model, *arguments)
    assert {site.structure for site in report.values()} == {"dual", None}
    elbo = Trace_ELBO(20_000, max_plate_nesting=1, vectorize_particles=True)

    loss = elbo.differentiable_loss(model, guide, *arguments)
    assert_close(loss.detach(), result.loss, atol=0.1)
    sites = [x for name, x in guide.named_parameters() if name.endswith(":sites")]
    for own, gradient in zip(sites, torch.autograd.grad(loss, sites), strict=True):
        assert (own * gradient).abs().max() < 0.02
    assert model is not robust or sites[0].min() < 0


@pytest.mark.parametrize("whitened", [False, True], ids=["centred", "whitened"])
def test_a_latent_length_scale(whitened):
    x, y = curve(30)

    def model():
        covariance = squared_exponential(
            x, pyro.sample("length", dist.LogNormal(0.0, 1.0)), 2.0, 1e-3
        )
        root = torch.linalg.cholesky(covariance) if whitened else None
        f = root @ normal_vector("z", 30) if whitened else gaussian_process("f", covariance)
        observe(dist.Normal(f, pyro.sample("precision", dist.Gamma(50.0, 2.0)).rsqrt()), y)

    result, guide, report = fit(model)
    assert not any(site.kind == "sampled" for site in report.values())
    assert "length" in report["y" if whitened else "f"].reason
    mean, error = pyro_loss(model, guide)
    assert abs(result.loss - mean) < 4.5 * error
    grid = torch.linspace(-1, 1.5, 100)
    covariances = torch.stack([squared_exponential(x, u.exp(), 2.0, 1e-3 + 0.04) for u in grid])
    weights = (
        dist.MultivariateNormal(torch.zeros(30), covariances).log_prob(y) - grid**2 / 2
    ).softmax(0)
    centre = weights @ grid
    assert (
        abs(guide.marginal("length").loc - centre) < 0.6 * (weights @ (grid - centre) ** 2).sqrt()
    )


def test_posteriordb_poisson_gp(data_dir):
    content = json.loads((data_dir / "posteriordb" / "gp_pois_regr.json").read_text())
    x, counts = (torch.tensor(content["data"][key]).double() for key in "xk")

    def model():
        length, sd = (
            pyro.sample("rho", dist.Gamma(25.0, 4.0)),
            pyro.sample("alpha", dist.HalfNormal(2.0)),
        )
        observe(
            dist.Poisson(gaussian_process("f", squared_exponential(x, length, sd**2, 1e-10)).exp()),
            counts,
        )

    _, guide, _ = fit(model)
    assert posteriordb.errors(guide, content["reference"])[0] < 0.25
    values = {name: x for name, x in content["reference"].items() if name.startswith("f")}
    assert posteriordb.errors(guide, values)[1] < 0.15


def test_a_softmax_of_gps_predicts():
    x, y = curve(24)
    classes, covariance = (
        torch.bucketize(y, torch.tensor([-1.0, 1.0])),
        squared_exponential(x, 0.7, 9.0),
    )

    def model(classes):
        with pyro.plate("classes", 3):
            f = gaussian_process("f", covariance)
        with pyro.plate("rows", 24):
            pyro.sample("y", dist.Categorical(logits=f.mT), obs=classes)

    result, guide, report = fit(model, classes)
    mean, error = pyro_loss(model, guide, classes)
    assert report["y"].kind == "quadrature" and abs(result.loss - mean) < 4.5 * error
    assert (
        Predictive(model, guide=guide, num_samples=50)(None)["y"].mode(0)[0] == classes
    ).sum() > 20
