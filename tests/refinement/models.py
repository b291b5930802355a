"""Small hierarchies, and their posteriors by dense numerical integration."""

import math

import pyro
import pyro.distributions as dist
import torch

from tests.helpers import make, observe

GROUPS = 30


def refined(model, *args, **options):
    cvi, _ = make(model, **options)
    cvi.fit(*args)
    return cvi.refine(*args)


def grouped_data(effect_sd=0.4):
    group = torch.arange(3 * GROUPS) % GROUPS
    return group, 1 + effect_sd * torch.randn(GROUPS)[group] + torch.randn(len(group))


def effects(tau, is_centred, size=GROUPS):
    with pyro.plate("groups", size):
        if is_centred:
            return pyro.sample("effect", dist.Normal(0.0, tau))
        return tau * pyro.sample("z", dist.Normal(0.0, 1.0))


def intercepts(group, y=None, is_centred=True):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    tau, sigma = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "sigma"))
    mean = mu + effects(tau, is_centred)[..., group]
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(mean, sigma), obs=y)


def on_grid(log_density, **axes):
    """The log of the integral over evenly spaced axes, and the mean and sd along each."""
    cell = math.prod(float(axis[1] - axis[0]) for axis in axes.values())
    grids = torch.meshgrid(*axes.values(), indexing="ij")
    logs = log_density(*grids).reshape(-1)
    weights = logs.softmax(0)
    moments = {}
    for name, grid in zip(axes, grids, strict=True):
        mean = weights @ grid.reshape(-1)
        moments[name] = mean, (weights @ (grid.reshape(-1) - mean).square()).sqrt()
    return float(logs.logsumexp(0)) + math.log(cell), moments


def midpoints(low, high, count):
    return low + (torch.arange(count, dtype=torch.float64) + 0.5) * (high - low) / count


def intercepts_truth(group, y):
    """The effects and the intercept are integrated out in the eigenvectors of their covariance."""
    same = (group[:, None] == group).double()
    variances, vectors = torch.linalg.eigh(same + 4)
    of_groups = (vectors * (same @ vectors)).sum(0)
    seen = vectors.mT @ y.double()

    def log_density(tau, sigma):
        total = variances + of_groups * (tau[..., None] ** 2 - 1) + sigma[..., None] ** 2
        prior = dist.HalfNormal(1.0).log_prob(tau) + dist.HalfNormal(1.0).log_prob(sigma)
        return prior + dist.Normal(0.0, total.sqrt()).log_prob(seen).sum(-1)

    return on_grid(log_density, tau=midpoints(0, 2, 200), sigma=midpoints(0.5, 1.8, 100))


def binary_groups(y, is_centred=True):
    tau = pyro.sample("tau", dist.HalfNormal(3.0))
    observe(dist.Binomial(2, logits=effects(tau, is_centred, len(y))), y)


def binary_groups_truth(y):
    z = midpoints(-8, 8, 400)

    def log_density(tau):
        rows = dist.Binomial(2, logits=tau[:, None, None] * z).log_prob(y[:, None])
        by_group = (rows + dist.Normal(0.0, 1.0).log_prob(z)).logsumexp(-1) + math.log(0.04)
        return dist.HalfNormal(3.0).log_prob(tau) + by_group.sum(-1)

    return on_grid(log_density, tau=midpoints(0, 15, 150))


def assert_matches(posterior, truth, means, sds, evidence):
    """The errors may be so many sds, such a share of the sd, and so many nats."""
    log_evidence, moments = truth
    summary = posterior.summary()
    assert posterior.diagnosis.reliable, posterior.diagnosis
    assert abs(posterior.log_evidence - log_evidence) < evidence
    for name, (mean, sd) in moments.items():
        assert abs(summary[name].mean - mean) < means * sd
        assert abs(summary[name].sd / sd - 1) < sds
