"""Starts that come from the data, and other starts where there may be several optima."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal, init_to_value

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.errors import ConvergenceWarning
from tests.helpers import assert_close, best_gaussian, fit, make, normal_vector, observe


def two_clusters():
    """A Cauchy location has an optimum at each. The start leads to that of the smaller."""
    y = torch.cat([torch.full((6,), 0.3), torch.full((14,), 4.0)]) + 0.1 * torch.randn(20)

    def model():
        observe(dist.Cauchy(pyro.sample("m", dist.Normal(0.0, 5.0)), 0.1), y)

    def log_density(m):
        return dist.Normal(0.0, 5.0).log_prob(m[:, 0]) + dist.Cauchy(m, 0.1).log_prob(y).sum(-1)

    return model, log_density


def mirrored():
    """The roots of m² = 9, of which the prior prefers the one that the start does not lead to."""

    def model():
        m = pyro.sample("m", dist.Normal(0.5, 3.0))
        pyro.factor("tilt", -2 * m)
        observe(dist.Normal(m.square(), 1.0), torch.full((10,), 9.0))

    def log_density(m):
        fits = 10 * dist.Normal(m.square(), 1.0).log_prob(torch.tensor(9.0))
        return (dist.Normal(0.5, 3.0).log_prob(m) - 2 * m + fits)[:, 0]

    return model, log_density


@pytest.mark.parametrize("kind", [AutoNatural, AutoMultivariateNormal])
def test_the_best_optimum_is_kept_and_the_user_is_told(kind):
    model, log_density = two_clusters()
    mean, _, loss = best_gaussian(log_density, 1, start=torch.tensor([4.0]))
    guide = kind(model)
    with pytest.warns(ConvergenceWarning, match=r"different optima.* nats higher, and 'm'|_latent"):
        result = CVI(model, guide).fit()
    assert result.converged and len(result.losses) == result.steps
    assert_close(result.loss, loss, 1e-3)
    assert_close(guide.median()["m"], mean[0], 1e-3)


def test_a_likelihood_that_is_not_concave_only_away_from_the_optimum():
    model, log_density = mirrored()
    with pytest.warns(ConvergenceWarning, match="different optima"):
        result, _, _ = fit(model)
    assert_close(result.loss, best_gaussian(log_density, 1, start=torch.tensor([-3.0]))[2], 1e-3)


@pytest.mark.parametrize("kind", [AutoNatural, AutoNormal])
def test_a_chosen_start_keeps_its_optimum(kind):
    model, _ = two_clusters()
    guide = kind(model, init_loc_fn=init_to_value(values={"m": torch.tensor(0.3)}))
    assert CVI(model, guide).fit().converged
    assert guide.median()["m"] < 1


def test_other_starts_leave_the_generator_as_one_start_does_and_are_not_tried_again():
    def model():
        w = normal_vector("w", 2)
        observe(dist.Normal(w[0].abs() * w[1].exp(), 0.2), torch.ones(5))

    def state_after(**options):
        pyro.set_rng_seed(0)
        cvi, _ = make(model, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cvi.fit()
        return cvi, torch.get_rng_state(), len(caught)

    cvi, state, warned = state_after()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pyro_cvi.fitting.loop.may_have_other_optima", lambda _: False)
        assert torch.equal(state, state_after()[1]) and warned == 1
    assert cvi.fit().converged  # and any warning would be an error


@pytest.mark.filterwarnings("ignore:CVI's starts")
def test_a_noise_that_starts_far_too_small_is_not_left_to_a_basis():
    x = torch.linspace(-1, 1, 100)
    basis = (x[:, None] * torch.arange(14.0)).cos()
    y = 80 * torch.randn(100)

    def model():
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        wiggle = basis @ (sd * normal_vector("z", 14))
        observe(dist.Normal(0.0, (pyro.sample("level", dist.Normal(0.0, 10.0)) + wiggle).exp()), y)

    result, guide, _ = fit(model)
    assert result.losses[0] < result.loss + 100
    assert_close(guide.median()["level"], y.std().log(), 0.25)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [AutoNormal, AutoMultivariateNormal])
def test_vague_priors_under_pyros_guides(kind, seed, dtype):
    y = torch.tensor([3.0, 9, 12, 5, 14, 8, 7, 11, 2, 16])

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1000.0))
        effects = normal_vector("effects", 10, pyro.sample("tau", dist.Gamma(1e-3, 1e-3)).rsqrt())
        observe(dist.Binomial(20, logits=level + effects), y)

    expected = fit(model)[1].median()
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = kind(model)
    result = CVI(model, guide).fit()
    assert result.converged and result.steps < 40
    assert_close(guide.median()["level"], expected["level"], 0.02)
    assert_close(guide.median()["tau"].log(), expected["tau"].log(), 0.3)
