"""A posterior over a GP's hyperparameters, by gradient steps on its marginal likelihood."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def covariance(x: Tensor, logs: Tensor) -> Tensor:
    """Of the observations. ``logs`` has a length for each input, then two sds: signal and noise."""
    scaled = x / logs[:-2].exp()
    halves = scaled.square().sum(-1) / 2
    signal = (scaled @ scaled.T - halves[:, None] - halves + 2 * logs[-2]).exp()
    return signal + ((2 * logs[-1]).exp() + 1e-6) * torch.eye(len(x))


def model(x: Tensor, y: Tensor) -> None:
    logs = pyro.sample("logs", dist.Normal(torch.zeros(x.shape[1] + 2), 3.0).to_event(1))
    root = torch.linalg.cholesky(covariance(x, logs))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(len(x)), scale_tril=root), obs=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="hyperparameters.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x = torch.randn(40, 2, dtype=torch.float64)
    y = (2 * x[:, 0]).sin() + 0.2 * torch.randn(40)  # the second input is irrelevant

    guide = AutoNatural(model)
    cvi = CVI(model, guide, update="gradient", tol=0.01)
    print(cvi.explain(x, y), cvi.fit(x, y), sep="\n\n")
    draws = guide.marginal("logs").sample((2000,))
    names = ["length of input 0", "length of input 1", "signal sd", "noise sd"]
    figure, panels = pyplot.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for panel, name, logs in zip(panels, names, draws.T, strict=True):
        print(f"{name}: {logs.median().exp():.2f}")
        panel.hist(logs, 40, density=True)
        panel.set(xlabel=f"log {name}", yticks=[])
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
