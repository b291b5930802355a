"""GP regression with a Laplace likelihood, which outliers hardly move, by proximal steps."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, y: Tensor) -> None:
    covariance = (-((x[:, None] - x) ** 2) / 2).exp() + 1e-4 * torch.eye(len(x))
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(len(x)), covariance))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Laplace(f, 0.3), obs=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="robust_gp.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x = torch.linspace(0, 10, 100)
    y = x.sin() + 0.1 * torch.randn(100) + 3 * (torch.rand(100) < 0.1)

    guide = AutoNatural(model)
    cvi = CVI(model, guide, update="proximal")
    print(cvi.explain(x, y), cvi.fit(x, y), sep="\n\n")
    f = guide.marginal("f")
    print(f"root mean square error: {(f.mean - x.sin()).square().mean().sqrt():.2f}")

    figure, panel = pyplot.subplots(figsize=(8, 4), layout="constrained")
    panel.scatter(x, y, s=10, color="k", label="data, with outliers")
    panel.plot(x, x.sin(), "k:", label="truth")
    panel.plot(x, f.mean, label="posterior mean and two sds")
    panel.fill_between(x, f.mean - 2 * f.stddev, f.mean + 2 * f.stddev, alpha=0.3)
    panel.legend()
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
