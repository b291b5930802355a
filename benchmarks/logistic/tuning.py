"""Find the quickest settings with which an SVI comes within 1 nat."""

import itertools
import math
from collections.abc import Callable
from typing import Any

PARTICLES = (64, 16, 256, 4)
RATES = (0.03, 0.1, 0.01, 0.3)  # Adam's first rate
DECAYS = (0.01, 0.1, 0.001)  # its last, as a fraction of that
FIRST_STEPS, FEWER = 6000, 0.85


def tune(run: Callable[..., dict[str, Any]]) -> dict[str, Any]:
    """Each setting gets the steps that would just beat the best so far, and fewer if it does."""
    best: dict[str, Any] = {"seconds": math.inf}
    for particles in PARTICLES:
        timed = [run(rate=0.01, decay=0.1, steps=100, particles=particles) for _ in range(2)]
        seconds_per_step = timed[-1]["seconds"] / 100  # the first may have compiled
        for rate, decay in itertools.product(RATES, DECAYS):
            steps = int(min(FIRST_STEPS, FEWER * best["seconds"] / seconds_per_step))
            while (result := run(rate=rate, decay=decay, steps=steps, particles=particles))[
                "gap"
            ] < 1:
                best = {**result, "seconds": steps * seconds_per_step}
                steps = int(FEWER * steps)
    return {key: best[key] for key in ("rate", "decay", "steps", "particles")}
