"""Time and peak memory of a whole fit as the data grows tenfold, each in a fresh process."""

import contextlib
import statistics
from collections.abc import Callable
from typing import Any

import torch

from benchmarks.common import in_fresh_process, serve
from benchmarks.papers.protocol import logistic
from benchmarks.speed import large
from benchmarks.speed.memory import seconds_and_bytes
from benchmarks.structured import models
from benchmarks.structured.scaling import intercept_data
from pyro_cvi import CVI, AutoNatural

# From a size to a model and its arguments.
CASES: dict[str, Callable[[int], tuple[Any, ...]]] = {
    "rows": lambda rows: (logistic, *large.data("independent", rows)),
    "groups, of 10 rows": lambda rows: (
        models.random_intercepts,
        *intercept_data(rows, rows // 10),
        rows // 10,
    ),
    "time steps": lambda rows: (models.walk_by_factor, models.simulated_counts(rows), 0.01),
}


def measure(case: str, rows: int, device: str) -> tuple[float, float]:
    def prepared(size: int) -> Callable[[], object]:
        torch.manual_seed(0)
        model, *args = (x.to(device) if torch.is_tensor(x) else x for x in CASES[case](size))
        return lambda: CVI(model, AutoNatural(model), progress=False).fit(*args)

    with torch.device(device) if device != "cpu" else contextlib.nullcontext():
        prepared(5000)()  # so that the smaller size is not flattered by loading code
        return seconds_and_bytes(prepared(rows), device)


def main(device: str) -> None:
    for case in CASES:
        rounds = [
            [in_fresh_process(__name__, case=case, rows=x, device=device) for x in (10**5, 10**6)]
            for _ in range(3)
        ]
        (time, memory), (later, more) = (
            map(statistics.median, zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)
        )
        print(
            f"{case}: {time:.2f} to {later:.2f} s, {later / time:.1f} times; "
            f"{memory / 1e6:.0f} to {more / 1e6:.0f} MB, {more / memory:.1f} times",
            flush=True,
        )


if __name__ == "__main__":
    serve(measure)
