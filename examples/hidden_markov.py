"""A hidden Markov model of counts, written as a loop and solved by forward-backward."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(counts: Tensor, states: int) -> None:
    with pyro.plate("states", states):
        transition = pyro.sample("transition", dist.Dirichlet(1 + 4 * torch.eye(states)))
        rate = pyro.sample("rate", dist.Gamma(1.0, 0.1))
    with pyro.plate("sequences", len(counts)):
        probs = torch.ones(states)
        for t in pyro.markov(range(counts.shape[1])):
            state = pyro.sample(f"state_{t}", dist.Categorical(probs))
            pyro.sample(f"count_{t}", dist.Poisson(rate[state]), obs=counts[:, t])
            probs = transition[state]


def main() -> None:
    pyro.set_rng_seed(0)
    truth = (torch.rand(20, 40) < 0.1).cumsum(1) % 2
    counts = torch.poisson(torch.tensor([2.0, 7.0])[truth])

    guide = AutoNatural(model)
    print(CVI(model, guide).fit(counts, 2))
    rates = guide.marginal("rate").mean
    busy = torch.stack(
        [guide.marginal(f"state_{t}").probs[:, rates.argmax()] for t in range(40)], 1
    )
    print("rates:", rates, "\ntransitions:", guide.marginal("transition").mean)
    print(f"states recovered: {((busy > 0.5) == truth).float().mean():.1%}")


if __name__ == "__main__":
    main()
