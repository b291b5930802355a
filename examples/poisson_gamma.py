"""Poisson-gamma factorization of scikit-learn's images of digits into additive parts."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(counts: Tensor, rank: int) -> None:
    images, pixels = counts.shape
    codes = pyro.sample("codes", dist.Gamma(0.1, 0.1).expand((images, rank)).to_event(2))
    parts = pyro.sample("parts", dist.Gamma(0.1, 0.3).expand((rank, pixels)).to_event(2))
    pyro.sample("counts", dist.Poisson(codes @ parts).to_event(2), obs=counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--plot", default="parts.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    counts, rank = torch.tensor(load_digits().data[:300]).float(), 12

    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    print(cvi.explain(counts, rank))
    losses = [cvi.step(counts, rank) for _ in range(options.steps)]
    print(f"loss from {losses[0]:.0f} to {losses[-1]:.0f}")
    codes, parts = (guide.marginal(name).mean for name in ("codes", "parts"))
    explained = 1 - (counts - codes @ parts).square().mean() / counts.var(0).mean()
    print(f"variance explained: {explained:.1%}")

    figure, panels = pyplot.subplots(2, rank // 2, figsize=(9, 3.3), layout="constrained")
    for panel, part in zip(panels.flat, parts, strict=True):
        panel.imshow(part.reshape(8, 8), cmap="Greys")
        panel.set(xticks=[], yticks=[])
    figure.suptitle("The parts")
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
