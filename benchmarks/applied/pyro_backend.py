"""The backend under which a model is an ordinary Pyro program."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.applied.backend import Backend, Distribution


def window_sums(x: Tensor, width: int) -> Tensor:
    return x.unfold(0, width, 1).sum(-1)


def scan(step: Callable[[Tensor, Any], Tensor], start: Tensor, inputs: Tensor | range) -> Tensor:
    states = [start]
    for position in range(len(inputs)):
        states.append(step(states[-1], inputs[position]))
    return torch.stack(states)


def enumerated_chain(
    transition: Tensor, emission: Callable[[Any], Distribution], y: Tensor
) -> None:
    state = None
    for t in pyro.markov(range(len(y))):
        row = torch.ones(len(transition)) / len(transition) if state is None else transition[state]
        state = pyro.sample(f"z_{t}", dist.Categorical(row), infer={"enumerate": "parallel"})
        pyro.sample(f"y_{t}", emission(state), obs=y[t])


def collapsed_chain(transition: Tensor, emission: Callable[[Any], Distribution], y: Tensor) -> None:
    """DiscreteHMM moves once before it first emits, so a uniform move is put in front."""
    size = len(transition)
    uniform = torch.ones(1, size, size) / size
    logits = torch.cat([uniform, transition.expand(len(y) - 1, size, size)]).log()
    pyro.sample("y", dist.DiscreteHMM(torch.zeros(size), logits, emission(slice(None))), obs=y)


PYRO = Backend(
    sample=pyro.sample,
    plate=pyro.plate,
    factor=pyro.factor,
    deterministic=pyro.deterministic,
    dist=dist,
    xp=torch,
    logit=torch.logit,
    rsqrt=torch.rsqrt,
    window_sums=window_sums,
    scan=scan,
    enumerated_chain=enumerated_chain,
    collapsed_chain=collapsed_chain,
)
