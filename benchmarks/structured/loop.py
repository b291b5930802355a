"""A whole fit of a loop-written walk of 2,000 steps, beside 50 steps of SVI."""

import time

import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal

from benchmarks.structured.models import simulated_counts, timed_fit, walk_by_loop


def main() -> None:
    pyro.set_rng_seed(0)
    y = simulated_counts(2000)
    result, _, own = timed_fit(walk_by_loop, y)
    print(f"CVI: {result}, {own:.1f} s")
    for guide in (AutoNormal, AutoDiagonalNormal):
        pyro.clear_param_store()
        with pyro.validation_enabled(False):
            svi = SVI(
                walk_by_loop, guide(walk_by_loop), pyro.optim.Adam({"lr": 0.01}), Trace_ELBO()
            )
            svi.step(y)
            start = time.perf_counter()
            for _ in range(50):
                svi.step(y)
        theirs = time.perf_counter() - start
        print(f"50 steps of SVI with {guide.__name__}: {theirs:.1f} s, ratio {theirs / own:.1f}")
