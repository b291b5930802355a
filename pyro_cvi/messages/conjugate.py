"""Expectations that are linear in the sufficient statistics of a predictor."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Predictor
from pyro_cvi.factors.factor import Factor


class Moments(NamedTuple):
    """E[f], E[f′] and -E[f″] in each row, and a bound on the error of the first."""

    value: Tensor
    slope: Tensor | None = None
    curvature: Tensor | None = None
    error: Tensor | None = None
    natural: Tensor | None = None  # (R, 2), in place of the derivatives for a Gamma or a Beta


def mean_of(predictor: Predictor, factors: Sequence[Factor]) -> Tensor:
    shares = (design.apply(factors[number].mean) for number, design in predictor.designs.items())
    return sum(
        shares,
        predictor.offset if predictor.has_offset or predictor.offset.dim() > 1 else next(shares),
    )


def variance_of(predictor: Predictor, factors: Sequence[Factor]) -> Tensor:
    shares = (factors[number].variance(design) for number, design in predictor.designs.items())
    return sum(shares, predictor.offset.new_zeros(()).expand(predictor.offset.shape))


def square_moments(mean: Tensor, variance: Tensor) -> Moments:
    return Moments(
        torch.addcmul(variance, mean, mean), 2 * mean, mean.new_full((), -2).expand(mean.shape)
    )
