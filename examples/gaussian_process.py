"""GP classification with a learned kernel. The test points are unobserved entries of f."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, y: Tensor) -> None:
    variance = pyro.param("variance", torch.tensor(1.0), constraint=constraints.positive)
    length = pyro.param("length", torch.tensor(1.0), constraint=constraints.positive)
    distances = (x[:, None] - x).square().sum(-1)
    covariance = variance * ((-distances / (2 * length**2)).exp() + 1e-4 * torch.eye(len(x)))
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(len(x)), covariance))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=f[: len(y)]), obs=y)


def main() -> None:
    pyro.set_rng_seed(0)
    x = torch.randn(300, 2)
    y = torch.bernoulli((6 * (x.norm(dim=-1) - 1.2)).sigmoid())

    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    print(cvi.fit(x, y[:200]))
    print(cvi.explain(x, y[:200]))
    print(f"variance {pyro.param('variance').item():.1f}, length {pyro.param('length').item():.2f}")
    predicted = guide.marginal("f").mean[200:] > 0
    print(f"held-out accuracy: {(predicted == y[200:]).float().mean():.1%}")


if __name__ == "__main__":
    main()
