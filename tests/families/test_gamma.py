import pytest
import torch
from scipy import stats
from torch import distributions

from pyro_cvi.families.gamma import Gamma
from tests.helpers import assert_close

SHAPES = [0.01, 0.3, 1.0, 7.0, 1e5]


@pytest.mark.parametrize("alpha", SHAPES)
def test_identities(alpha):
    q = Gamma(torch.tensor([alpha]), torch.tensor([2.0]))
    assert_close(q.entropy(), stats.loggamma(alpha).entropy(), rtol=1e-7)
    assert_close(q.marginal_variance, [stats.loggamma(alpha).var()], rtol=1e-7)
    for ratio in (1.0005, 3.0):
        other = Gamma(q.alpha * ratio, q.beta * 1.1)
        pair = (distributions.Gamma(each.alpha, each.beta) for each in (q, other))
        assert_close(q.divergence(other), distributions.kl_divergence(*pair).sum(), rtol=1e-7)


@pytest.mark.parametrize("alpha", SHAPES)
def test_draws_are_quantiles_and_do_not_underflow(alpha):
    noise = torch.linspace(-4.5, 4.5, 19)[:, None]
    draws = Gamma(torch.tensor([alpha]), torch.ones(1)).draw(noise)
    assert_close(draws, stats.loggamma(alpha).ppf(stats.norm.cdf(noise)), atol=1e-6, rtol=1e-6)
