"""Race each program, or the named ones, under tuned SVI and under CVI with the same optimizer."""

import math
import statistics
import sys
from collections.abc import Callable

from pyro.infer import SVI

from benchmarks.swap import mixtures, networks, regressions
from benchmarks.swap.case import Case
from benchmarks.swap.race import Checkpoint, Run, run
from pyro_cvi import CVI

CASES = [*regressions.CASES, *mixtures.CASES, *networks.CASES]
RATES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
SHORTER = (3, 10)  # a run that is this many times shorter decays its rate sooner


def _best_rate(make: Callable[[], Case], steps: int) -> list[Run]:
    """Down the rates until the final loss rises again."""
    runs: list[Run] = []
    for rate in RATES:
        runs.append(run(make, SVI, rate, steps))
        if len(runs) > 1 and runs[-2].final < min(runs[-1].final, math.inf):
            break
    return runs


def tuned(make: Callable[[], Case]) -> tuple[Run, float, Run, Checkpoint]:
    """The run with the lowest final loss, the target, and the run that is there soonest."""
    runs = _best_rate(make, steps := make().steps)
    best = min(runs, key=lambda each: each.final)
    target = best.final + max(0.05, 1e-3 * abs(best.final))
    runs += [run(make, SVI, x * best.rate, steps // n) for n in SHORTER for x in (1, 3)]
    arrivals = [(each, point) for each in runs if (point := each.arrival(target))]
    return best, target, *min(arrivals, key=lambda pair: pair[1].seconds)


def main() -> None:
    ratios = []
    print("| program | SVI's loss | CVI's loss | SVI: steps, time | CVI: steps, time | ratio |")
    for make in (each for each in CASES if each.__name__ in (sys.argv[1:] or [each.__name__])):
        best, target, quickest, theirs = tuned(make)
        own = run(make, CVI, quickest.rate, quickest.steps, 2 * best.checkpoints[-1].seconds)
        ours, difference = own.arrival(target), own.losses() - best.losses()
        noise = difference.std() / len(difference) ** 0.5 if len(difference) > 1 else 0.0
        ratios.append(theirs.seconds / ours.seconds if ours else 0.0)
        times = (f"{x.steps:,}, {x.seconds:.3g} s" if x else "not reached" for x in (theirs, ours))
        print(
            f"| {make.__name__} | {best.final:,.2f} | {own.final:,.2f} ± {noise:.2f} | "
            f"{' | '.join(times)} | {ratios[-1]:.3g} |",
            flush=True,
        )
    print(f"median ratio: {statistics.median(ratios):.3g}")


if __name__ == "__main__":
    main()
