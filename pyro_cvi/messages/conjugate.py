"""Expectations that are linear in the sufficient statistics of a predictor."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Predictor
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor


class Moments(NamedTuple):
    """E[f], E[f′] and -E[f″] in each of R rows, and a bound on the error of the first."""

    value: Tensor
    slope: Tensor | None = None
    curvature: Tensor | None = None
    error: Tensor | None = None
    natural: Tensor | None = None  # (R, 2), in place of the derivatives for a Gamma or a Beta


class _AtMean:
    """Stands in for a Gaussian factor, with its mean and no variance."""

    slack = 0.0
    has_normal_predictors = True
    condition_estimate = math.inf

    def __init__(self, mean: Tensor) -> None:
        self.mean = mean

    def variance(self, design: Design) -> Tensor:
        """Return zeros: ``(R,)`` for a scalar design, and ``(R, E, E)`` for one of vectors."""
        zeros = torch.zeros_like(design.apply(self.mean))
        return zeros if zeros.dim() == 1 else zeros.diag_embed()

    def entropy(self) -> Tensor:
        return self.mean.new_zeros(())


def at_mean(factor: Factor) -> Factor:
    """Return a stand-in for the factor, under which every expectation is the value at its mean."""
    return cast(Factor, _AtMean(factor.mean))


def mean_of(predictor: Predictor, factors: Sequence[Factor]) -> Tensor:
    """Return offset + Σ_blocks A E[u], which is ``(R,)``, or ``(R, E)`` for vectors."""
    shares = (
        design.apply(factors[block_index].mean) for block_index, design in predictor.designs.items()
    )
    if predictor.has_offset or predictor.offset.dim() > 1:
        return sum(shares, predictor.offset)
    first = next(shares)
    return sum(shares, first)


def variance_of(predictor: Predictor, factors: Sequence[Factor]) -> Tensor:
    """Return the ``(R,)`` variances Σ_blocks Var[A u] of a scalar predictor."""
    shares = (
        factors[block_index].variance(design) for block_index, design in predictor.designs.items()
    )
    return sum(shares, predictor.offset.new_zeros(()).expand(predictor.offset.shape))


def square_moments(mean: Tensor, variance: Tensor) -> Moments:
    """Return the moments of f(a) = a², which are m² + v, 2 m and -2, all of shape ``(R,)``."""
    return Moments(
        torch.addcmul(variance, mean, mean), 2 * mean, mean.new_full((), -2).expand(mean.shape)
    )
