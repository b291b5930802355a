import pytest
import torch
from scipy import stats
from torch import distributions

from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.families.gamma import Gamma
from tests.helpers import assert_close

SHAPES = [0.01, 0.3, 1.0, 7.0, 1e5]


def gamma(alpha, beta=1.0):
    return Gamma(torch.tensor([[alpha, beta]]))


@pytest.mark.parametrize("alpha", SHAPES)
def test_entropy_and_divergence_at_every_scale(alpha):
    q = gamma(alpha, 2.0)
    assert_close(q.entropy(), stats.loggamma(alpha).entropy(), rtol=1e-7)
    for ratio in (1.0005, 3.0):
        other = gamma(alpha * ratio, 2.2)
        pair = (distributions.Gamma(each.alpha, each.beta) for each in (q, other))
        assert_close(q.divergence(other), distributions.kl_divergence(*pair).sum(), rtol=1e-7)


@pytest.mark.parametrize("alpha", SHAPES)
def test_quantiles_do_not_underflow(alpha):
    noise = torch.linspace(-4.5, 4.5, 19)[:, None]
    expected = stats.loggamma(alpha).ppf(stats.norm.cdf(noise))
    assert_close(gamma(alpha).quantile(noise), expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("alpha", SHAPES)
def test_draws_have_the_distribution(alpha):
    draws = gamma(alpha).draw(torch.randn(200_000, 2))[:, 0]
    assert stats.kstest(draws, stats.loggamma(alpha).cdf).pvalue > 1e-3


@pytest.mark.parametrize("alpha", SHAPES)
def test_the_quadrature_grid_has_the_moments(alpha):
    for factor in (gamma(alpha, 3.0), Beta(torch.tensor([[alpha, 2.0]]))):
        free, mass = factor.grid(slice(None))
        statistics = torch.where(mass[..., None] > 0, factor.statistics(free)[1], 0)
        assert_close(
            (mass[..., None] * statistics).sum(0)[0], torch.cat(factor.mean_parameters()), rtol=1e-4
        )


@pytest.mark.parametrize("eta", [[0.3, 2.0], [40.0, 7.0, 15.0]])
def test_a_sampled_message_recovers_a_conjugate_term(eta):
    factor, counts = Dirichlet(torch.tensor([eta])), torch.arange(1.0, len(eta) + 1)
    noise = torch.randn(100_000, 2 * len(eta))
    noise = torch.cat([noise, -noise])
    free = factor.draw(noise).requires_grad_()
    logs = distributions.StickBreakingTransform()(free).log()
    (gradients,) = torch.autograd.grad((logs @ counts).sum(), free)
    assert_close(factor.sampled_message(noise, gradients)[0], counts, atol=0.1)
