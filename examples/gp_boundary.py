"""GP classification of two banana-shaped classes: the decision boundary, and how sure it is."""

import argparse

import gpytorch
import torch
from matplotlib import pyplot
from sklearn.datasets import make_moons
from torch import Tensor

from pyro_cvi.gp import FullGP


def bananas(count: int, seed: int) -> tuple[Tensor, Tensor]:
    x, y = make_moons(count, noise=0.25, random_state=seed)
    return torch.tensor(x).float(), torch.tensor(y).float()


@torch.no_grad()
def plot(model: FullGP, x: Tensor, y: Tensor, path: str) -> None:
    across, up = torch.meshgrid(
        torch.linspace(-2.5, 3.5, 90), torch.linspace(-2, 2.5, 70), indexing="ij"
    )
    f = model(torch.stack([across, up], -1).reshape(-1, 2))
    chance, mean, sd = (v.view_as(up) for v in (model.likelihood(f).probs, f.mean, f.stddev))
    figure, panels = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    shown = (
        (chance, "RdBu_r", "probability of the red class"),
        (sd, "Greys", "sd of the latent function"),
    )
    for panel, (values, colours, title) in zip(panels, shown, strict=True):
        figure.colorbar(panel.contourf(across, up, values, 20, cmap=colours))
        panel.contour(across, up, mean / sd, [-2, 0, 2], colors="k", linestyles=[":", "-", ":"])
        panel.scatter(*x.T, c=y, cmap="bwr", s=12, edgecolors="white", linewidths=0.4)
        panel.set(title=title)
    figure.suptitle("The decision boundary, and two standard deviations to each side")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="boundary.png", help="where to save the plot")
    options = parser.parse_args()
    (x, y), (x_test, y_test) = bananas(300, 0), bananas(1000, 1)

    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    model = FullGP(kernel, likelihood, x, y, jitter=1e-3)
    print(model.fit())

    length = kernel.base_kernel.lengthscale
    print(f"variance {kernel.outputscale.item():.1f}, length {length.item():.2f}")
    predicted = likelihood(model(x_test)).probs > 0.5
    print(f"held-out accuracy: {(predicted == y_test).float().mean():.1%}")
    plot(model, x, y, options.plot)
    print(f"Saved the plot to {options.plot}")


if __name__ == "__main__":
    main()
