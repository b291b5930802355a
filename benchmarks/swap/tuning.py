"""The search for SVI's best settings on each program, and what it found."""

from collections.abc import Callable

from pyro.infer import SVI

from benchmarks.swap.case import Case
from benchmarks.swap.race import Run, run

# The first rate that gives the lowest final loss; and the rate and steps that are near it soonest.
Settings = tuple[float, tuple[float, int]]

TUNED: dict[str, Settings] = {
    "coin": (0.3, (0.3, 300)),
    "linear_module": (0.03, (0.09, 1000)),
    "linear_by_hand": (0.1, (0.1, 1000)),
    "logistic": (0.01, (0.03, 1000)),
    "logistic_in_batches": (0.03, (0.09, 600)),
    "logistic_map": (0.03, (0.3, 3000)),
    "eight_schools": (0.03, (0.09, 1000)),
    "partial_pooling": (0.03, (0.03, 3000)),
    "sparse_regression": (0.1, (0.1, 3000)),
    "local_level": (0.03, (0.03, 3000)),
    "gaussian_mixture": (0.1, (0.3, 3000)),
    "poisson_mixture": (0.3, (0.3, 3000)),
    "hidden_markov": (0.3, (0.9, 133)),
    "topics": (0.1, (0.3, 333)),
    "sparse_gamma": (0.3, (0.3, 3000)),
    "matrix_factorization": (0.03, (0.03, 1000)),
    "autoencoder": (0.003, (0.003, 3000)),
    "autoencoder_with_global": (0.003, (0.003, 3000)),
    "neural_network": (0.03, (0.03, 3000)),
    "sparse_gp": (0.1, (0.3, 1000)),
    "full_gp": (0.3, (0.3, 3000)),
    "item_response": (0.03, (0.09, 333)),
    "python_branch": (0.03, (0.03, 1000)),
    "wavelet_walk": (0.3, (0.3, 1000)),
    "many_length_scales": (0.3, (0.9, 333)),
    "change_point": (0.01, (0.1, 1000)),
    "category_counts": (0.3, (0.3, 333)),
}
_RATES = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
_SHORTER = (3, 10)  # a shorter run decays its rate sooner


def near(loss: float) -> float:
    return loss + max(0.05, 1e-3 * abs(loss))


def tune(make: Callable[[], Case]) -> Settings:
    steps = make().steps
    runs: list[Run] = []
    for rate in _RATES:  # down the rates, until the final loss rises again
        runs.append(run(make, SVI, rate, steps))
        if len(runs) > 1 and runs[-2].final < runs[-1].final:
            break
    best = min(runs, key=lambda each: each.final)
    runs += [run(make, SVI, x * best.rate, steps // n) for n in _SHORTER for x in (1, 3)]
    times = [
        (point.seconds, x.rate, x.steps) for x in runs if (point := x.arrival(near(best.final)))
    ]
    print(f"{make.__name__}: {(found := (best.rate, min(times)[1:]))}")
    return found
