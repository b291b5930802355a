"""The logarithm of zero, overflow and NaN gradients are no reason to stop."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal

from pyro_cvi import CVI
from pyro_cvi.errors import NumericalError
from tests.guides.custom.helpers import swapped
from tests.helpers import assert_close, best_gaussian, fit, make, normal_vector, observe

DETECTIONS = {
    "product": lambda z, p, y: (dist.Bernoulli(z * p), y),
    "logits": lambda z, p, y: (dist.Bernoulli(logits=torch.where(z > 0, p.logit(), -100.0)), y),
    "counts": lambda z, p, y: (dist.Binomial(1, z * p), y),
}


def occupancy(detection):
    pyro.set_rng_seed(0)
    y = dist.Bernoulli(0.6).sample((40,)) * dist.Bernoulli(0.4).sample((4, 40))

    def model():
        psi, p = pyro.sample("psi", dist.Beta(1.0, 1.0)), pyro.sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("sites", 40):
            z = pyro.sample("z", dist.Bernoulli(psi), infer={"enumerate": "parallel"})
            with pyro.plate("visits", 4):
                fn, value = DETECTIONS[detection](z, p, y)
                pyro.sample("y", fn, obs=value)

    psi, p = torch.cartesian_prod(*[torch.linspace(0.0025, 0.9975, 200)] * 2).mT[..., None]
    hits = y.sum(0)
    likelihood = psi * p**hits * (1 - p) ** (4 - hits) + (1 - psi) * (hits == 0)
    return model, likelihood.log().sum(-1)


@pytest.mark.parametrize("detection", DETECTIONS)
def test_the_occupancy_model(detection, dtype):
    model, on_grid = occupancy(detection)
    log_evidence = on_grid.logsumexp(0) - torch.tensor(len(on_grid)).log()
    assert 0 < fit(model)[0].loss + log_evidence < 1


def test_the_occupancy_model_under_enumeration():
    model, on_grid = occupancy("product")
    guide = AutoDelta(pyro.poutine.block(model, hide=["z"]))
    result = swapped(model, guide, loss=TraceEnum_ELBO(max_plate_nesting=2)).fit()
    assert_close(result.loss, -on_grid.max(), atol=0.01)


def test_a_rate_of_zero_in_one_state():
    y = torch.tensor([0.0, 0.0, 3.0, 0.0, 5.0])

    def model():
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Poisson(2 * pyro.sample("z", dist.Bernoulli(0.5))), obs=y)

    evidence = (dist.Poisson(2.0).log_prob(y).exp() + (y == 0)) / 2
    assert_close(fit(model)[0].loss, -evidence.log().sum(), atol=1e-6)


LAWS = {
    "Weibull": (lambda m: dist.Weibull(m.exp(), 1.5), lambda m, t: -((t / m.exp()) ** 1.5)),
    "Exponential": (lambda m: dist.Exponential((-m).exp()), lambda m, t: -t * (-m).exp()),
    "LogNormal": (
        lambda m: dist.LogNormal(m, 0.3),
        lambda m, t: torch.special.log_ndtr((m - t.log()) / 0.3),
    ),
    "Gamma": (
        lambda m: dist.Gamma(2.0, (-m).exp()),
        lambda m, t: (t * (-m).exp()).log1p() - t * (-m).exp(),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_censoring_by_one_minus_the_cdf(name, dtype):
    law, log_survival = LAWS[name]
    life = law(torch.tensor(3.5)).sample((100,))
    limit, ended = life.median(), life < life.median()

    def model():
        own = law(pyro.sample("m", dist.Normal(0.0, 5.0)))
        pyro.factor("ended", own.log_prob(life[ended]).sum())
        pyro.factor("censored", (1 - own.cdf(limit.expand(len(life[~ended])))).log().sum())

    grid = torch.linspace(2, 5, 3001, dtype=torch.float64)[:, None]
    logs = law(grid).log_prob(life[ended]).sum(-1, True) + (~ended).sum() * log_survival(
        grid, limit
    )
    mean = ((logs - grid**2 / 50).softmax(0) * grid).sum()
    assert_close(fit(model)[1].median()["m"], mean, atol=0.01)


def test_a_gradient_that_underflows_at_far_nodes(float32):
    def model():
        loc, scale = (
            pyro.sample("loc", dist.Normal(0.0, 1.0)),
            pyro.sample("s", dist.Gamma(6.0, 4.0)),
        )
        pyro.sample("y", dist.SoftAsymmetricLaplace(loc, scale, 0.7), obs=torch.tensor(2.0))

    # SVI's loss, after 5,000 steps at a falling rate.
    assert_close(CVI(model, AutoNormal(model)).fit().loss, 2.16, atol=0.1)


@pytest.mark.parametrize("expectation", ["auto", "sampled"])
def test_a_gradient_that_is_nan_in_the_branch_not_taken(expectation):
    def unsafe(w):
        product = w[..., 0] + w[..., 0] * w[..., 1] / 4
        return torch.where(product > 0, product.sqrt() ** 3, 0.0)

    def model():
        pyro.sample("y", dist.Normal(unsafe(normal_vector("w", 2)), 1.0), obs=torch.tensor(1.0))

    def log_density(w):
        safe = (w[..., 0] + w[..., 0] * w[..., 1] / 4).clamp(min=1e-12) ** 1.5
        return dist.Normal(0.0, 1.0).log_prob(torch.cat([w, 1 - safe[:, None]], -1)).sum(-1)

    mean, _, _ = best_gaussian(log_density, 2, nodes=80)
    assert_close(fit(model, expectation=expectation)[1].median()["w"], mean, atol=0.1)


def test_an_overflow_is_not_blamed_on_sound_data():
    def model(y):
        observe(dist.Normal((1e4 + normal_vector("w", 2).square().sum()).exp(), 1.0), y)

    with pytest.raises(NumericalError, match="'y'.*overflows") as raised:
        make(model)[0].step(torch.ones(3))
    assert "data" not in str(raised.value)


MINUS_INFINITY = {
    "softmax": lambda a, allowed: a.masked_fill(~allowed, -torch.inf).log_softmax(-1)[:, 0],
    "added": lambda a, allowed: (a + allowed.double().log()).log_softmax(-1)[:, 0],
    "logsumexp": lambda a, allowed: a[:, 0] - torch.where(allowed, a, -torch.inf).logsumexp(-1),
    "logits": lambda a, allowed: dist.Categorical(
        logits=a.masked_fill(~allowed, -torch.inf)
    ).log_prob(torch.tensor(0)),
    "logaddexp": lambda a, allowed: (
        -torch.logaddexp(torch.tensor(0.0), torch.where(allowed[:, 2], a[:, 2], -torch.inf))
    ),
    "exp": lambda a, allowed: -a.masked_fill(~allowed, -torch.inf).exp().sum(-1),
}


@pytest.mark.parametrize("way", MINUS_INFINITY)
def test_options_that_are_ruled_out_by_minus_infinity(way):
    x, allowed = torch.randn(12, 3, 2), (torch.rand(12, 3) < 0.6) | (torch.arange(3) == 0)

    def log_likelihood(w):
        return MINUS_INFINITY[way](x @ w, allowed).sum()

    def log_density(points):
        priors = dist.Normal(0.0, 1.0).log_prob(points).sum(-1)
        return torch.vmap(log_likelihood)(points) + priors

    with pyro.validation_enabled(False):
        mean, _, loss = best_gaussian(log_density, 2)
    result, guide, _ = fit(lambda: pyro.factor("y", log_likelihood(normal_vector("w", 2))))
    assert_close(guide.median()["w"], mean, atol=0.03)
    assert_close(result.loss, loss, atol=0.05)
