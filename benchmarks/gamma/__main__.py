import argparse
import math
import time

import pyro

from benchmarks import gamma
from benchmarks.gamma.models import PROBLEMS, Problem
from benchmarks.gamma.svi import run_svi
from pyro_cvi import CVI, AutoNatural

# SVI's steps in each tuning run and in the final one, and the first rates that it tries.
BUDGETS = {"factors": (3000, 3000, (0.03, 0.06, 0.1, 0.2)), "mnist": (200, 1500, (0.3, 0.6, 1.0))}


def race(problem: Problem, target: float, patience: float) -> tuple[int, float, float]:
    """CVI's steps, seconds and loss when it reaches the target or runs out of time."""
    model = problem[0]
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    start = time.perf_counter()
    guide = AutoNatural(model)
    cvi, steps, seconds = CVI(model, guide), 0, 0.0
    while True:
        loss, steps = cvi.step(), steps + 1
        seconds += time.perf_counter() - start
        if loss < target or seconds > patience:  # judged on more draws, with the clock stopped
            loss = CVI(model, guide, num_samples=50).evaluate_loss()
            if loss < target or seconds > patience:
                return steps, seconds, loss
        start = time.perf_counter()


def main() -> None:
    parser = argparse.ArgumentParser(description=gamma.__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    for name in parser.parse_args().problems:
        problem, (short, long, rates) = PROBLEMS[name](), BUDGETS[name]
        trials = [run_svi(problem, rate, short) for rate in rates]
        best = min(
            trials, key=lambda trial: trial["loss"] if math.isfinite(trial["loss"]) else math.inf
        )
        best = best if short == long else run_svi(problem, best["rate"], long)
        print(name, "tuning:", {trial["rate"]: round(trial["loss"]) for trial in trials})
        print(
            f"  SVI at rate {best['rate']}: {best['loss']:.0f}",
            f"after {long} steps, {best['seconds']:.1f} s",
        )
        steps, seconds, loss = race(problem, best["loss"], 2 * best["seconds"])
        verdict = (
            f"{best['seconds'] / seconds:.1f} times sooner"
            if loss < best["loss"]
            else "not reached"
        )
        print(f"  CVI: {loss:.0f} after {steps} steps, {seconds:.1f} s: {verdict}", flush=True)


if __name__ == "__main__":
    main()
