"""One program with its own guide, under SVI and then with that one word changed."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi import CVI


def model(flips: Tensor) -> None:
    fairness = pyro.sample("fairness", dist.Beta(10.0, 10.0))
    with pyro.plate("flips", len(flips)):
        pyro.sample("flip", dist.Bernoulli(fairness), obs=flips)


def guide(flips: Tensor) -> None:
    heads = pyro.param("heads", torch.tensor(15.0), constraint=constraints.positive)
    tails = pyro.param("tails", torch.tensor(15.0), constraint=constraints.positive)
    pyro.sample("fairness", dist.Beta(heads, tails))


def main() -> None:
    flips = torch.tensor([1.0] * 6 + [0.0] * 4)
    print("The exact posterior is Beta(16, 14).")
    for kind, steps in ((SVI, 1000), (CVI, 1)):
        pyro.clear_param_store()
        svi = kind(model, guide, pyro.optim.Adam({"lr": 0.002}), Trace_ELBO())
        for _ in range(steps):
            svi.step(flips)
        heads, tails = (pyro.param(name).item() for name in ("heads", "tails"))
        print(f"{kind.__name__} after {steps}: Beta({heads:.2f}, {tails:.2f})")
    print(svi.explain(flips))


if __name__ == "__main__":
    main()
