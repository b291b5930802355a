"""Normal observations of Normal group effects, whose scales are learned."""

from benchmarks.applied.backend import Arrays, Backend


def eight_schools(b: Backend, data: Arrays) -> Arrays:
    """Each school's effect is the common mean plus ``tau`` times a standard Normal."""
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    tau = b.sample("tau", b.dist.HalfCauchy(5.0))
    z = b.vector("z", b.dist.Normal(0.0, 1.0), len(data["y"]))
    theta = b.deterministic("theta", mu + tau * z)
    b.observe("y_rows", b.dist.Normal(theta, data["sigma"]), data["y"])
    return {"mu": mu, "tau": tau, "theta": theta}


def eight_schools_centered(b: Backend, data: Arrays) -> Arrays:
    """Each school's effect is itself a site, and is squeezed as ``tau`` nears zero."""
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    tau = b.sample("tau", b.dist.HalfCauchy(5.0))
    with b.plate("schools", len(data["y"])):
        theta = b.sample("theta", b.dist.Normal(mu, tau))
        b.sample("y", b.dist.Normal(theta, data["sigma"]), obs=data["y"])
    return {"mu": mu, "tau": tau, "theta": theta}


def radon_mn(b: Backend, data: Arrays, is_centred: bool) -> Arrays:
    """Log radon is linear in the floor, and both coefficients vary by county."""
    values = {name: b.sample(name, b.dist.Normal(0.0, 10.0)) for name in ("mu_alpha", "mu_beta")}
    for name in ("sigma_alpha", "sigma_beta", "sigma_y"):
        values[name] = b.sample(name, b.dist.HalfNormal(1.0))
    with b.plate("counties", data["counties"]):
        for name in ("alpha", "beta"):
            centre, spread = values[f"mu_{name}"], values[f"sigma_{name}"]
            if is_centred:
                values[name] = b.sample(name, b.dist.Normal(centre, spread))
            else:
                values[name] = centre + spread * b.sample(f"{name}_z", b.dist.Normal(0.0, 1.0))
    intercept, slope = values["alpha"][data["county"]], values["beta"][data["county"]]
    likelihood = b.dist.Normal(intercept + slope * data["floor"], values["sigma_y"])
    b.observe("homes", likelihood, data["y"])
    return values


def radon_mn_centered(b: Backend, data: Arrays) -> Arrays:
    return radon_mn(b, data, is_centred=True)


def radon_mn_noncentered(b: Backend, data: Arrays) -> Arrays:
    return radon_mn(b, data, is_centred=False)


def radon_all(b: Backend, data: Arrays) -> Arrays:
    """Over the whole survey, only the intercept varies by county, and two slopes are shared."""
    values = {"mu_alpha": b.sample("mu_alpha", b.dist.Normal(0.0, 10.0))}
    values["beta"] = b.vector("beta", b.dist.Normal(0.0, 10.0), 2)
    for name in ("sigma_alpha", "sigma_y"):
        values[name] = b.sample(name, b.dist.HalfNormal(1.0))
    with b.plate("counties", data["counties"]):
        alpha = b.sample("alpha", b.dist.Normal(values["mu_alpha"], values["sigma_alpha"]))
    expected = alpha[data["county"]] + data["x"] @ values["beta"]
    b.observe("homes", b.dist.Normal(expected, values["sigma_y"]), data["y"])
    return values | {"alpha": alpha}
