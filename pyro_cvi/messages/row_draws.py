"""The stochastic gradients of Khan and Lin's Algorithm 1: each row draws its own predictor.

A row's message is then the mean of f′ and of -f″ over its draws, and q keeps whatever structure
quadrature would give it.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.planning.blocks import UNCONSTRAINED
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.factor import Factor
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.noise import Noise
from pyro_cvi.utils.numerics import row_chunks


def _by_derivatives(function: RowFunction, rows: slice, points: Tensor) -> Tensor:
    with torch.enable_grad():
        shift = torch.zeros_like(points, requires_grad=True)
        values = function(points + shift, rows)
        slopes = derivative(values.sum(), shift)
        bends = derivative(slopes.sum(), shift, again=False)
    return torch.stack([values, slopes, -bends]).mean(1)


def _by_values(
    function: RowFunction, rows: slice, mean: Tensor, sd: Tensor, noise: Tensor
) -> Tensor:
    """Stein's identities, since f″ misses a kink. The value at the mean is a control variate."""
    up, down = (function(mean + sign * sd * noise, rows) for sign in (1, -1))
    bend = (up + down) / 2 - function(mean[None], rows)
    slope, curvature = (up - down) * noise / (2 * sd), bend * (1 - noise.square()) / sd.square()
    return torch.stack([(up + down) / 2, slope, curvature]).mean(1)


class DrawnEstimate(ElboEstimate):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        # By piece and block, as (draws, rows). All estimates of one step share them.
        self._draws: dict[tuple[int, int | None], Tensor] = {}

    @property
    def is_noisy(self) -> bool:
        return not all(map(self.plan.is_conjugate, range(len(self.factors))))

    def _copy(self, factors: Sequence[Factor], noise: Noise | None) -> "DrawnEstimate":
        other = super()._copy(factors, noise)
        assert isinstance(other, DrawnEstimate)
        other._draws = self._draws
        return other

    def redrawn(self, pairs: int | None = None) -> ElboEstimate:
        noise = super().redrawn(pairs).noise
        return DrawnEstimate(self.plan, self.factors, self.sampled, noise)

    def under(self, plan: Plan) -> ElboEstimate:
        other = super().under(plan)
        assert isinstance(other, DrawnEstimate)
        other._draws = self._draws
        return other

    def _row_noise(self, bound: BlockPiece, number: int | None, like: Tensor) -> Tensor:
        key, shape = (self.plan.places[bound], number), (self.plan.method.row_draws or 1, len(like))
        if key not in self._draws or self._draws[key].shape != shape:
            self._draws[key] = torch.randn(shape, dtype=like.dtype, device=like.device)
        return self._draws[key]

    def _log_mean_exp(self, bound: BlockPiece, number: int) -> Tensor:
        if self.plan.blocks[number].family not in UNCONSTRAINED:
            return super()._log_mean_exp(bound, number)
        assert bound.exponent is not None
        factor, design = self.factors[number], bound.exponent.designs[number]
        mean, sd = design.apply(factor.mean), _deviation(factor.variance(design))
        noise = self._row_noise(bound, number, mean)
        return mean + (sd * noise).logsumexp(0) - math.log(len(noise))

    def _function_moments(self, bound: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        function = bound.function
        assert function is not None
        noise, sd = self._row_noise(bound, None, mean), _deviation(variance)
        parts = [
            _by_values(function, rows, mean[rows], sd[rows], noise[:, rows])
            if bound.site in self.plan.rough
            else _by_derivatives(function, rows, mean[rows] + sd[rows] * noise[:, rows])
            for rows in row_chunks(len(mean), 4 * len(noise))
        ]
        return Moments(*torch.cat(parts, -1))


def _deviation(variance: Tensor) -> Tensor:
    """Never zero, so that a row with a design of zeros has finite derivatives."""
    return variance.clamp(min=torch.finfo(variance.dtype).eps ** 2).sqrt()
