"""The models of two saved param stores. They must not change, and import nothing of the tests."""

import pyro
import pyro.distributions as dist
import torch


def shape_and_scale():
    shape, scale = (pyro.sample(name, dist.Gamma(1.0, 0.25)) for name in ("shape", "scale"))
    with pyro.plate("rows", 60):
        pyro.sample("y", dist.Gamma(shape, 1 / scale), obs=2 + torch.arange(60.0).sin())


def large_blocks():
    """It was saved with a sparse, an iterative and a low-rank factor, in this order."""
    for name in ("sparse", "iterative"):
        field = pyro.sample(name, dist.Normal(torch.ones(70), 1.0).to_event(1))
        partners = (torch.arange(70) * 17 + 3) % 70
        pyro.factor(f"{name}_ties", -(field - field[partners] - field.roll(1)).square().sum())
        pyro.factor(f"{name}_sum", -field.sum().square() / 50)
    weights = pyro.sample("low_rank", dist.Normal(torch.ones(40), 1.0).to_event(1))
    pyro.factor("low_rank_fit", -(weights + weights.tanh()).sum().square())
