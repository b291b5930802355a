"""Models of binary outcomes and of counts."""

from benchmarks.applied.backend import Arrays, Backend


def dogs(b: Backend, data: Arrays) -> Arrays:
    """The log odds of a shock are linear in a dog's counts of each outcome so far."""
    y = data["y"]
    shocked = b.xp.cumsum(y, -1) - y
    spared = b.xp.arange(y.shape[1]) - shocked
    beta = b.vector("beta", b.dist.Normal(0.0, 100.0), 3)
    likelihood = b.dist.Bernoulli(logits=beta[0] + beta[1] * spared + beta[2] * shocked)
    with b.plate("dogs", y.shape[0], dim=-2), b.plate("trials", y.shape[1], dim=-1):
        b.sample("y", likelihood, obs=y)
    return {"beta": beta}


def wells_interaction(b: Backend, data: Arrays) -> Arrays:
    """Whether a household switches wells depends on two predictors and their interaction."""
    hectometres, arsenic = data["distance"] / 100, data["arsenic"]
    columns = [b.xp.ones_like(arsenic), hectometres, arsenic, hectometres * arsenic]
    beta = b.vector("beta", b.dist.Normal(0.0, 100.0), len(columns))
    b.observe("homes", b.dist.Bernoulli(logits=b.xp.stack(columns, -1) @ beta), data["y"])
    return {"beta": beta}


def seeds(b: Backend, data: Arrays) -> Arrays:
    """A Binomial regression is overdispersed by Normal effects of precision ``tau``."""
    alpha = b.vector("alpha", b.dist.Normal(0.0, 1000.0), 4)
    sigma = b.rsqrt(b.sample("tau", b.dist.Gamma(0.001, 0.001)))
    with b.plate("dishes", len(data["y"])):
        dish = b.sample("b", b.dist.Normal(0.0, sigma))
        b.sample("y", b.dist.Binomial(data["n"], logits=data["x"] @ alpha + dish), obs=data["y"])
    return {"alpha": alpha, "sigma": sigma, "b": dish}


def glmm_poisson(b: Backend, data: Arrays) -> Arrays:
    """The log rate of a yearly count is a cubic with bounded coefficients, plus Normal noise."""
    limits = b.xp.asarray([20.0, 10.0, 10.0, 10.0])
    beta = b.sample("beta", b.dist.Uniform(-limits, limits).to_event(1))
    sigma = b.sample("sigma", b.dist.Uniform(0.0, 5.0))
    cubic = b.xp.stack([data["year"] ** degree for degree in range(4)], -1) @ beta
    with b.plate("years", len(data["y"])):
        eps = b.sample("eps", b.dist.Normal(0.0, sigma))
        b.sample("y", b.dist.Poisson(b.xp.exp(cubic + eps)), obs=data["y"])
    return {"beta": beta, "sigma": sigma, "eps": eps}


def glmm1(b: Backend, data: Arrays) -> Arrays:
    """The counts at one site share a rate, and the sites' log rates are Normal."""
    mu = b.sample("mu", b.dist.Normal(0.0, 10.0))
    sigma = b.sample("sigma", b.dist.Uniform(0.0, 5.0))
    with b.plate("sites", data["sites"]):
        alpha = b.sample("alpha", b.dist.Normal(mu, sigma))
    b.observe("counts", b.dist.Poisson(b.xp.exp(alpha[data["site"]])), data["y"])
    return {"mu": mu, "sigma": sigma, "alpha": alpha}


def capture_mh(b: Backend, data: Arrays) -> Arrays:
    """A row is a real animal with probability ``omega``, and then has its own odds of capture."""
    omega, mean_p = (b.sample(name, b.dist.Uniform(0.0, 1.0)) for name in ("omega", "mean_p"))
    sigma = b.sample("sigma", b.dist.Uniform(0.0, 5.0))
    with b.plate("animals", len(data["y"])):
        z = b.sample("z", b.dist.Normal(0.0, 1.0))
        if_real = b.dist.Binomial(data["occasions"], logits=b.logit(mean_p) + sigma * z)
        b.sample("y", b.dist.ZeroInflatedDistribution(if_real, gate=1 - omega), obs=data["y"])
    return {"omega": omega, "mean_p": mean_p, "sigma": sigma}


def bym2(b: Backend, data: Arrays) -> Arrays:
    """A share ``rho`` of the log rates' variance is an intrinsic autoregression on a map."""
    tracts = len(data["y"])
    beta0 = b.sample("beta0", b.dist.Normal(0.0, 1.0))
    sigma = b.sample("sigma", b.dist.HalfNormal(1.0))
    rho = b.sample("rho", b.dist.Beta(0.5, 0.5))
    phi = b.vector("phi", b.dist.Normal(0.0, 100.0), tracts)
    contrasts = phi[data["node1"]] - phi[data["node2"]]
    b.factor("neighbours", -0.5 * b.xp.square(contrasts).sum())
    b.factor("sum_to_zero", b.dist.Normal(0.0, tracts / 1000).log_prob(phi.sum()))
    with b.plate("tracts", tracts):
        theta = b.sample("theta", b.dist.Normal(0.0, 1.0))
        local, spatial = b.xp.sqrt(1 - rho) * theta, b.xp.sqrt(rho / data["scaling"]) * phi
        effect = sigma * (local + spatial)
        b.sample("y", b.dist.Poisson(data["exposure"] * b.xp.exp(beta0 + effect)), obs=data["y"])
    return {"beta0": beta0, "sigma": sigma, "rho": rho, "effect": effect}


def irt_2pl(b: Backend, data: Arrays) -> Arrays:
    """An answer's log odds are the item's slope times the excess of ability over difficulty."""
    names = "sigma_theta", "sigma_a", "sigma_b"
    scales = {name: b.sample(name, b.dist.HalfCauchy(2.0)) for name in names}
    mu_b = b.sample("mu_b", b.dist.Normal(0.0, 5.0))
    people = b.plate("people", data["y"].shape[1], dim=-1)
    items = b.plate("items", data["y"].shape[0], dim=-2)
    with people:
        ability = b.sample("theta", b.dist.Normal(0.0, scales["sigma_theta"]))
    with items:
        slope = b.sample("a", b.dist.LogNormal(0.0, scales["sigma_a"]))
        difficulty = b.sample("b", b.dist.Normal(mu_b, scales["sigma_b"]))
    with people, items:
        b.sample("y", b.dist.Bernoulli(logits=slope * (ability - difficulty)), obs=data["y"])
    return scales | {"mu_b": mu_b, "theta": ability, "a": slope, "b": difficulty}
