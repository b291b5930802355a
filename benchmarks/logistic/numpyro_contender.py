"""NumPyro's SVI, compiled as one program. Compilation is timed, as CVI's analysis is."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoMultivariateNormal

from benchmarks.common import serve
from benchmarks.logistic.problem import PRECISIONS, data, gap
from benchmarks.logistic.tuning import tune


def model(x: jax.Array, y: jax.Array, precision: float) -> None:
    w = numpyro.sample("w", dist.Normal(jnp.zeros(x.shape[1]), precision**-0.5).to_event(1))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)


# With svi.init inside, since run eagerly it alone takes longer than all of this.
@functools.partial(jax.jit, static_argnames="particles")
def fit(
    x: jax.Array, y: jax.Array, prior: float, rate: float, decay: float, steps: int, particles: int
) -> Any:
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_mean)
    optimizer = numpyro.optim.Adam(lambda step: rate * decay ** (step / steps))
    svi = SVI(model, guide, optimizer, Trace_ELBO(particles))
    state = svi.init(jax.random.PRNGKey(0), x, y, prior)
    state = jax.lax.fori_loop(0, steps, lambda _, now: svi.update(now, x, y, prior)[0], state)
    q = guide.get_posterior(svi.get_params(state))
    return q.loc, q.scale_tril


def run(name: str, **settings: Any) -> dict[str, Any]:
    arrays = data(name)
    x, y = map(jnp.asarray, arrays)
    start = time.perf_counter()
    q = jax.block_until_ready(fit(x, y, PRECISIONS[name], **settings))
    return {"seconds": time.perf_counter() - start, "gap": gap(name, *arrays, *q), **settings}


if __name__ == "__main__":
    serve(lambda name, **own: run(name, **own) if own else tune(functools.partial(run, name)))
