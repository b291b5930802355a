"""Each contender in fresh processes, so that analysis and compilation count."""

import itertools
import statistics
from typing import Any

from benchmarks.common import in_fresh_process, load

# What --tune last found.
TUNED = {
    "a1a": {
        "numpyro": {"rate": 0.1, "decay": 0.01, "steps": 625, "particles": 64},
        "pyro": {"rate": 0.1, "decay": 0.01, "steps": 625, "particles": 64},
    },
    "a7a": {"numpyro": {"rate": 0.03, "decay": 0.01, "steps": 5100, "particles": 16}},
}


def race(name: str, device: str, tune: bool = False, repeats: int = 5) -> None:
    def run(contender: str, **settings: Any) -> Any:
        return in_fresh_process(f"benchmarks.logistic.{contender}_contender", name=name, **settings)

    load(name)
    peers = {peer: run(peer) for peer in TUNED[name]} if tune else TUNED[name]
    enough = next(steps for steps in itertools.count(4) if run("cvi", max_steps=steps)["gap"] < 1)
    rows: dict[str, tuple[str, Any]] = {
        "CVI, to 1 nat": ("cvi", {"max_steps": enough, "device": device}),
        "CVI, whole fit": ("cvi", {"device": device}),
    }
    rows |= {peer: (peer, settings) for peer, settings in peers.items()}
    # Interleaved, so that a slow spell of the machine falls on all alike.
    rounds = [{label: run(x, **own) for label, (x, own) in rows.items()} for _ in range(repeats)]
    medians = {}
    for label, (_, settings) in rows.items():
        seconds, last = [each[label]["seconds"] for each in rounds], rounds[-1][label]
        medians[label] = statistics.median(seconds)
        print(
            f"{name} {label:15} {medians[label]:7.3f} s ({min(seconds):.3f} to {max(seconds):.3f}),"
            f" {last['steps']} steps, {last['gap']:.2f} nat short  {settings}"
        )
    for label, peer in itertools.product(("CVI, to 1 nat", "CVI, whole fit"), peers):
        print(f"{name}: {label}: {medians[peer] / medians[label]:.0f} times faster than {peer}")
