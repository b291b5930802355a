"""NumPyro's SVI in compiled loops. Compilation is timed, as CVI's analysis is."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoMultivariateNormal

from benchmarks.common import serve
from benchmarks.logistic.problem import PRIOR_PRECISION, data, gap

CHECKS = 40


def model(x: jax.Array, y: jax.Array) -> None:
    w = numpyro.sample("w", dist.Normal(jnp.zeros(x.shape[1]), PRIOR_PRECISION**-0.5).to_event(1))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)


def run(rate: float, decay: float, particles: int, steps: int) -> dict[str, Any]:
    arrays = data()
    x, y = map(jnp.asarray, arrays)
    start = time.perf_counter()
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_mean)
    optimizer = numpyro.optim.Adam(lambda step: rate * decay ** (step / steps))
    svi = SVI(model, guide, optimizer, Trace_ELBO(particles))
    state = svi.init(jax.random.PRNGKey(0), x, y)

    def several_steps(state: Any) -> Any:
        return jax.lax.scan(lambda now, _: svi.update(now, x, y), state, length=steps // CHECKS)[0]

    advance = jax.jit(several_steps).lower(state).compile()
    seconds = setup = time.perf_counter() - start
    for check in range(1, CHECKS + 1):  # noqa: B007
        start = time.perf_counter()
        state = jax.block_until_ready(advance(state))
        seconds += time.perf_counter() - start
        q = guide.get_posterior(svi.get_params(state))
        remaining = gap(*arrays, q.loc, q.scale_tril)
        if remaining < 1:
            break
    taken = check * (steps // CHECKS)
    return {"seconds": seconds, "steps": taken, "gap": remaining, "setup": setup}


if __name__ == "__main__":
    serve(run)
