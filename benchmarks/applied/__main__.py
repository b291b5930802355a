"""Print the errors and the CPU seconds of fit and refine, beside those of NumPyro's NUTS.

An error is the worst over a model's quantities and the seeds: of a mean, in reference sds, and of
an sd, relative to the reference's. A time is the median over the seeds. A seed is flagged if the
refined posterior's diagnosis says that it is not reliable.
"""

import argparse
import subprocess
from collections.abc import Callable
from typing import Any

from benchmarks.applied import table
from benchmarks.applied.contenders import by_cvi, by_nuts
from benchmarks.applied.models import MODELS
from benchmarks.common import data_folder


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.applied", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"the default is all of: {', '.join(MODELS)}")
    parser.add_argument("--float32", action="store_true", help="run CVI in single precision")
    parser.add_argument("--no-nuts", dest="nuts", action="store_false", help="run CVI alone")
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="the default is 3")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in MODELS]:
        parser.error(f"unknown problem {', '.join(unknown)}: choose from {', '.join(MODELS)}")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    return options


def attempt(contender: Callable[..., dict[str, Any]], **arguments: Any) -> dict[str, Any] | None:
    """Return None if the contender fails. Its own process has printed why, and the rest go on."""
    try:
        return contender(**arguments)
    except subprocess.CalledProcessError:
        return None


def measure(name: str, options: argparse.Namespace) -> table.Row:
    attempts = [
        attempt(by_cvi, name=name, seed=seed, float32=options.float32)
        for seed in range(options.seeds)
    ]
    runs = [run for run in attempts if run]
    nuts = attempt(by_nuts, name=name) if options.nuts else None
    return table.Row(name, runs, len(attempts) - len(runs), nuts)


def main() -> None:
    options = parse_options()
    data_folder()
    print(table.header(options.nuts), flush=True)
    rows = []
    for name in options.names or MODELS:
        rows.append(measure(name, options))
        print(table.line(rows[-1], options.nuts), flush=True)
    print(f"\n{table.totals(rows)}")
    if any(row.failures or (options.nuts and not row.nuts) for row in rows):
        raise SystemExit("Some runs failed: their errors are above.")


if __name__ == "__main__":
    main()
