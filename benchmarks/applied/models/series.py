"""Models of data that are ordered in time."""

import math

from benchmarks.applied.backend import Array, Arrays, Backend
from benchmarks.applied.models.priors import folded_t, truncated_normal


def garch11(b: Backend, data: Arrays) -> Arrays:
    """Each variance is affine in the last one and in the last squared residual.

    The priors of ``alpha1`` and ``share`` make the two slopes uniform where they sum to under one.
    """
    mu = b.sample("mu", b.dist.Normal(0.0, 100.0))
    alpha0 = b.sample("alpha0", b.dist.HalfNormal(100.0))
    alpha1 = b.sample("alpha1", b.dist.Beta(1.0, 2.0))
    share = b.sample("share", b.dist.Uniform(0.0, 1.0))
    beta1 = share * (1 - alpha1)
    news = alpha0 + alpha1 * (data["y"][:-1] - mu) ** 2
    variance = b.scan(lambda last, new: new + beta1 * last, data["sigma1"] ** 2, news)
    b.observe("time", b.dist.Normal(mu, b.xp.sqrt(variance)), data["y"])
    return {"mu": mu, "alpha0": alpha0, "alpha1": alpha1, "beta1": beta1}


def hmm_example(b: Backend, data: Arrays) -> Arrays:
    """Two hidden states emit unit Normals, whose means have priors far apart."""
    with b.plate("states", 2):
        theta = b.sample("theta", b.dist.Dirichlet(b.xp.ones(2)))
        mu = b.sample("mu", b.dist.Normal(b.xp.asarray([3.0, 10.0]), 1.0))
    b.enumerated_chain(theta, lambda state: b.dist.Normal(mu[state], 1.0), data["y"])
    return {"theta": theta, "mu": mu}


def hmm_drive_0(b: Backend, data: Arrays) -> Arrays:
    """Two hidden states of a basketball drive each emit two independent Exponentials."""
    theta = b.sample("theta", b.dist.Dirichlet(data["alpha"]).to_event(1))
    phi, lam = (truncated_normal(b, name, [0.0, 3.0], [1.0, 1.0]) for name in ("phi", "lam"))
    rates = b.xp.stack([phi, lam], -1)
    b.collapsed_chain(theta, lambda state: b.dist.Exponential(rates[state]).to_event(1), data["y"])
    return {"theta": theta, "phi": phi, "lam": lam}


def lotka_volterra(b: Backend, data: Arrays) -> Arrays:
    """The logarithms of two populations are integrated by Runge-Kutta steps of half a year."""
    theta = truncated_normal(b, "theta", [1.0, 0.05] * 2, [0.5, 0.05] * 2)
    with b.plate("species", 2):
        start = b.sample("start", b.dist.LogNormal(math.log(10), 1.0))
        sigma = b.sample("sigma", b.dist.LogNormal(-1.0, 1.0))
    alone = b.xp.stack([theta[0], -theta[2]])
    per_other = b.xp.stack([-theta[1], theta[3]])

    def velocity(logs: Array) -> Array:
        return alone + per_other * b.xp.flip(b.xp.exp(logs), (-1,))

    def half_year(logs: Array, _: Array) -> Array:
        first = velocity(logs)
        second = velocity(logs + 0.25 * first)
        third = velocity(logs + 0.25 * second)
        fourth = velocity(logs + 0.5 * third)
        return logs + (first + 2 * second + 2 * third + fourth) / 12

    yearly = b.scan(half_year, b.xp.log(start), range(2 * len(data["y"]) - 2))[::2]
    b.sample("y", b.dist.LogNormal(yearly, sigma).to_event(2), obs=data["y"])
    return {"theta": theta, "start": start, "sigma": sigma}


def uk_drivers(b: Backend, data: Arrays) -> Arrays:
    """The level is a random walk, and any twelve seasonal terms in a row sum to about zero."""
    wide, months = b.dist.Normal(0.0, 100.0), len(data["y"])
    sigma = b.vector("sigma", folded_t(b, 4.0, 1.0), 3)
    beta = b.vector("beta", wide, 2)
    level = b.vector("level", wide, months)
    season = b.vector("season", wide, months)
    drifts = {"season_drift": b.window_sums(season, 12), "level_drift": b.xp.diff(level)}
    for position, (name, drift) in enumerate(drifts.items()):
        b.factor(name, b.dist.Normal(0.0, sigma[position]).log_prob(drift).sum())
    b.observe("months", b.dist.Normal(level + season + data["x"] @ beta, sigma[2]), data["y"])
    return {"sigma": sigma, "beta": beta, "level": level, "season": season}


def prophet(b: Backend, data: Arrays) -> Arrays:
    """A line changes its slope by ``delta`` at given times, and seasonal columns add to it."""
    t, changes, x = data["t"], data["t_change"], data["x"]
    k = b.sample("k", b.dist.Normal(0.0, 5.0))
    m = b.sample("m", b.dist.Normal(0.0, 5.0))
    with b.plate("changes", len(changes)):
        delta = b.sample("delta", b.dist.Laplace(0.0, 0.05))
    beta = b.vector("beta", b.dist.Normal(0.0, 10.0), x.shape[1])
    sigma = b.sample("sigma", b.dist.HalfNormal(0.5))
    trend = m + k * t + b.xp.clip(t[:, None] - changes, min=0) @ delta
    b.observe("days", b.dist.Normal(trend + x @ beta, sigma), data["y"])
    return {"k": k, "m": m, "delta": delta, "beta": beta, "sigma": sigma}
