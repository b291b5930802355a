"""One program of the suite."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import ELBO, Trace_ELBO
from torch import Tensor
from torch.distributions import constraints


@dataclass
class Case:
    model: Callable[..., Any]
    guide: Callable[..., Any]
    args: tuple[Any, ...] = ()
    loss: ELBO = field(default_factory=Trace_ELBO)
    judged_on: tuple[Any, ...] | None = None  # other arguments, for all the rows at once
    steps: int = 3000  # of SVI's longest run
    draws: int = 200  # with which a guide is judged


def positive(name: str, start: Any) -> Tensor:
    return pyro.param(name, start, constraint=constraints.positive)


def normal(name: str, *shape: int, scale: Any = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(torch.zeros(shape), scale).to_event(len(shape)))


def correlated(rows: int, columns: int) -> Tensor:
    return 0.8 * torch.randn(rows, columns) + 0.6 * torch.randn(rows, 1)
