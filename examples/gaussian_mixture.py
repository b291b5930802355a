"""A Gaussian mixture with a Normal-Wishart prior, on scikit-learn's iris data."""

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, components: int) -> None:
    dimensions = x.shape[1]
    weights = pyro.sample("weights", dist.Dirichlet(x.new_ones(components)))
    with pyro.plate("components", components):
        scale = x.new_full((dimensions,), 4.0).diag()
        precision = pyro.sample("precision", dist.Wishart(x.new_tensor(dimensions + 1), scale))
        mean = pyro.sample(
            "mean",
            dist.MultivariateNormal(x.new_zeros(dimensions), precision_matrix=0.01 * precision),
        )
    with pyro.plate("rows", len(x)):
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("x", dist.MultivariateNormal(mean[z], precision_matrix=precision[z]), obs=x)


def main() -> None:
    pyro.set_rng_seed(0)
    measurements, species = load_iris(return_X_y=True)
    x = torch.tensor(measurements, dtype=torch.float32)
    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    print(cvi.explain(x, 3), cvi.fit(x, 3), sep="\n\n")
    print("component means:", guide.marginal("mean").mean, sep="\n")
    agreement = adjusted_rand_score(species, guide.marginal("z").probs.argmax(-1))
    print(f"agreement with the species (adjusted Rand index): {agreement:.2f}")


if __name__ == "__main__":
    main()
