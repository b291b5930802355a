"""Expectations that are linear in the sufficient statistics of a predictor."""

from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """E[f], E[f′] and -E[f″] in each row, and a bound on the error of the first."""

    value: Tensor
    slope: Tensor | None = None
    curvature: Tensor | None = None
    error: Tensor | None = None


def linear_moments(mean: Tensor) -> Moments:
    return Moments(mean, torch.ones_like(mean))


def square_moments(mean: Tensor, variance: Tensor) -> Moments:
    return Moments(mean.square() + variance, 2 * mean, torch.full_like(mean, -2))
