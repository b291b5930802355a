"""Where the model stops a gradient, the fit is SVI's: the cut posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoDelta, AutoNormal

from pyro_cvi.errors import OptionError
from tests.guides.custom.helpers import stepped, swapped
from tests.helpers import assert_close, fit, make, normal_vector, observe

A, B = torch.zeros(10, dtype=torch.float64), torch.full((100,), 3.0, dtype=torch.float64)


def without_grad(t):
    with torch.no_grad():
        return t * 1


CUTS = {
    "detach": lambda t: t.detach(),
    "function": torch.detach,
    "data": lambda t: t.data,
    "in place": lambda t: (t * 1).detach_(),
    "no_grad": without_grad,
}


def two_stages(cut):
    def model():
        t = pyro.sample("t", dist.Normal(0.0, 10.0))
        gap = pyro.sample("gap", dist.Normal(0.0, 10.0))
        observe(dist.Normal(t, 1.0), A + 1, "a")
        observe(dist.Normal(cut(t) + gap, 1.0), B, "b")

    return model


@pytest.mark.parametrize("cut", CUTS)
def test_the_second_stage_does_not_inform_the_first(cut):
    def model():
        t = pyro.sample("t", dist.Normal(0.0, 10.0))
        observe(dist.Normal(t, 1.0), A, "a")
        observe(dist.Normal(CUTS[cut](t), 1.0), B, "b")

    _, guide, report = fit(model)
    assert_close(guide.marginal("t").mean, 0.0, atol=0.01)
    assert_close(guide.marginal("t").variance, 1 / 10.01, atol=0.005)
    assert "detach" in report["b"].reason and report["a"].kind == "conjugate"


@pytest.mark.parametrize("kind", [AutoNormal, AutoDelta])
def test_the_second_stage_follows_the_first(kind):
    guide = kind(model := two_stages(CUTS["detach"]))
    stepped(swapped(model, guide), 40)
    assert_close([guide.median()[name] for name in ("t", "gap")], [1.0, 2.0], atol=0.05)


def test_a_cut_that_changes_no_gradient_costs_nothing():
    def model():
        w = normal_vector("w", 2)
        observe(dist.Normal(w.sum() + w[0].detach() - w[0].detach(), 1.0), A)

    assert fit(model)[2]["y"].kind == "conjugate"


def test_a_straight_through_gradient_is_followed():
    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0))
        observe(dist.Normal(w + (w.round() - w).detach(), 3.0), B)

    cvi, guide = make(model)
    stepped(cvi, 40)
    assert 2.4 < guide.median()["w"] < 3.1


def test_an_expansion_refuses_a_cut():
    with pytest.raises(OptionError, match="stops a gradient at site 'b'"):
        make(two_stages(CUTS["detach"]), expectation="laplace")[0].fit()
