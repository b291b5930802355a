"""Interleaved rounds, so that a slow spell of the machine falls on every contender alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch

from pyro_cvi import CVI, AutoNatural

Timer = Callable[[], float]  # measures once, and gives the seconds


def seconds(action: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        action()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def medians(timers: Mapping[str, Timer], rounds: int) -> dict[str, float]:
    """After one round that is not counted."""
    found = [[timer() for timer in timers.values()] for _ in range(1 + rounds)][1:]
    return dict(zip(timers, map(statistics.median, zip(*found, strict=True)), strict=True))


def our_timers(
    model: Any, args: tuple[Any, ...], steps: int, rate: float, on_defaults: bool
) -> dict[str, Timer]:
    """A fixed rate keeps every step a whole one, however near the optimum q is."""
    pyro.clear_param_store()
    CVI(model, guide := AutoNatural(model), progress=False).fit(*args)

    def inside_fit() -> float:
        times: list[float] = []

        def noted(_: int) -> float:
            times.append(time.perf_counter())
            return rate

        cvi = CVI(model, guide, step_size=noted, max_steps=steps + 2, progress=False)
        engine = cvi._driver.engine
        # No tolerance stops it, but the engine's arithmetic stays that of the default one.
        engine.settings = replace(engine.settings, tol=0.0)
        cvi.fit(*args)
        return (times[-1] - times[1]) / (len(times) - 2)

    def by_step(stepper: CVI) -> float:
        seconds(lambda: stepper.step(*args), 2)
        return seconds(lambda: stepper.step(*args), steps)

    timers = {
        "a step inside fit": inside_fit,
        "step": partial(by_step, CVI(model, guide, step_size=rate)),
    }
    return timers | (
        {"step, on the defaults": partial(by_step, CVI(model, guide))} if on_defaults else {}
    )


def report(work: str, times: Mapping[str, float], peer: str) -> None:
    for name, own in times.items():
        print(f"{work:22} {name:28} {1000 * own:9.3f} ms {own / times[peer]:7.2f}", flush=True)
