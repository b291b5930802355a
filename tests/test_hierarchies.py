"""Hierarchical models against exact posteriors, reference draws and Pyro's own ELBO."""

import json

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import (
    assert_close,
    fit,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    pyro_loss,
)


def content(folder, name):
    found = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    return {key: torch.tensor(x).double() for key, x in found["data"].items()}, found["reference"]


def effects(count, centre, scale, centred):
    with pyro.plate("groups", count):
        if centred:
            return pyro.sample("a", dist.Normal(centre, scale))
        return centre + scale * pyro.sample("a", dist.Normal(0.0, 1.0))


def effect_draws(guide, centre, centred):
    with pyro.plate("draws", 20_000, dim=-2):
        draws = guide()
    return draws["a"] if centred else centre(draws) + draws["tau"] * draws["a"]


def test_group_effects_stay_correlated_with_the_weights():
    x, group = torch.randn(200, 2) + 1, torch.arange(200) % 40
    y = x[:, 0] + torch.randn(40)[group] + torch.randn(200)
    cvi, guide = make(
        lambda: observe(
            dist.Normal(x @ normal_vector("w", 2) + normal_vector("a", 40)[group], 1.0), y
        )
    )
    cvi.step()
    design = torch.cat([x, torch.eye(40)[group]], -1)
    mean, covariance, loss = gaussian_posterior(design, y, torch.zeros(42), torch.eye(42), 1.0)
    assert cvi.explain()["a"].structure == "arrow"
    assert_close(cvi.evaluate_loss(), loss)
    assert_close(guide.marginal("a").mean, mean[2:])
    assert_close(guide.marginal("a").covariance_matrix, covariance[2:, 2:])
    assert_close(guide.marginal("w").covariance_matrix, covariance[:2, :2])


@pytest.mark.parametrize("centred", [True, False], ids=["centred", "non-centred"])
def test_radon(data_dir, centred):
    data, _ = content(data_dir, "radon_mn")
    county, y = data["county_idx"].long() - 1, data["log_radon"]

    def model():
        w, tau = normal_vector("w", 2, 10.0), pyro.sample("tau", dist.HalfNormal(1.0))
        mean = effects(85, w[0], tau, centred)[county] + w[1] * data["floor_measure"]
        observe(dist.Normal(mean, pyro.sample("sigma", dist.HalfNormal(1.0))), y)

    _, guide, report = fit(model)
    assert report["a"].structure == "arrow"
    # Given the two scales the posterior is Gaussian, so a grid over them is exact.
    tau, sigma = torch.cartesian_prod(
        torch.linspace(0.12, 0.6, 20), torch.linspace(0.68, 0.85, 12)
    ).T
    design = torch.cat(
        [torch.ones(919, 1), data["floor_measure"][:, None], torch.eye(85)[county]], -1
    )
    prior = torch.cat([torch.full((len(tau), 2), 0.01), tau[:, None].expand(-1, 85) ** -2], -1)
    covariance = (prior.diag_embed() + design.T @ design / sigma[:, None, None] ** 2).inverse()
    mean = covariance @ (y @ design) / sigma[:, None] ** 2
    evidence = covariance.logdet() + prior.log().sum(-1) - (y @ y - mean @ (y @ design)) / sigma**2
    weights = ((evidence - tau**2 - sigma**2) / 2 - 919 * sigma.log()).softmax(0)
    totals = torch.eye(87)
    totals[2:, 0] = 1
    mean, variance = mean @ totals.T, (totals @ covariance * totals).sum(-1)
    sd = (weights @ (variance + mean**2) - (weights @ mean) ** 2).sqrt()
    draws = effect_draws(guide, lambda x: x["w"][..., 0], centred)
    found_mean = torch.cat([guide.marginal("w").mean, draws.mean(0)])
    found_sd = torch.cat([guide.marginal("w").stddev, draws.std(0)])
    assert ((found_mean - weights @ mean) / sd).abs().max() < 0.06
    assert (found_sd / sd - 1).abs().max() < 0.08


@pytest.mark.parametrize("centred", [True, False], ids=["centred", "non-centred"])
def test_eight_schools(data_dir, centred):
    data, reference = content(data_dir, "eight_schools")

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        observe(dist.Normal(effects(8, mu, tau, centred), data["sigma"]), data["y"])

    _, guide, _ = fit(model)
    means = {
        f"theta[{j}]": x
        for j, x in enumerate(effect_draws(guide, lambda x: x["mu"], centred).mean(0), 1)
    }
    means |= {name: guide.marginal(name).mean for name in ("mu", "tau")}
    assert max(abs(means[name] - x["mean"]) / x["sd"] for name, x in reference.items()) < 0.3


def grouped(rows=500, count=25):
    x, group = (
        torch.cat([torch.ones(rows, 1), torch.randn(rows, 1)], -1),
        torch.arange(rows) % count,
    )
    own = torch.randn(count, 2) @ torch.tensor([[1.0, 0.4], [0.0, 0.6]])
    return x, group, torch.bernoulli((x * (own[group] + 0.5)).sum(-1).sigmoid())


def scales():
    return pyro.sample("tau", dist.HalfCauchy(torch.ones(2)).to_event(1))


def in_groups(distribution):
    with pyro.plate("groups", 25):
        return pyro.sample("b", distribution)


def lkj_root():
    return scales()[:, None] * pyro.sample("root", dist.LKJCholesky(2, 2.0))


def standard():
    return in_groups(dist.Normal(torch.zeros(2), 1.0).to_event(1))


def wishart():
    return pyro.sample("precision", dist.Wishart(torch.tensor(4.0), torch.eye(2)))


SLOPES = {
    "half-Cauchy": lambda: in_groups(dist.Normal(0.0, scales()).to_event(1)),
    "half-normal, non-centred": lambda: pyro.sample("tau", dist.HalfNormal(1.0)) * standard(),
    "Gamma precision": lambda: in_groups(
        dist.Normal(torch.zeros(2), pyro.sample("tau", dist.Gamma(2.0, 2.0)).rsqrt()).to_event(1)
    ),
    "Gamma, non-centred": lambda: pyro.sample("tau", dist.Gamma(2.0, 2.0)).rsqrt() * standard(),
    "LKJ": lambda: in_groups(dist.MultivariateNormal(torch.zeros(2), scale_tril=lkj_root())),
    "LKJ, non-centred": lambda: standard() @ lkj_root().T,
    "Wishart": lambda: in_groups(
        dist.MultivariateNormal(torch.zeros(2), precision_matrix=wishart())
    ),
    "Wishart covariance": lambda: in_groups(dist.MultivariateNormal(torch.zeros(2), wishart())),
}


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", SLOPES)
def test_priors_on_the_scales_of_random_slopes(name):
    def model(x, group, y):
        observe(
            dist.Bernoulli(logits=(x * (normal_vector("w", 2) + SLOPES[name]()[group])).sum(-1)), y
        )

    arguments = grouped()
    result, guide, report = fit(model, *arguments)
    assert report["b"].structure == "arrow" and "w" in report["b"].block
    assert not any(site.kind == "sampled" for site in report.values())
    assert result.steps <= 40
    mean, error = pyro_loss(model, guide, *arguments, particles=150)
    assert abs(result.loss - mean) < 4.5 * error


def test_covariates_in_any_units_predict_as_standardized_ones(dtype):
    z, group = torch.randn(5000, 3), torch.arange(5000) % 500
    y = torch.bernoulli((z @ torch.tensor([1.0, -0.5, 0.3]) + torch.randn(500)[group]).sigmoid())
    centre = torch.tensor([1e-2, 30.0, 6000.0])

    def model(x, units):
        weights = normal_vector("w", 3, 100 / units)
        level = effects(500, 0.0, pyro.sample("tau", dist.HalfNormal(1.0)), True)
        observe(
            dist.Bernoulli(
                logits=pyro.sample("b", dist.Normal(0.0, 1e3)) + x @ weights + level[group]
            ),
            y,
        )

    logits = []
    for x, units in ((z, torch.ones(3)), (centre + z * centre / 10, centre / 10)):
        result, guide, _ = fit(model, x, units)
        mean = guide.median()
        logits.append(mean["b"] + x @ mean["w"] + mean["a"][group])
        assert result.steps <= 30
    assert_close(*logits, atol=2e-3)
