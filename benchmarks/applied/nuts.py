"""One chain of NumPyro's NUTS, run until it has enough effective draws, in a process of its own."""

import math
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_uniform, init_to_value
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn

from benchmarks.applied.backend import Arrays
from benchmarks.applied.models import MODELS
from benchmarks.applied.numpyro_backend import NUMPYRO
from benchmarks.applied.records import load_data, worst_errors
from benchmarks.common import serve

WARM_UP = 500
CHUNK = 50
TARGET_ESS = 400
CAP_SECONDS = 120.0
LARGEST_DENSE = 10

# The ESS is computed again once the chain has grown by this factor.
GROWTH = 1.05

# From a random start these chains miss the reference's mode, or spend their warm-up reaching it.
STARTS = {
    "hmm_example": {"mu": [3.0, 10.0]},
    "hmm_drive_0": {"phi": [0.7, 3.0], "lam": [0.7, 3.0]},
    "lotka_volterra": {"theta": [0.5, 0.03, 0.8, 0.03], "start": [30.0, 5.0], "sigma": [0.4] * 2},
    "uk_drivers": {
        "sigma": [0.01, 0.02, 0.06],
        "beta": [0.0] * 2,
        "level": [7.4] * 192,
        "season": [0.0] * 192,
    },
}


def start_of(name: str) -> Any:
    """Start where ``STARTS`` says, or else at NumPyro's default, which suits vague priors."""
    if name in STARTS:
        return init_to_value(values={site: np.array(x) for site, x in STARTS[name].items()})
    return init_to_uniform


def dimension(model: Any) -> int:
    """Count the unconstrained coordinates from shapes alone, which compiles nothing."""

    def unconstrained() -> list[jax.Array]:
        return [
            numpyro.distributions.biject_to(site["fn"].support).inv(site["value"])
            for site in handlers.trace(handlers.seed(model, 0)).get_trace().values()
            if site["type"] == "sample" and not site["is_observed"]
        ]

    return sum(math.prod(value.shape) for value in jax.eval_shape(unconstrained))


def least_ess(draws: Arrays) -> float:
    """Return the least ESS of any element, with the chain split in two so that drift counts."""
    columns = np.concatenate([x.reshape(len(x), -1) for x in draws.values()], 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = effective_sample_size(columns.reshape(2, -1, columns.shape[1]))
    # The estimate is negative for strongly antithetic draws, and NaN for a chain that is stuck.
    return float(np.where(sizes < 0, np.inf, np.nan_to_num(sizes)).min())


def sample(name: str, target_accept: float, target_ess: float) -> tuple[Arrays, dict[str, Any]]:
    """Return the draws of the model's quantities, and a report of the run.

    One compiled function takes all the steps, those of the warm-up too. The clock covers that and
    the initialization, with their compilation. It stops for the quantities and their ESS.
    """
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    model = partial(MODELS[name], NUMPYRO, load_data(name, lambda x: jnp.asarray(np.array(x))))
    is_dense = dimension(model) <= LARGEST_DENSE
    kernel = NUTS(
        model, target_accept_prob=target_accept, dense_mass=is_dense, init_strategy=start_of(name)
    )

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Arrays, jax.Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def quantities_at(point: Arrays) -> Arrays:
        return handlers.substitute(model, constrain_fn(model, (), {}, point))()

    initialize = jax.jit(lambda key: kernel.init(key, WARM_UP, model_args=(), model_kwargs={}))
    quantities = jax.jit(jax.vmap(quantities_at))

    start = time.process_time()
    state = initialize(jax.random.key(0))
    advance = jax.jit(partial(jax.lax.scan, step, length=CHUNK)).lower(state).compile()
    compiling = time.process_time() - start
    for _ in range(WARM_UP // CHUNK):
        state, _ = jax.block_until_ready(advance(state))
    seconds = time.process_time() - start

    chunks, divergences, next_check = [], 0, 2
    while True:
        start = time.process_time()
        state, (points, diverging) = jax.block_until_ready(advance(state))
        seconds += time.process_time() - start
        chunks.append(jax.device_get(quantities(points)))
        divergences += int(np.sum(np.asarray(diverging)))
        if len(chunks) < next_check and seconds < CAP_SECONDS:
            continue
        next_check = len(chunks) * GROWTH
        draws = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
        ess = least_ess(draws)
        if ess >= target_ess or seconds >= CAP_SECONDS:
            return draws, {
                "seconds": seconds,
                "compiling": compiling,
                "ess": ess,
                "capped": ess < target_ess,
                "draws": CHUNK * len(chunks),
                "divergent": divergences / (CHUNK * len(chunks)),
                "target_accept": target_accept,
            }


def run(
    name: str, target_accept: float, target_ess: float = TARGET_ESS, keep: str | None = None
) -> dict[str, Any]:
    """Report a run and its errors, with the draws of the quantity that ``keep`` names, if any."""
    draws, report = sample(name, target_accept, target_ess)
    kept = {"kept": draws[keep].tolist()} if keep else {}
    return report | {"errors": worst_errors(name, draws)} | kept


if __name__ == "__main__":
    serve(run)
