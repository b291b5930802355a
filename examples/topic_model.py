"""Latent Dirichlet allocation with a topic per token, on a simulated corpus."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(doc: Tensor, word: Tensor, documents: int, vocabulary: int, topics: int) -> None:
    with pyro.plate("topics", topics):
        phi = pyro.sample("phi", dist.Dirichlet(torch.full((vocabulary,), 1 / topics)))
    with pyro.plate("documents", documents):
        theta = pyro.sample("theta", dist.Dirichlet(torch.full((topics,), 1 / topics)))
    with pyro.plate("tokens", len(word)):
        z = pyro.sample("z", dist.Categorical(theta[doc]))
        pyro.sample("word", dist.Categorical(phi[z]), obs=word)  # phi[z] is never laid out


def main() -> None:
    pyro.set_rng_seed(0)
    documents, length, vocabulary, topics = 200, 60, 300, 5
    truth = dist.Dirichlet(torch.full((vocabulary,), 0.05)).sample((topics,))
    mixes = dist.Dirichlet(torch.full((topics,), 0.2)).sample((documents,))
    doc = torch.arange(documents).repeat_interleave(length)
    word = torch.multinomial(mixes @ truth, length, replacement=True).reshape(-1)

    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    arguments = (doc, word, documents, vocabulary, topics)
    print(cvi.explain(*arguments), cvi.fit(*arguments), sep="\n\n")
    distances = torch.cdist(truth, guide.marginal("phi").mean, p=1).amin(1) / 2
    print(f"largest total variation from a true topic to a fitted one: {distances.max():.2f}")


if __name__ == "__main__":
    main()
