"""Print the table beside GPBoost, or with the argument "scaling", that of the large fits."""

import statistics
import sys
from typing import Any

from benchmarks.common import data_folder, in_fresh_process

ROUNDS = 3


def medians(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Take the runs in turn for a few rounds, and return each one's result with its median time."""
    rounds = [
        [in_fresh_process("benchmarks.mixed.run", **run) for run in runs] for _ in range(ROUNDS)
    ]
    return [
        results[0] | {"seconds": statistics.median(result["seconds"] for result in results)}
        for results in zip(*rounds, strict=True)
    ]


def beside_gpboost() -> None:
    data_folder()
    print(
        "| data | spelling | GPBoost | CVI | ratio | steps | peak memory | coefficients differ by |"
    )
    for data in ("insteval", "verbagg"):
        names = ("GPBoost", "centred", "non-centred")
        peer, *ours = medians([{"contender": name, "data": data} for name in names])
        for name, result in zip(names[1:], ours, strict=True):
            gap = max(abs(a - b) for a, b in zip(result["w"], peer["w"], strict=True))
            print(
                f"| {data} | {name} | {peer['seconds']:.2f} s | {result['seconds']:.2f} s | "
                f"{result['seconds'] / peer['seconds']:.2f} | {result['steps']} | "
                f"{result['peak']:,.0f} MB | {gap:.3f} |",
                flush=True,
            )


def scaling() -> None:
    print("| model | size | structure | steps | time | over the smaller | peak memory |")
    for data, size in (("crossed", 100_000), ("icar", 5_000)):
        sizes = size, 10 * size
        results = medians([{"contender": "centred", "data": data, "size": each} for each in sizes])
        for each, result in zip(sizes, results, strict=True):
            print(
                f"| {data} | {each:,} | {result['structure']} | {result['steps']} | "
                f"{result['seconds']:.1f} s | {result['seconds'] / results[0]['seconds']:.1f} | "
                f"{result['peak']:,.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    scaling() if "scaling" in sys.argv else beside_gpboost()
