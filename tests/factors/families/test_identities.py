"""The identities of an exponential family, for each of ours.

A family is described here by the definition alone: how to build the factor from natural
parameters, Pyro's distribution for the same ones, the sufficient statistics, and the log base
measure. The log-normalizer A is then whatever makes Pyro's density integrate to one.
"""

from collections import namedtuple

import pyro.distributions as dist
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from pyro_cvi.factors.families import bernoulli, multivariate_normal, normal
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.factors.families.inverse_gamma import InverseGamma
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.normal_gamma import NormalGamma
from pyro_cvi.factors.gaussian.normal_wishart import NormalWishart
from tests.helpers import assert_close

# coordinates(factor) gives its natural and its mean parameters, flat.
Family = namedtuple(
    "Family", "eta factor coordinates log_prob statistics points base", defaults=[lambda x: 0]
)


def flat(*tensors):
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def own(factor):
    return flat(*factor.natural_parameters()), flat(*factor.mean_parameters())


def symmetric(entries):
    return (entries.reshape(2, 2) + entries.reshape(2, 2).T) / 2


def diagonal(eta):
    return DiagonalGaussian(-eta[:1] / (2 * eta[1:]), -2 * eta[1:])


def normal_coordinates(factor):
    moments = factor.mean, factor.marginal_variance
    return flat(*normal.natural_parameters(*moments)), flat(*normal.mean_parameters(*moments))


def normal_of(eta):
    return dist.Normal(-eta[0] / (2 * eta[1]), (-2 * eta[1]).rsqrt())


def multivariate_of(eta):
    precision = -2 * symmetric(eta[2:])
    return dist.MultivariateNormal(
        torch.linalg.solve(precision, eta[:2]), precision_matrix=precision
    )


def multivariate_coordinates(factor):
    moments = factor.mean, torch.linalg.cholesky(factor.covariance(torch.arange(2)))
    return flat(*multivariate_normal.natural_parameters(*moments)), flat(
        *multivariate_normal.mean_parameters(*moments)
    )


def wishart(df, inverse_scale):
    return Wishart(df.reshape(1), torch.linalg.cholesky(inverse_scale)[None])


def normal_gamma_parts(eta):
    """For T = (τ u, τ u², log τ, -τ)."""
    kappa = -2 * eta[1]
    return eta[0] / kappa, kappa, eta[2] - 0.5, eta[3] - eta[0] ** 2 / (2 * kappa)


def normal_gamma(eta):
    mean, kappa, alpha, beta = (x.reshape(1) for x in normal_gamma_parts(eta))
    gamma = Gamma(torch.stack([alpha, beta], -1))
    return NormalGamma(
        DiagonalGaussian(mean, kappa * alpha / beta), gamma, torch.zeros(1, dtype=torch.long)
    )


def normal_gamma_coordinates(joint):
    mean, tau = joint.gaussian.mean, joint.precision.alpha / joint.precision.beta
    kappa = joint.gaussian.precision / tau
    natural = (
        kappa * mean,
        -kappa / 2,
        joint.precision.alpha + 0.5,
        joint.precision.beta + kappa * mean**2 / 2,
    )
    second = tau * (mean**2 + joint.gaussian.marginal_variance)
    return flat(*natural), flat(tau * mean, second, *joint.precision.mean_parameters())


def normal_gamma_log_prob(eta, point):
    mean, kappa, alpha, beta = normal_gamma_parts(eta)
    return dist.Gamma(alpha, beta).log_prob(point[1]) + dist.Normal(
        mean, (kappa * point[1]).rsqrt()
    ).log_prob(point[0])


def normal_wishart_parts(eta):
    """For T = (Λ u, uᵀ Λ u, log |Λ|, Λ)."""
    kappa = -2 * eta[2]
    return (
        eta[:2] / kappa,
        kappa,
        2 * eta[3] + 2,
        -2 * symmetric(eta[4:]) - eta[:2].outer(eta[:2]) / kappa,
    )


def normal_wishart(eta):
    mean, kappa, df, inverse_scale = normal_wishart_parts(eta)
    precision = wishart(df, inverse_scale)
    tril = torch.linalg.cholesky(kappa * precision.mean_matrix)
    return NormalWishart(BlockGaussian(mean, tril, torch.arange(2)[None]), precision)


def normal_wishart_coordinates(joint):
    mean, kappa, matrix = joint.gaussian.mean, joint.kappa, joint.precision.mean_matrix[0]
    log_det, entries = joint.precision.natural_parameters()
    natural = kappa * mean, -kappa / 2, log_det + 0.5, entries - kappa * mean.outer(mean) / 2
    second = mean @ matrix @ mean + (matrix * joint.gaussian.covariance(torch.arange(2))).sum()
    return flat(*natural), flat(matrix @ mean, second, *joint.precision.mean_parameters())


def normal_wishart_log_prob(eta, point):
    mean, kappa, df, inverse_scale = normal_wishart_parts(eta)
    conditional = dist.MultivariateNormal(mean, precision_matrix=kappa * point[1])
    return dist.Wishart(df, precision_matrix=inverse_scale).log_prob(
        point[1]
    ) + conditional.log_prob(point[0])


MATRICES = [[[1.0, 0.2], [0.2, 2.0]], [[0.3, -0.1], [-0.1, 0.4]]]
FAMILIES = {
    "normal": Family(
        [0.7, -1.3],
        diagonal,
        normal_coordinates,
        lambda e, x: normal_of(e).log_prob(x),
        lambda x: flat(x, x**2),
        [0.3, -2.0],
    ),
    "lognormal": Family(
        [0.7, -1.3],
        diagonal,
        normal_coordinates,
        lambda e, x: dist.LogNormal(normal_of(e).loc, normal_of(e).scale).log_prob(x),
        lambda x: flat(x.log(), x.log() ** 2),
        [0.3, 2.0],
        lambda x: -x.log(),
    ),
    "multivariate normal": Family(
        [0.5, -1.0, -1.0, 0.3, 0.3, -0.8],
        lambda e: DenseGaussian(
            multivariate_of(e).loc, torch.linalg.cholesky(-2 * symmetric(e[2:]))
        ),
        multivariate_coordinates,
        lambda e, x: multivariate_of(e).log_prob(x),
        lambda x: flat(x, x.outer(x)),
        [[0.3, 1.0], [-2.0, 0.5]],
    ),
    "gamma": Family(
        [2.5, 0.7],
        lambda e: Gamma(e[None]),
        own,
        lambda e, x: dist.Gamma(*e).log_prob(x),
        lambda x: flat(x.log(), -x),
        [0.3, 4.0],
        lambda x: -x.log(),
    ),
    "inverse gamma": Family(
        [2.5, 0.7],
        lambda e: InverseGamma(e[None]),
        own,
        lambda e, x: dist.InverseGamma(*e).log_prob(x),
        lambda x: flat(-x.log(), -1 / x),
        [0.3, 4.0],
        lambda x: -x.log(),
    ),
    "beta": Family(
        [0.6, 3.0],
        lambda e: Beta(e[None]),
        own,
        lambda e, x: dist.Beta(*e).log_prob(x),
        lambda x: flat(x, 1 - x).log(),
        [0.3, 0.9],
        lambda x: -(x * (1 - x)).log(),
    ),
    "dirichlet": Family(
        [0.6, 3.0, 1.5],
        lambda e: Dirichlet(e[None]),
        own,
        lambda e, x: dist.Dirichlet(e).log_prob(x),
        torch.log,
        [[0.2, 0.3, 0.5], [0.8, 0.1, 0.1]],
        lambda x: -x.log().sum(),
    ),
    "categorical": Family(
        [0.5, -1.0],
        lambda e: Categorical(flat(torch.zeros(1), e).softmax(0)[None]),
        lambda f: (own(f)[0][1:] - own(f)[0][0], own(f)[1][1:]),
        lambda e, x: dist.OneHotCategorical(logits=flat(torch.zeros(1), e)).log_prob(x),
        lambda x: x[1:],
        [[1.0, 0, 0], [0, 0, 1.0]],
    ),
    "bernoulli": Family(
        [0.8],
        lambda e: Categorical(flat(-e, e).sigmoid()[None]),
        lambda f: (
            flat(*bernoulli.natural_parameters(f.probs)),
            flat(*bernoulli.mean_parameters(f.probs)),
        ),
        lambda e, x: dist.Bernoulli(logits=e[0]).log_prob(x),
        flat,
        [0.0, 1.0],
    ),
    "wishart": Family(
        [1.2, -1.0, 0.3, 0.3, -0.8],
        lambda e: wishart(2 * e[0] + 3, -2 * symmetric(e[1:])),
        own,
        lambda e, x: dist.Wishart(2 * e[0] + 3, precision_matrix=-2 * symmetric(e[1:])).log_prob(x),
        lambda x: flat(x.logdet(), x),
        MATRICES,
    ),
    "normal-gamma": Family(
        [0.5, -0.8, 3.0, 2.0],
        normal_gamma,
        normal_gamma_coordinates,
        normal_gamma_log_prob,
        lambda x: flat(x[1] * x[0], x[1] * x[0] ** 2, x[1].log(), -x[1]),
        [[0.3, 2.0], [-1.0, 0.4]],
        lambda x: -x[1].log(),
    ),
    "normal-wishart": Family(
        [0.3, -0.4, -0.9, 1.7, -1.0, 0.3, 0.3, -0.8],
        normal_wishart,
        normal_wishart_coordinates,
        normal_wishart_log_prob,
        lambda x: flat(x[1] @ x[0], x[0] @ x[1] @ x[0], x[1].logdet(), x[1]),
        [([0.3, 1.0], MATRICES[0]), ([-2.0, 0.5], MATRICES[1])],
    ),
}


def log_normalizer(family, eta, which=0):
    point = family.points[which]
    point = tuple(map(torch.tensor, point)) if isinstance(point, tuple) else torch.tensor(point)
    return eta @ family.statistics(point) + family.base(point) - family.log_prob(eta, point)


@pytest.mark.parametrize("name", FAMILIES)
def test_identities(name):
    family = FAMILIES[name]
    eta = torch.tensor(family.eta)
    factor, other = family.factor(eta), family.factor(1.2 * eta)
    natural, mean = family.coordinates(factor)

    def normalizer(eta):
        return log_normalizer(family, eta)

    # Pyro's density has this form, since A does not depend on the point.
    assert_close(log_normalizer(family, eta, 1), normalizer(eta))
    assert_close(natural, eta)
    assert_close(mean, jacobian(normalizer, eta))
    assert_close(
        factor.divergence(other), normalizer(1.2 * eta) - normalizer(eta) - 0.2 * eta @ mean
    )
    fisher = hessian(normalizer, eta)
    assert_close(jacobian(lambda e: family.coordinates(family.factor(e))[1], eta), fisher)
    if hasattr(factor, "solve_fisher"):
        assert_close(factor.solve_fisher((fisher @ eta)[None])[0], eta)
    if hasattr(factor, "to_fields"):
        assert_close(family.coordinates(type(factor).from_fields(factor.to_fields()))[0], eta)
    # And back from the mean parameters, by Newton's method.
    guess = 0.9 * eta
    for _ in range(8):
        slope = hessian(normalizer, guess).pinverse(1e-12)
        guess = guess + slope @ (mean - family.coordinates(family.factor(guess))[1])
    assert_close(guess, eta)
