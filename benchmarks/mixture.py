"""A step on a Gaussian mixture with N = 100,000, D = 10 and K = 10, beside scikit-learn's."""

import statistics
import time
import warnings
from collections.abc import Callable

import pyro
import torch
from sklearn.mixture import BayesianGaussianMixture

from examples.gaussian_mixture import model
from pyro_cvi import CVI, AutoNatural

ROUNDS, ITERATIONS = 7, 10


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore")  # neither is meant to converge
    pyro.set_rng_seed(0)
    x = 4 * torch.randn(10, 10)[torch.randint(10, (100_000,))] + torch.randn(100_000, 10)
    guide = AutoNatural(model)
    print(f"CVI's whole first fit: {seconds(lambda: CVI(model, guide).fit(x, 10)):.2f} s")

    def sklearn(iterations: int) -> float:
        options = {
            "weight_concentration_prior_type": "dirichlet_distribution",
            "init_params": "random_from_data",
        }
        peer = BayesianGaussianMixture(
            n_components=10, max_iter=iterations, tol=0, random_state=0, **options
        )
        return seconds(lambda: peer.fit(x.numpy()))

    def fit(steps: int) -> float:
        return seconds(lambda: CVI(model, guide, step_size=1.0, tol=0, max_steps=steps).fit(x, 10))

    stepper = CVI(model, guide)
    contenders = {
        "scikit-learn, an iteration": lambda: (sklearn(1 + ITERATIONS) - sklearn(1)) / ITERATIONS,
        "CVI, a step inside fit": lambda: (fit(1 + ITERATIONS) - fit(1)) / ITERATIONS,
        "CVI.step, which traces again": lambda: statistics.fmean(
            seconds(lambda: stepper.step(x, 10)) for _ in range(ITERATIONS)
        ),
    }
    rounds = [[measure() for measure in contenders.values()] for _ in range(ROUNDS)]
    medians = list(map(statistics.median, zip(*rounds, strict=True)))
    for label, median in zip(contenders, medians, strict=True):
        print(f"{label:30} {median:.3f} s, ratio {median / medians[0]:.2f}")


if __name__ == "__main__":
    main()
