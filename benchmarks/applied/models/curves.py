"""Nonlinear regressions on one input."""

import math

from benchmarks.applied.backend import Arrays, Backend
from benchmarks.applied.models.priors import folded_t


def dugongs(b: Backend, data: Arrays) -> Arrays:
    """The gap between an animal's length and ``alpha`` shrinks by the factor ``lam`` a year."""
    alpha, beta = (b.sample(name, b.dist.Normal(0.0, 1000.0)) for name in ("alpha", "beta"))
    lam = b.sample("lam", b.dist.Uniform(0.5, 1.0))
    sigma = b.rsqrt(b.sample("tau", b.dist.Gamma(0.0001, 0.0001)))
    b.observe("animals", b.dist.Normal(alpha - beta * lam ** data["x"], sigma), data["y"])
    return {"alpha": alpha, "beta": beta, "lam": lam, "sigma": sigma}


def accel_gp(b: Backend, data: Arrays) -> Arrays:
    """The mean and the log of the noise are each a Gaussian process in a basis of sines.

    A weight's sd is the root of the squared exponential kernel's spectrum at its frequency.
    """
    values = {
        name: b.sample(name, b.dist.StudentT(3.0, centre, scale))
        for name, centre, scale in (("mean_intercept", -13.0, 36.0), ("noise_intercept", 0.0, 10.0))
    }
    for curve in ("mean", "noise"):
        frequencies, basis = data[f"{curve}_frequencies"], data[f"{curve}_basis"]
        sd = b.sample(f"{curve}_sd", folded_t(b, 3.0, 36.0))
        length = b.sample(f"{curve}_length", b.dist.InverseGamma(1.124909, 0.0177))
        z = b.vector(f"{curve}_z", b.dist.Normal(0.0, 1.0), len(frequencies))
        peak = sd * b.xp.sqrt(math.sqrt(math.tau) * length)
        weights = peak * b.xp.exp(-((length * frequencies) ** 2) / 4) * z
        values[curve] = values[f"{curve}_intercept"] + basis @ weights
        values[f"{curve}_log_sd"], values[f"{curve}_log_length"] = b.xp.log(sd), b.xp.log(length)
    b.observe("times", b.dist.Normal(values["mean"], b.xp.exp(values["noise"])), data["y"])
    return values


def gp_pois_regr(b: Backend, data: Arrays) -> Arrays:
    """The log rates of counts are a centred Gaussian process, whose kernel is learned."""
    x = data["x"]
    rho = b.sample("rho", b.dist.Gamma(25.0, 4.0))
    alpha = b.sample("alpha", b.dist.HalfNormal(2.0))
    correlation = b.xp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    covariance = alpha**2 * correlation + 1e-10 * b.xp.eye(len(x))
    f = b.sample("f", b.dist.MultivariateNormal(b.xp.zeros(len(x)), covariance))
    b.observe("y_rows", b.dist.Poisson(b.xp.exp(f)), data["k"])
    return {"rho": rho, "alpha": alpha, "f": f}
