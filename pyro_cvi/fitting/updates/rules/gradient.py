"""Doubly stochastic VI (Titsias and Lázaro-Gredilla 2014): ascent on θ = C z + μ.

C is triangular or diagonal, and z is a standard Gaussian or Student-t. A given rate is the paper's
plain step on μ and C. An adaptive one is taken in the coordinates z, where it has no units.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from pyro_cvi.errors import OptionError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.faults import gradient_not_finite
from pyro_cvi.fitting.updates.rule import Direction, UpdateRule, update_rule
from pyro_cvi.messages.estimate import ElboEstimate


class _Gradient(NamedTuple):
    """The ELBO's gradient in the parameters of one factor."""

    mean: Tensor  # (D,)
    scale: Tensor  # (D, D) and upper triangular, or (D,)
    shape: Tensor | None  # in the shape parameters of z's distribution, if it has any


def _diagonal(scale: Tensor) -> Tensor:
    """Return a view of the diagonal of a ``(D, D)`` matrix. A ``(D,)`` one is its own diagonal."""
    return scale.diagonal() if scale.dim() == 2 else scale


def _times(scale: Tensor, other: Tensor, transposed: bool = False) -> Tensor:
    """Return C or Cᵀ times ``other``, for a ``(D, D)`` scale C or the ``(D,)`` diagonal of one."""
    if scale.dim() == 1:
        return scale * other
    return (scale.mT if transposed else scale) @ other


def _gradient(estimate: ElboEstimate, block_index: int, scale: Tensor) -> _Gradient:
    """Return the ELBO's gradient in the block's mean, in its ``scale`` C, and in any shape.

    It is exact for the terms that have an expectation: E[∇f] in the mean, and E[∇²f] C in the
    scale. For the sampled terms it is the average of ∇f and of ∇f zᵀ over the draws.
    """
    factor: Any = estimate.factors[block_index]
    messages = estimate.messages(block_index, exact_only=True)
    is_full = scale.dim() == 2
    on_mean = messages.gradient
    on_shape = None
    on_scale = -_times(messages.curvature if is_full else messages.curvature_diagonal, scale)
    if block_index in estimate.plan.sampled_blocks:
        if estimate.sampled and estimate.sampled.terms.jumps:
            raise OptionError(
                f"Site '{estimate.plan.blocks[block_index].names[0]}' is in a sampled term that "
                "may jump (a comparison, rounding, or a latent read into Python), which pathwise "
                "gradients cannot see. Use update='mirror'."
            )
        noise, gradients = estimate.pathwise_gradients(block_index)
        deviations = factor.draw(noise) - factor.mean
        ranks = messages.ranks
        if is_full:
            drawn = gradients.mT @ factor.standardized(deviations) / len(noise)
        else:
            drawn = (gradients * deviations).mean(0) / scale
        on_mean = on_mean + ranks.sum(gradients.mean(0))
        on_scale = on_scale + ranks.sum(drawn)
        on_shape = factor.shape_gradient(noise, gradients, ranks)
    _diagonal(on_scale).add_(1 / _diagonal(scale))  # from the entropy
    return _Gradient(on_mean, on_scale.triu() if is_full else on_scale, on_shape)


@update_rule("gradient")
class Gradient(UpdateRule):
    """Moves Gaussians and Student-t factors by their gradient, and the rest by mirror descent."""

    follows_gradient = True

    def direction(self, estimate: ElboEstimate, block_index: int, is_rate_given: bool) -> Direction:
        """Return the path along the gradient: in μ and C if the rate is given, and else in z."""
        if not estimate.plan.by_gradient(block_index):
            return super().direction(estimate, block_index, is_rate_given)
        factor: Any = estimate.factors[block_index]
        scale = factor.scale
        gradient = _gradient(estimate, block_index, scale)
        # For the step μ + C δ and C (I + Δ), the Fisher metric is ‖δ‖² + ‖Δ‖² + ‖diag Δ‖².
        shift = _times(scale, gradient.mean, transposed=True)
        stretch = _times(scale, gradient.scale, transposed=True)
        if scale.dim() == 2:
            stretch = stretch.triu()
        _diagonal(stretch).div_(2)
        squares = shift @ shift + stretch.square().sum() + _diagonal(stretch).square().sum()
        length = math.sqrt(estimate.plan.total(block_index, float(squares)))
        if not math.isfinite(length):
            raise gradient_not_finite(estimate, block_index)

        def at(rate: float) -> Factor | None:
            if is_rate_given:
                mean = factor.mean + rate * gradient.mean
                new_scale = scale + rate * gradient.scale
            else:
                change = rate * stretch
                _diagonal(change).exp_()  # I + Δ to first order, with a diagonal that is positive
                mean = factor.mean + rate * _times(scale, shift)
                new_scale = _times(scale, change)
            if not (_diagonal(new_scale) > 0).all() or not new_scale.sum().isfinite():
                return None
            new = factor.with_scale(mean, new_scale)
            if gradient.shape is None:
                return new
            return new.with_shape_step(rate * gradient.shape, is_natural=not is_rate_given)

        return Direction(at, not is_rate_given, length=length if is_rate_given else None)
