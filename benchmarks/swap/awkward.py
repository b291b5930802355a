"""Programs on which the engine's own steps are dear, or impossible, and must give way in time."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, autoguide
from pyro.infer.reparam import HaarReparam, LocScaleReparam

from benchmarks.swap.case import Case, normal


def item_response() -> Case:
    """A product of latents in every row, with a hierarchical scale."""
    right = torch.bernoulli((torch.randn(80, 1) - torch.randn(30)).sigmoid())

    def model():
        spread, skill = pyro.sample("spread", dist.HalfNormal(2.0)), normal("skill", 80, 1)
        hardness, slope = normal("hardness", 30, scale=spread), normal("slope", 30, scale=0.3).exp()
        pyro.sample("y", dist.Bernoulli(logits=slope * (skill - hardness)).to_event(2), obs=right)

    return Case(model, autoguide.AutoNormal(model), steps=1000)


def python_branch() -> Case:
    """A sanity check reads a latent into Python, which no trace can follow."""
    counts = torch.poisson(torch.full((20,), 4.0))

    def model():
        effects = normal("effects", 20, scale=0.5)
        if effects.max() > 50:
            raise RuntimeError("the effects have diverged")
        pyro.sample("y", dist.Poisson(4 * effects.exp()).to_event(1), obs=counts)

    return Case(model, autoguide.AutoNormal(model), steps=1000)


def wavelet_walk() -> Case:
    """A random walk under two reparameterizations, of which one is learned."""
    y = 0.2 * torch.randn(128).cumsum(0)

    @poutine.reparam(config={"moves_decentered": HaarReparam()})
    @poutine.reparam(config={"moves": LocScaleReparam()})
    def model():
        moves = normal("moves", 128, scale=pyro.sample("sd", dist.LogNormal(-2.0, 1.0)))
        pyro.sample("y", dist.Normal(moves.cumsum(-1), 0.2).to_event(1), obs=y)

    return Case(model, autoguide.AutoNormal(model), steps=1000)


def many_length_scales() -> Case:
    """The mode of a GP's marginal likelihood, whose curvature would take 160 factorizations."""
    x = torch.randn(100, 40)
    y = x[:, 0].sin() + 0.1 * torch.randn(100)

    def model():
        scaled = x * (normal("relevance", 40, scale=1.5) - 2).exp()
        gram = (-(scaled[:, None] - scaled).square().sum(-1) / 2).exp() + 0.02 * torch.eye(100)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(100), gram), obs=y)

    return Case(model, autoguide.AutoDelta(model), steps=1000, draws=1)


def change_point() -> Case:
    """One enumerated latent with many states."""
    days = torch.arange(60)
    counts = torch.poisson(torch.where(days < 25, 4.0, 1.0))

    def model():
        rates = pyro.sample("rates", dist.Exponential(torch.ones(2)).to_event(1))
        day = pyro.sample("day", dist.Categorical(torch.ones(60)), infer={"enumerate": "parallel"})
        with pyro.plate("days", 60):
            pyro.sample("y", dist.Poisson(torch.where(days < day, rates[0], rates[1])), obs=counts)

    guide = autoguide.AutoNormal(poutine.block(model, hide=["day"]))
    return Case(model, guide, loss=TraceEnum_ELBO(max_plate_nesting=1), steps=1000)


def category_counts() -> Case:
    """A softmax regression on counts."""
    x = torch.randn(50, 2)
    counts = dist.Multinomial(20, logits=x @ torch.randn(2, 4)).sample()

    def model():
        logits = x @ normal("weights", 2, 4)
        pyro.sample("y", dist.Multinomial(20, logits=logits).to_event(1), obs=counts)

    return Case(model, autoguide.AutoNormal(model), steps=1000)


CASES = [
    item_response,
    python_branch,
    wavelet_walk,
    many_length_scales,
    change_point,
    category_counts,
]
