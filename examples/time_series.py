"""Counts whose log rate is a random walk of unknown step size, with a weekly effect and a gap."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Predictive
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def model(counts: Tensor, seen: Tensor) -> None:
    days = len(counts)
    sd = pyro.sample("sd", dist.HalfNormal(1.0))
    weekday = pyro.sample("weekday", dist.Normal(torch.zeros(7), 2.0).to_event(1))
    steps = pyro.sample("steps", dist.Normal(torch.zeros(days), sd).to_event(1))
    log_rate = pyro.deterministic("log_rate", steps.cumsum(0) + weekday[torch.arange(days) % 7])
    with pyro.plate("days", days), pyro.poutine.mask(mask=seen):
        pyro.sample("counts", dist.Poisson(log_rate.exp()), obs=counts)


def main() -> None:
    pyro.set_rng_seed(0)
    day = torch.arange(3000)
    truth = 1.5 + (0.02 * torch.randn(3000)).cumsum(0) - 0.5 * (day % 7 > 4)
    counts, seen = torch.poisson(truth.exp()), (day < 1000) | (day > 1100)

    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    print(cvi.fit(counts, seen))
    print(cvi.explain(counts, seen))
    print(f"step size: {guide.marginal('sd').mean:.3f} (simulated with 0.02)")
    draws = Predictive(model, guide=guide, num_samples=100)(counts, seen)["log_rate"].squeeze()
    inside = (draws.mean(0) - truth).abs() < 2 * draws.std(0)
    print(f"true log rates within two sds: {inside.float().mean():.1%}")


if __name__ == "__main__":
    main()
