"""Splits, the two commonest models, and predictive scores."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.common import load
from pyro_cvi import CVI, AutoNatural


class Split(NamedTuple):
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor

    def with_ones(self) -> "Split":
        x, x_test = (functional.pad(each, (1, 0), value=1.0) for each in (self.x, self.x_test))
        return self._replace(x=x, x_test=x_test)


class Fit(NamedTuple):
    guide: AutoNatural
    loss: float
    seconds: float


def fixed_split(name: str) -> Split:
    arrays = load(name)
    return Split(*(torch.tensor(arrays[key]).double() for key in Split._fields))


def all_rows(name: str) -> tuple[Tensor, Tensor]:
    arrays = load(name)
    parts = ([arrays[key + end] for end in ("", "_test") if key + end in arrays] for key in "xy")
    x, y = (torch.cat([torch.tensor(part).double() for part in each]) for each in parts)
    return x, y


def standardized(values: Tensor, like: Tensor | None = None) -> Tensor:
    sd, mean = torch.std_mean(values if like is None else like, 0)
    return (values - mean) / torch.where(sd > 0, sd, 1.0)


def shuffled(count: int, seed: int) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed))


def random_splits(x: Tensor, y: Tensor, count: int = 10, rows: int = 0) -> Iterator[Split]:
    """With ``rows`` to train on; half of them by default."""
    for seed in range(count):
        train, test = shuffled(len(x), seed).tensor_split([rows or len(x) // 2])
        yield Split(x[train], y[train], x[test], y[test])


def fit(
    model: Callable[..., Any], *args: Any, guide: dict[str, Any] | None = None, **options: Any
) -> Fit:
    """From a fresh start. ``guide`` has the options of ``AutoNatural``."""
    pyro.clear_param_store()
    start, natural = time.perf_counter(), AutoNatural(model, **(guide or {}))
    loss = CVI(model, natural, progress=False, **options).fit(*args).loss
    return Fit(natural, loss, time.perf_counter() - start)


def stepped(
    model: Callable[..., Any],
    *args: Any,
    steps: int,
    guide: dict[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """After a fixed number of steps, with the loss that quadrature gives it."""
    pyro.clear_param_store()
    start, natural = time.perf_counter(), AutoNatural(model, **(guide or {}))
    cvi = CVI(model, natural, **options)
    for _ in range(steps):
        cvi.step(*args)
    seconds = time.perf_counter() - start
    return Fit(natural, CVI(model, natural).evaluate_loss(*args), seconds)


def logistic(x: Tensor, y: Tensor, precision: float = 1.0) -> None:
    """With the root of a kernel matrix for x, this is GP classification."""
    w = pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1]), precision**-0.5).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Bernoulli(logits=x @ w), obs=y)


def predictors(guide: AutoNatural, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of x @ w."""
    w = guide.marginal("w")
    if not isinstance(w, dist.MultivariateNormal):
        return x @ w.mean, x.square() @ w.variance
    return x @ w.mean, (x @ w.scale_tril).square().sum(-1)


def log_loss(mean: Tensor, variance: Tensor, y: Tensor) -> float:
    """In bits. E[sigmoid(a)] is the chance that a exceeds a logistic variable, which is smooth."""
    signed, sd = (2 * y - 1) * mean, variance.clamp(min=1e-12).sqrt()
    grid = torch.linspace(-30, 30, 601)[:, None]
    by_logistic = (functional.logsigmoid(grid) + functional.logsigmoid(-grid)).log_softmax(0)
    wide = by_logistic + torch.special.log_ndtr((signed - grid) / sd)
    narrow = (-grid.square() / 2).log_softmax(0) + functional.logsigmoid(signed + sd * grid)
    return -torch.where(sd > 1, wide, narrow).logsumexp(0).mean().item() / math.log(2)


def kernel(left: Tensor, right: Tensor, log_length: Any, log_sd: Any) -> Tensor:
    distances = torch.cdist(left, right).square()
    return (2 * log_sd - distances / 2 * math.e ** (-2 * log_length)).exp()


def kernel_root(x: Tensor, log_length: Any, log_sd: Any) -> Tensor:
    """With a jitter of 1e-6, or more if rounding at this kernel's variance needs it."""
    jitter = max(1e-6, 1e-11 * math.exp(2 * float(torch.as_tensor(log_sd).detach())))
    return torch.linalg.cholesky(kernel(x, x, log_length, log_sd) + jitter * torch.eye(len(x)))


def gp_predictors(
    guide: AutoNatural, split: Split, log_length: float, log_sd: float
) -> tuple[Tensor, Tensor]:
    """Of a GP whose values at the training rows are ``kernel_root @ w``."""
    cross, root = (
        kernel(split.x, split.x_test, log_length, log_sd),
        kernel_root(split.x, log_length, log_sd),
    )
    rows = torch.linalg.solve_triangular(root, cross, upper=False).mT
    mean, variance = predictors(guide, rows)
    return mean, variance + (math.exp(2 * log_sd) - rows.square().sum(-1)).clamp(min=0)
