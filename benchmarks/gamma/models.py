"""The gamma factor model and Poisson-gamma factorization of Khan and Lin (2017)."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.common import load

Problem = tuple[Callable[[], None], dict[str, dist.Gamma]]


def _priors(**sites: tuple[float, float, tuple[int, int]]) -> dict[str, dist.Gamma]:
    return {
        name: dist.Gamma(alpha, beta).expand(shape) for name, (alpha, beta, shape) in sites.items()
    }


def gamma_factors() -> Problem:
    """Simulated, with D = K = 40 and σ² = 0.1 as in the paper, whose data is not public."""
    torch.manual_seed(0)
    priors = _priors(loadings=(1.0, 1.0, (40, 40)))

    def likelihood(loadings: Tensor) -> dist.MultivariateNormal:
        return dist.MultivariateNormal(torch.zeros(40), loadings @ loadings.T + 0.1 * torch.eye(40))

    y = likelihood(priors["loadings"].sample()).sample((2000,))

    def model() -> None:
        loadings = pyro.sample("loadings", priors["loadings"].to_event(2))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", likelihood(loadings), obs=y)

    return model, priors


def poisson_gamma() -> Problem:
    """Of the pixel intensities of 5,000 MNIST images, with K = 100."""
    counts = torch.tensor(load("mnist5k")["x"], dtype=torch.float32)
    priors = _priors(codes=(0.1, 0.1, (len(counts), 100)), parts=(0.1, 0.3, (100, 784)))

    def model() -> None:
        codes, parts = (pyro.sample(name, prior.to_event(2)) for name, prior in priors.items())
        pyro.sample("counts", dist.Poisson(codes @ parts).to_event(2), obs=counts)

    return model, priors


PROBLEMS = {"factors": gamma_factors, "mnist": poisson_gamma}
