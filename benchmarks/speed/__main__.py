import argparse
import warnings

import pyro

from benchmarks import speed
from benchmarks.logistic.race import race
from benchmarks.speed import imports, large, minibatches, ranks, scaling, steps

PARTS = {
    "a7a": steps.a7a,
    "usps35": steps.usps35,
    "mixture": steps.mixture,
    "tiny": steps.tiny,
    "minibatches": minibatches.main,
    "numpyro": lambda device: [race(name, device, repeats=3) for name in ("a1a", "a7a")],
    "large": large.main,
    "scaling": scaling.main,
    "import": imports.main,
    "ranks": ranks.main,
    "compile": steps.compiled,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=speed.__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", default="cpu", help="for torch's side of each comparison")
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"{unknown[0]!r} is no part")
    warnings.filterwarnings("ignore", "CVI did not converge|Sparse")
    for name in options.parts or PARTS:
        pyro.set_rng_seed(0)
        PARTS[name](options.device)


if __name__ == "__main__":
    main()
