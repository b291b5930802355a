"""A hierarchical language model: each document's word frequencies vary about the corpus's.

Laplace fits the corpus-level Gaussian, in turn with the documents' conjugate Dirichlets.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(counts: Tensor) -> None:
    documents, vocabulary = counts.shape
    theta = pyro.sample("theta", dist.Normal(torch.zeros(vocabulary), 1.0).to_event(1))
    with pyro.plate("documents", documents):
        frequencies = pyro.sample("frequencies", dist.Dirichlet(theta.exp()))
        words = dist.Multinomial(int(counts.sum(-1).max()), frequencies)
        pyro.sample("counts", words, obs=counts)


def main() -> None:
    pyro.set_rng_seed(0)
    truth = torch.randn(30)
    counts = dist.Multinomial(300, dist.Dirichlet(truth.exp()).sample((100,))).sample()

    guide = AutoNatural(model)
    cvi = CVI(model, guide, expectation="laplace")
    print(cvi.explain(counts), cvi.fit(counts), sep="\n\n")
    error = (guide.marginal("theta").mean - truth).square().mean().sqrt()
    print(f"root mean square error of theta: {error:.2f}")


if __name__ == "__main__":
    main()
