"""The correlated topic model by variational EM, with a Laplace Gaussian for each document."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor

from pyro_cvi import CVI, AutoNatural

# Point estimates make the updates of these sites the M-step.
ESTIMATED = {"phi": dist.Delta, "mean": dist.Delta, "precision": dist.Delta}


def model(doc: Tensor, word: Tensor, documents: int, vocabulary: int, topics: int) -> None:
    with pyro.plate("topics", topics):
        phi = pyro.sample("phi", dist.Dirichlet(torch.full((vocabulary,), 1 + 1 / topics)))
    mean = pyro.sample("mean", dist.Normal(torch.zeros(topics), 1.0).to_event(1))
    # As if 2 K documents with independent topics had been seen.
    prior = dist.Wishart(3 * topics + 1, torch.eye(topics) / (2 * topics))
    precision = pyro.sample("precision", prior)
    with pyro.plate("documents", documents):
        theta = pyro.sample("theta", dist.MultivariateNormal(mean, precision_matrix=precision))
    with pyro.plate("tokens", len(word)):
        z = pyro.sample("z", dist.Categorical(logits=theta[doc]))
        pyro.sample("word", dist.Categorical(phi[z]), obs=word)


def correlations(theta: Tensor) -> Tensor:
    """Between the topics' log proportions, which are known only up to a shift in each document."""
    return torch.corrcoef((theta - theta.mean(-1, keepdim=True)).T)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="correlations.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    documents, length, vocabulary, topics = 200, 80, 200, 4
    true_phi = dist.Dirichlet(torch.full((vocabulary,), 0.05)).sample((topics,))
    # Topics 0 and 1 go together, and so do 2 and 3.
    true_theta = torch.randn(documents, 2).repeat_interleave(2, -1) + torch.randn(documents, topics)
    doc = torch.arange(documents).repeat_interleave(length)
    word = torch.multinomial(true_theta.softmax(-1) @ true_phi, length, True).reshape(-1)

    guide = AutoNatural(model, families=ESTIMATED)
    cvi = CVI(model, guide, expectation="laplace", tol=0.1)
    arguments = (doc, word, documents, vocabulary, topics)
    print(cvi.explain(*arguments), cvi.fit(*arguments), sep="\n\n")

    order = torch.cdist(true_phi, guide.median()["phi"], p=1).argmin(1)
    shown = {"true": true_theta, "fitted": guide.marginal("theta").mean[:, order]}
    true, fitted = map(correlations, shown.values())
    print(f"largest error in a correlation: {(true - fitted).abs().max():.2f}")
    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
    for panel, (title, theta) in zip(panels, shown.items(), strict=True):
        image = panel.imshow(correlations(theta), cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=f"{title} correlations", xticks=range(topics), yticks=range(topics))
    figure.colorbar(image)
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
