"""Factors as a location and a concentration, against autograd on a closed-form ELBO."""

import pytest
import torch

from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.factors.families.inverse_gamma import InverseGamma
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.located import Drawn
from tests.helpers import assert_close

KINDS = {
    "Gaussian": lambda: DiagonalGaussian(torch.randn(3), 1 + torch.rand(3)),
    "Gamma": lambda: Gamma(1 + 3 * torch.rand(3, 2)),
    "inverse Gamma": lambda: InverseGamma(1 + 3 * torch.rand(3, 2)),
    "Beta": lambda: Beta(1 + 3 * torch.rand(3, 2)),
    "Dirichlet": lambda: Dirichlet(1 + 3 * torch.rand(3, 4)),
}


def draws_of(factor, count):
    half = torch.randn(count, factor.noise_size(factor.size, len(factor.location)))
    noise = torch.cat([half, -half])
    return noise, factor.draw(noise)


@pytest.mark.parametrize("kind", KINDS)
def test_a_move_changes_the_location_by_the_shift_and_has_its_fisher_information(kind):
    factor = KINDS[kind]()
    shift, ones = torch.randn_like(factor.location), torch.ones(3)
    assert_close(factor.moved(shift, 2 * ones).location, factor.location + shift)
    information = torch.autograd.functional.hessian(
        lambda x: factor.divergence(factor.moved(x, ones)), 0 * shift
    )
    assert_close(factor.location_precision, information.diagonal())
    assert_close(draws_of(factor, 100_000)[1].mean(0), factor.mean_of_draws, 0.015)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pull_is_the_gradient_of_the_elbo(kind):
    """The sampled term is the log-density of another factor, so the ELBO is minus a divergence."""
    factor, target = KINDS[kind](), KINDS[kind]()
    noise, values = draws_of(factor, 200_000)
    linear = torch.zeros(factor.size)
    if kind == "Gaussian":
        gradients = target.precision * (target.mean - values)
    else:
        gradients = target.slopes(target.eta, values)
        linear -= float(kind in ("Beta", "Dirichlet"))  # their own base measure
    pull = factor.pull(Messages(linear), Drawn(noise, values, gradients))

    def elbo(shift, log_times):
        return -factor.moved(shift, log_times.exp()).divergence(target)

    def distance(log_times):
        return factor.divergence(factor.moved(0 * factor.location, log_times.exp()))

    slope, widening = torch.autograd.functional.jacobian(
        elbo, (0 * factor.location, torch.zeros(3))
    )
    information = torch.autograd.functional.hessian(distance, torch.zeros(3)).diagonal()
    assert_close(pull.gradient, slope, 0.03, 0.03)
    assert_close(pull.growth, widening / information, 0.03, 0.03)
