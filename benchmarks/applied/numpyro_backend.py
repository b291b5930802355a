"""The backend under which a model is a NumPyro program, with every loop under ``lax.scan``."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logit

from benchmarks.applied.backend import Backend, Distribution


def window_sums(x: Array, width: int) -> Array:
    return lax.reduce_window(x, 0.0, lax.add, (width,), (1,), "VALID")


def scan(step: Callable[[Array, Array], Array], start: Array, inputs: Array | range) -> Array:
    def advance(state: Array, value: Array) -> tuple[Array, Array]:
        state = step(state, value)
        return state, state

    _, states = lax.scan(advance, start, jnp.asarray(inputs))
    return jnp.concatenate([start[None], states])


def forward_algorithm(transition: Array, emission: Callable[[Any], Distribution], y: Array) -> None:
    """Sum the states out with rescaled probabilities, which keeps logarithms out of the loop."""
    log_likelihoods = emission(slice(None)).log_prob(y[:, None])
    peaks = lax.stop_gradient(log_likelihoods.max(-1, keepdims=True))

    def advance(predicted: Array, likelihood: Array) -> tuple[Array, Array]:
        joint = predicted * likelihood
        evidence = joint.sum()
        return (joint[:, None] * transition).sum(0) / evidence, evidence

    uniform = jnp.ones(len(transition)) / len(transition)
    _, evidences = lax.scan(advance, uniform, jnp.exp(log_likelihoods - peaks))
    numpyro.factor("y", jnp.log(evidences).sum() + peaks.sum())


NUMPYRO = Backend(
    sample=numpyro.sample,
    plate=numpyro.plate,
    factor=numpyro.factor,
    deterministic=numpyro.deterministic,
    dist=dist,
    xp=jnp,
    logit=logit,
    rsqrt=lax.rsqrt,
    window_sums=window_sums,
    scan=scan,
    enumerated_chain=forward_algorithm,
    collapsed_chain=forward_algorithm,
)
