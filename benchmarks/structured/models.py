import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi import CVI, AutoNatural


def timed_fit(model: Callable[..., Any], *arguments: Any) -> tuple[Any, AutoNatural, float]:
    pyro.clear_param_store()
    start, guide = time.perf_counter(), AutoNatural(model)
    result = CVI(model, guide, progress=False).fit(*arguments)
    return result, guide, time.perf_counter() - start


def _counts(log_rate: Tensor, y: Tensor) -> None:
    with pyro.plate("time", len(y)):
        pyro.sample("y", dist.Poisson(log_rate.exp()), obs=y)


def _sd(sd: float | None) -> Any:
    return pyro.sample("sd", dist.HalfNormal(1.0)) if sd is None else sd


def walk_by_increments(y: Tensor, sd: float | None) -> None:
    steps = pyro.sample("steps", dist.Normal(torch.zeros(len(y)), _sd(sd)).to_event(1))
    _counts(pyro.sample("start", dist.Normal(0.0, 3.0)) + steps.cumsum(0), y)


def walk_by_factor(y: Tensor, sd: float | None) -> None:
    x = pyro.sample("x", dist.Normal(torch.zeros(len(y)), 1.0).mask(False).to_event(1))
    pyro.factor("start", dist.Normal(0.0, 3.0).log_prob(x[0]))
    pyro.factor("moves", dist.Normal(0.0, _sd(sd)).log_prob(x.diff()).sum())
    _counts(x, y)


def walk_by_loop(y: Tensor) -> None:
    sd, x = _sd(None), 0.0
    for t in pyro.markov(range(len(y))):
        x = pyro.sample(f"x_{t}", dist.Normal(x, sd if t else 3.0))
        pyro.sample(f"y_{t}", dist.Poisson(x.exp()), obs=y[t])


def random_intercepts(x: Tensor, group: Tensor, y: Tensor, groups: int) -> None:
    weights = pyro.sample("w", dist.Normal(0.0, 10 / x.std(0)).to_event(1))
    mean, sd = pyro.sample("mean", dist.Normal(0.0, 100.0)), _sd(None)
    with pyro.plate("groups", groups):
        level = pyro.sample("level", dist.Normal(mean, sd))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ weights + level[group]), obs=y)


def simulated_counts(length: int) -> Tensor:
    return torch.poisson((torch.arange(length) / 300).sin().exp())
