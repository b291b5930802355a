"""A factor model with positive loadings, each with a Gamma posterior."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def covariance(loadings: Tensor) -> Tensor:
    return loadings @ loadings.mT + 0.1 * torch.eye(loadings.shape[-2])


def model(y: Tensor, factors: int) -> None:
    size = y.shape[1]
    loadings = pyro.sample("loadings", dist.Gamma(torch.ones(size, factors), 1.0).to_event(2))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(size), covariance(loadings)), obs=y)


def main() -> None:
    pyro.set_rng_seed(0)
    truth = covariance(dist.Gamma(1.0, 1.0).sample((6, 2)))
    y = dist.MultivariateNormal(torch.zeros(6), truth).sample((300,))

    guide = AutoNatural(model, families={"loadings": dist.Gamma})
    cvi = CVI(model, guide, num_samples=20, tol=0.05)
    print(cvi.explain(y, 2), cvi.fit(y, 2), sep="\n\n")
    fitted = covariance(guide.marginal("loadings").mean)
    print(f"relative error of the covariance: {(fitted - truth).norm() / truth.norm():.2f}")


if __name__ == "__main__":
    main()
