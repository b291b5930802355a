"""Ten classes of scikit-learn's digits, by an ordinary GPyTorch script with three lines changed."""

import argparse

import gpytorch
import torch
from gpytorch import variational
from matplotlib import pyplot
from sklearn.datasets import load_digits
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import pyro_cvi  # added

CLASSES = 10


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, points: Tensor) -> None:
        q = variational.CholeskyVariationalDistribution(len(points), torch.Size([CLASSES]))
        plain = variational.VariationalStrategy(self, points, q)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(plain, CLASSES))
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        self.covar_module.initialize(outputscale=10.0).base_kernel.initialize(lengthscale=3.0)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def plot(losses: list[float], x: Tensor, y: Tensor, chances: Tensor, path: str) -> None:
    figure = pyplot.figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subfigures(1, 2)
    left.subplots().semilogy(losses)
    left.axes[0].set(xlabel="step", ylabel="negative ELBO for each image")
    right.suptitle("The held-out images of which the model is least sure")
    doubtful = chances.amax(-1).argsort()
    for panel, row in zip(right.subplots(2, 5).flat, doubtful, strict=False):
        chance, guess = chances[row].max(-1)
        panel.imshow(x[row].view(8, 8), cmap="Greys")
        panel.set(xticks=[], yticks=[], title=f"{guess}: {chance:.0%}", xlabel=f"is {y[row]}")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--plot", default="digits.png", help="where to save the plot")
    options = parser.parse_args()
    torch.manual_seed(0)
    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    train, test = torch.randperm(len(digits)).split(1400)
    x, y, x_test, y_test = (
        images[train].float() / 16,
        digits[train],
        images[test].float() / 16,
        digits[test],
    )

    model = Model(x[:60])
    likelihood = gpytorch.likelihoods.SoftmaxLikelihood(num_classes=CLASSES, mixing_weights=False)
    mll = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    cvi = pyro_cvi.gp.CVI(mll, optimizer)  # added
    losses = []
    for _ in range(options.epochs):
        for inputs, targets in DataLoader(TensorDataset(x, y), batch_size=280, shuffle=True):
            optimizer.zero_grad()
            loss = cvi.step(inputs, targets)  # was -mll(model(inputs), targets)
            loss.backward()
            optimizer.step()
            losses.append(loss.item())

    model.eval()
    with torch.no_grad(), gpytorch.settings.num_likelihood_samples(200):
        chances = likelihood(model(x_test)).probs.mean(0)
    print(f"held-out accuracy: {(chances.argmax(-1) == y_test).float().mean():.1%}")
    plot(losses, x_test, y_test, chances, options.plot)
    print(f"Saved the plot to {options.plot}")


if __name__ == "__main__":
    main()
