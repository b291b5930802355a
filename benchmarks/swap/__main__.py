"""Race each program, or the named ones, under tuned SVI and under CVI with the same optimizer."""

import statistics
import sys
from collections.abc import Callable

from pyro.infer import SVI

from benchmarks.swap import awkward, mixtures, networks, regressions
from benchmarks.swap.case import Case
from benchmarks.swap.race import Checkpoint, run, unchanged_loop
from benchmarks.swap.tuning import TUNED, near, tune
from pyro_cvi import CVI

CASES = [*regressions.CASES, *mixtures.CASES, *networks.CASES, *awkward.CASES]
_PATIENCE = 1.3  # CVI's time, over that of SVI's whole run
_LOOP_STEPS = 300  # the shortest loop whose time CVI undertakes to match


def _cells(theirs: Checkpoint | None, ours: Checkpoint | None) -> tuple[str, float]:
    ratio = theirs.seconds / ours.seconds if theirs and ours else 0.0
    times = (f"{x.seconds:.3g} s ({x.steps:,})" if x else "not reached" for x in (theirs, ours))
    return f"{' | '.join(times)} | {ratio:.3g}", ratio


def race(make: Callable[[], Case]) -> tuple[float, float, float]:
    """Print the program's row, and return its two speed-ups and its unchanged loop's ratio."""
    name, steps = make.__name__, make().steps
    rate, quick = tune(make) if "--tune" in sys.argv else TUNED[name]
    for kind in (SVI, CVI):
        run(make, kind, rate, 2)  # so that neither pays for an import
    best = run(make, SVI, rate, steps)
    limit = _PATIENCE * best.checkpoints[-1].seconds
    own = run(make, CVI, rate, steps, limit)
    difference = own.losses() - best.losses()
    noise = float(difference.std()) / len(difference) ** 0.5 if len(difference) > 1 else 0.0
    target = best.final + max(0.01, 2 * noise)
    exact, first = _cells(best.arrival(target), own.arrival(target))
    same, target = quick == (rate, steps), max(target, near(best.final))
    theirs = [x.arrival(target) for x in [best, *([] if same else [run(make, SVI, *quick)])]]
    ours = [x.arrival(target) for x in [own, *([] if same else [run(make, CVI, *quick, limit)])]]
    soonest = (min(filter(None, x), key=lambda y: y.seconds, default=None) for x in (theirs, ours))
    close, second = _cells(*soonest)
    losses = f"{best.final:,.2f} | {own.final - best.final:+,.2f} ± {noise:.2f}"
    loop = unchanged_loop(make, rate, _LOOP_STEPS)
    print(f"| {name} | {losses} | {exact} | {close} | {loop:.2f} |", flush=True)
    return first, second, loop


def main() -> None:
    named = [make for make in CASES if make.__name__ in sys.argv]
    print(
        "program, SVI's final loss, CVI's less that; SVI, CVI, ratio to it; the same to near it;",
        "CVI's time for an unchanged loop over SVI's",
    )
    ratios = [race(make) for make in named or CASES]
    print("median ratios:", *(f"{statistics.median(x):.3g}" for x in zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
