"""Logistic regressions for many small groups, which share a mean and a Wishart precision."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(x: Tensor, group: Tensor, y: Tensor, groups: int, df: float, variance: float) -> None:
    """``variance`` is that of the shared mean, and the Wishart's scale."""
    size = x.shape[1]
    mean = pyro.sample("mean", dist.Normal(torch.zeros(size), variance**0.5).to_event(1))
    precision = pyro.sample("precision", dist.Wishart(df, variance * torch.eye(size)))
    with pyro.plate("groups", groups):
        w = pyro.sample("w", dist.MultivariateNormal(mean, precision_matrix=precision))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Bernoulli(logits=(x * w[group]).sum(-1)), obs=y)


def main() -> None:
    pyro.set_rng_seed(0)
    groups, rows = 40, 1200
    truth = torch.tensor([1.5, -1.0, 0.0]) + 0.6 * torch.randn(groups, 3)
    x, group = torch.randn(rows, 3), torch.randint(groups, (rows,))
    y = torch.bernoulli((x * truth[group]).sum(-1).sigmoid())

    guide = AutoNatural(model)
    cvi = CVI(model, guide, expectation="laplace")
    arguments = (x, group, y, groups, 4.0, 1.0)
    print(cvi.explain(*arguments), cvi.fit(*arguments), sep="\n\n")
    w = guide.marginal("w")
    covered = ((w.mean - truth).abs() < 2 * w.stddev).float().mean()
    print(f"shared mean: {guide.marginal('mean').mean}")
    print(f"true weights within two sds: {covered:.1%}")


if __name__ == "__main__":
    main()
