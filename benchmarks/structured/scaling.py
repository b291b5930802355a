"""Time and peak memory of a whole fit as the data grows tenfold, each in a fresh process."""

import resource
import statistics

import pyro
import torch

from benchmarks.common import in_fresh_process, load, serve
from benchmarks.structured import models

CENTRES = torch.tensor([1e-2, 30.0, 6000.0])
CASES = {
    "walk by factor": [(10**5, 0), (10**6, 0)],
    "walk by increments": [(10**5, 0), (10**6, 0)],
    "walk of unknown sd": [(10**5, 0), (10**6, 0)],
    "random intercepts": [(10**5, 10**4), (10**6, 10**4), (10**6, 10**5)],
}


def intercept_data(rows: int, groups: int) -> tuple[torch.Tensor, ...]:
    z, group = torch.randn(rows, 3), torch.randint(groups, (rows,))
    logits = z @ torch.tensor([1.0, -0.5, 0.3]) + torch.randn(groups)[group]
    return z, group, torch.bernoulli(logits.sigmoid())


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(case: str, rows: int, groups: int) -> dict[str, float]:
    pyro.set_rng_seed(0)
    imports = _peak()
    if groups:
        z, group, y = intercept_data(rows, groups)
        result, _, time = models.timed_fit(
            models.random_intercepts, CENTRES * (1 + z / 10), group, y, groups
        )
    else:
        model = models.walk_by_increments if "increments" in case else models.walk_by_factor
        sd = None if "unknown" in case else 0.01
        result, _, time = models.timed_fit(model, models.simulated_counts(rows), sd)
    assert result.converged
    return {"steps": result.steps, "time": time, "peak": _peak(), "own": _peak() - imports}


def _compare_units() -> None:
    pyro.set_rng_seed(0)
    z, group, y = intercept_data(10**6, 10**5)
    chances = []
    for x in (z, CENTRES * (1 + z / 10)):
        mean = models.timed_fit(models.random_intercepts, x, group, y, 10**5)[1].median()
        chances.append((x @ mean["w"] + mean["level"][group]).sigmoid())
    print(f"raw less standardized, in probability: {(chances[0] - chances[1]).abs().max():.1e}")


def main() -> None:
    for case, sizes in CASES.items():
        for rows, groups in sizes:
            runs = [
                in_fresh_process(__spec__.name, case=case, rows=rows, groups=groups)
                for _ in range(1 if "unknown" in case else 3)
            ]
            own = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
            print(
                f"{case}, {rows:,} rows, {groups:,} groups: {own['steps']} steps, "
                f"{own['time']:.2f} s, {own['peak']:.0f} MB, {own['own']:.0f} MB beyond imports",
                flush=True,
            )
    _compare_units()
    for name in ("coal", "aircraft"):
        y = torch.tensor(load(name)["y"]).float()
        result, guide, time = models.timed_fit(models.walk_by_increments, y, None)
        print(f"{name}: {result}, {time:.2f} s, sd {guide.marginal('sd').mean:.4f}")


if __name__ == "__main__":
    serve(measure)
