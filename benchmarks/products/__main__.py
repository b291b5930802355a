"""Print a table of the race on some models, or with ``scaling`` that of large matrices."""

import argparse
import statistics

import pyro
import torch

from benchmarks import products
from benchmarks.products import scaling
from benchmarks.products.models import MODELS
from benchmarks.products.race import race, tuned_svi


def main() -> None:
    parser = argparse.ArgumentParser(description=products.__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS), help="or 'scaling'")
    parser.add_argument("--seed", type=int, default=1, help="of the data and of the fits")
    options = parser.parse_args()
    if options.models == ["scaling"]:
        scaling.main()
        return
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    print("| model | SVI's rate | its last loss | step | calls | sooner | our last loss |")
    print("|---|---|---|---|---|---|---|")
    speedups = []
    for name in options.models:
        pyro.set_rng_seed(options.seed)
        model = MODELS[name]()
        rate, target = tuned_svi(model, options.seed)
        result = race(model, rate, target, options.seed)
        speedups.append(result.sooner)
        print(
            f"| {name} | {rate} | {target:,.0f} | {result.step_cost:.1f} | {result.calls}",
            f"| {result.sooner:.0f} | {result.last_loss - target:+,.0f} |",
            flush=True,
        )
    print(f"| median | | | | | {statistics.median(speedups):.0f} | |")


if __name__ == "__main__":
    main()
