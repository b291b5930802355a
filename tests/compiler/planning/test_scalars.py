"""A few scalars that meet in a term which is not conjugate."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_cvi import CVI, AutoNatural
from tests.guides.natural import applied_models
from tests.helpers import assert_close, fit, normal_vector, observe

PRIORS = {
    "Gamma": lambda: dist.Gamma(1.0, 0.25),
    "InverseGamma": lambda: dist.InverseGamma(2.0, 2.0),
    "LogNormal": lambda: dist.LogNormal(0.0, 2.0),
    "HalfCauchy": lambda: dist.HalfCauchy(3.0),
}


def waits():
    return dist.Gamma(4.0, 2.0).sample((100,))


@pytest.mark.parametrize("first", PRIORS)
@pytest.mark.parametrize("second", ["Gamma", "LogNormal"])
def test_a_gammas_shape_and_scale_have_their_sds_under_any_priors(first, second):
    y = waits()

    def model():
        shape, scale = pyro.sample("shape", PRIORS[first]()), pyro.sample("scale", PRIORS[second]())
        observe(dist.Gamma(shape, 1 / scale), y)

    shapes, scales = torch.linspace(1, 10, 200)[:, None], torch.linspace(0.1, 1.5, 200)
    joint = dist.Gamma(shapes, 1 / scales).log_prob(y[:, None, None]).sum(0)
    joint = joint + PRIORS[first]().log_prob(shapes) + PRIORS[second]().log_prob(scales)
    mass = joint.flatten().softmax(0).view(200, 200)
    _, guide, report = fit(model)
    assert report["shape"].block == ("scale", "shape")
    for name, grid in (("shape", shapes), ("scale", scales)):
        mean = (mass * grid).sum()
        assert_close(guide.marginal(name).mean, mean, 0, rtol=0.01)
        assert_close(guide.marginal(name).stddev, (mass * (grid - mean) ** 2).sum().sqrt(), 0, 0.05)


def test_a_conjugate_rate_keeps_its_family_unless_it_is_given_another():
    y = waits()

    def model():
        shape, rate = (pyro.sample(name, dist.Gamma(1.0, 0.25)) for name in ("shape", "rate"))
        observe(dist.Gamma(shape, rate), y)

    apart, _, report = fit(model)
    assert (report["rate"].kind, report["rate"].family) == ("conjugate", "Gamma")
    joint, _, report = fit(model, families={"rate": dist.LogNormal})
    assert report["shape"].block == ("rate", "shape") and joint.loss < apart.loss - 0.5


def test_families_still_overrides():
    _, _, report = fit(applied_models.shape_and_scale, families={"shape": dist.Gamma})
    assert (report["shape"].family, report["shape"].block) == ("Gamma", ("shape",))


def test_a_scale_is_not_joined_at_the_price_of_draws():
    x, y = torch.randn(50, 2), torch.randn(50)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        observe(dist.Laplace(x @ normal_vector("w", 2), scale), y)

    assert fit(model)[2]["y"].kind == "quadrature"


def test_a_guide_that_was_saved_with_separate_families_opens_as_it_was():
    """The figures are those that release c9c5e9c printed for the guide that it saved."""
    path = Path(applied_models.__file__).with_name("shape_and_scale_c9c5e9c.pt")
    pyro.get_param_store().load(path)
    guide = AutoNatural(applied_models.shape_and_scale)
    guide()
    shape = guide.marginal("shape")
    assert isinstance(shape, dist.Gamma)
    assert_close([shape.mean, shape.stddev], [6.90643, 0.32695], 1e-4)
    cvi = CVI(applied_models.shape_and_scale, guide)
    assert_close(cvi.evaluate_loss(), 72.56022, 1e-4)
    assert cvi.fit().converged and guide.marginal("shape").stddev > 2 * shape.stddev
