import argparse
import itertools
import statistics
from typing import Any

from benchmarks import logistic
from benchmarks.common import in_fresh_process, load

# What --tune last found.
TUNED = {
    "numpyro": {"rate": 0.1, "decay": 0.01, "steps": 625, "particles": 64},
    "pyro": {"rate": 0.1, "decay": 0.01, "steps": 625, "particles": 64},
}


def run(contender: str, **settings: Any) -> Any:
    return in_fresh_process(f"benchmarks.logistic.{contender}_contender", **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=logistic.__doc__)
    parser.add_argument("--tune", action="store_true", help="search the peers' settings again")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    load("a1a")
    peers = {name: run(name) for name in TUNED} if options.tune else TUNED
    enough = next(steps for steps in itertools.count(1) if run("cvi", max_steps=steps)["gap"] < 1)
    rows = {"CVI, to 1 nat": ("cvi", {"max_steps": enough}), "CVI, whole fit": ("cvi", {})}
    rows |= {name: (name, settings) for name, settings in peers.items()}
    # Interleaved, so that a slow spell of the machine falls on all alike.
    rounds = [
        {label: run(name, **settings) for label, (name, settings) in rows.items()}
        for _ in range(options.repeats)
    ]
    medians = {}
    for label, (_, settings) in rows.items():
        seconds, last = [each[label]["seconds"] for each in rounds], rounds[-1][label]
        medians[label] = statistics.median(seconds)
        print(
            f"{label:15} {medians[label]:7.3f} s ({min(seconds):.3f} to {max(seconds):.3f}), "
            f"{last['steps']} steps, {last['gap']:.2f} nat short  {settings}"
        )
    best = min(medians[name] for name in peers)
    for label in ("CVI, to 1 nat", "CVI, whole fit"):
        print(f"{label}: {best / medians[label]:.0f} times faster than the best peer")


if __name__ == "__main__":
    main()
