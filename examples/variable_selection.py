"""Variable selection by automatic relevance determination (ARD), with gradient steps.

Each weight's prior variance is a parameter. Its best value is the weight's mean square under q,
which falls to zero for an input that does not help.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, y: Tensor) -> None:
    variance = pyro.param("variance", lambda: torch.ones(x.shape[1]), constraints.positive)
    w = pyro.sample("w", dist.Normal(0.0, variance.sqrt()).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="selection.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x, truth = torch.randn(1000, 50), torch.zeros(50)
    truth[[3, 17, 30, 41]] = torch.tensor([2.0, -1.5, 1.5, -2.0])
    y = torch.bernoulli((x @ truth).sigmoid())

    guide = AutoNatural(model, covariance="diagonal")
    cvi = CVI(model, guide, update="gradient", tol=0.01)
    print(cvi.explain(x, y), cvi.fit(x, y), sep="\n\n")
    w = guide.marginal("w")
    selected = (pyro.param("variance") > 0.5).nonzero()[:, 0]
    print(f"inputs with a prior variance above 0.5: {selected.tolist()}")
    print(f"largest error in a weight: {(w.mean - truth).abs().max():.2f}")

    figure, panel = pyplot.subplots(figsize=(8, 4), layout="constrained")
    panel.errorbar(range(50), w.mean, 2 * w.stddev, fmt="o", ms=3, label="mean and two sds")
    panel.plot(truth, "kx", label="truth")
    panel.set(xlabel="input", ylabel="weight")
    panel.legend()
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
