"""Doubly stochastic VI (Titsias and Lázaro-Gredilla 2014): ascent on θ = C z + μ.

C is triangular or diagonal, and z is a standard Gaussian or Student-t. A given rate is the paper's
plain step on μ and C. An adaptive one is taken in the coordinates z, where it has no units.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.errors import OptionError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.student import Student
from pyro_cvi.fitting.updates.direction import Direction
from pyro_cvi.fitting.updates.faults import gradient_not_finite
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.utils.ranks.base import Ranks

_DF_RANGE = 1.0, 200.0


class _Gradient(NamedTuple):
    """Of the ELBO."""

    mean: Tensor  # (D,)
    scale: Tensor  # (D, D) and upper triangular, or (D,)
    tails: Tensor | None  # in 1 / ν


def _scale_of(gaussian: Any) -> Tensor:
    return gaussian.root if isinstance(gaussian, DenseGaussian) else gaussian.precision.rsqrt()


def _diagonal(scale: Tensor) -> Tensor:
    return scale.diagonal() if scale.dim() == 2 else scale


def _times(scale: Tensor, other: Tensor, transposed: bool = False) -> Tensor:
    return scale * other if scale.dim() == 1 else (scale.mT if transposed else scale) @ other


def _tail_gradient(factor: Student, noise: Tensor, gradients: Tensor, ranks: Ranks) -> Tensor:
    with torch.enable_grad():
        tails = (1 / factor.df).requires_grad_()
        other = type(factor)(factor.gaussian, 1 / tails)
        total = (other.draw(noise) * gradients).sum() / len(noise) + other.entropy() / ranks.count
        gradient = ranks.sum(torch.autograd.grad(total, tails)[0])
    least, most = _DF_RANGE
    is_held = torch.where(gradient > 0, factor.df <= least, factor.df >= most)
    return gradient.masked_fill(is_held, 0.0)


def _gradient(estimate: ElboEstimate, number: int, gaussian: Any, scale: Tensor) -> _Gradient:
    """Exact for the terms that have an expectation, and from draws for the rest."""
    factor, messages = estimate.factors[number], estimate.messages(number, exact_only=True)
    is_full, tails = scale.dim() == 2, None
    mean = messages.gradient
    on_scale = -_times(messages.curvature if is_full else messages.curvature_diagonal, scale)
    if number in estimate.plan.sampled_blocks:
        if estimate.sampled and estimate.sampled.terms.jumps:
            raise OptionError(
                f"Site '{estimate.plan.blocks[number].names[0]}' is in a sampled term that may "
                "jump (a comparison, rounding, or a latent read into Python), which pathwise "
                "gradients cannot see. Use update='mirror'."
            )
        noise, gradients = estimate.pathwise_gradients(number)
        deviations, ranks = factor.draw(noise) - factor.mean, messages.ranks
        if is_full:
            drawn = gradients.mT @ (deviations @ gaussian.tril) / len(noise)
        else:
            drawn = (gradients * deviations).mean(0) / scale
        mean, on_scale = mean + ranks.sum(gradients.mean(0)), on_scale + ranks.sum(drawn)
        if isinstance(factor, Student):
            tails = _tail_gradient(factor, noise, gradients, ranks)
    _diagonal(on_scale).add_(1 / _diagonal(scale))  # from the entropy
    return _Gradient(mean, on_scale.triu() if is_full else on_scale, tails)


def _with(old: Any, mean: Tensor, scale: Tensor) -> Any:
    if not (_diagonal(scale) > 0).all() or not scale.sum().isfinite():
        return None
    if scale.dim() == 1:
        return DiagonalGaussian(mean, scale**-2)
    inverse = torch.linalg.solve_triangular(scale, torch.ones_like(mean).diag(), upper=True)
    return DenseGaussian(mean, inverse.mT, old.rotation)


def gradient_direction(estimate: ElboEstimate, number: int, is_plain: bool) -> Direction:
    factor = estimate.factors[number]
    gaussian = factor.gaussian if isinstance(factor, Student) else factor
    scale = _scale_of(gaussian)
    gradient = _gradient(estimate, number, gaussian, scale)
    # For the step μ + C δ and C (I + Δ), the Fisher metric is ‖δ‖² + ‖Δ‖² + ‖diag Δ‖².
    shift, stretch = (_times(scale, x, transposed=True) for x in gradient[:2])
    stretch = stretch.triu() if scale.dim() == 2 else stretch
    _diagonal(stretch).div_(2)
    squares = shift @ shift + stretch.square().sum() + _diagonal(stretch).square().sum()
    if not math.isfinite(length := math.sqrt(estimate.plan.total(number, float(squares)))):
        raise gradient_not_finite(estimate, number)

    def at(rate: float) -> Factor | None:
        if is_plain:
            new = _with(gaussian, factor.mean + rate * gradient.mean, scale + rate * gradient.scale)
        else:
            change = rate * stretch
            _diagonal(change).exp_()
            new = _with(gaussian, factor.mean + rate * _times(scale, shift), _times(scale, change))
        if new is None or not isinstance(factor, Student):
            return new
        # The scale and ν trade off against each other, so an adaptive ν takes half a step.
        metric = 1.0 if is_plain else 2 * factor.tail_information
        tails = 1 / factor.df + (0 if gradient.tails is None else rate * gradient.tails / metric)
        return type(factor)(new, (1 / tails.clamp(min=1 / _DF_RANGE[1])).clamp(*_DF_RANGE))

    return Direction(at, not is_plain, length=length if is_plain else None)
