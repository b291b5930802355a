"""Draws for every term that is not conjugate.

The planner marks such terms as sampled, unless a rate and a number of draws were both given. Then
these are the stochastic gradients of Khan and Lin's Algorithm 1: each row draws its own predictor,
its message is the mean of f′ and of -f″ over those draws, and q keeps whatever structure quadrature
would give it.
"""

import math

import torch
from torch import Tensor
from typing_extensions import Self

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.expectation import Expectation, expectation
from pyro_cvi.utils.numerics import row_chunks

# About how many temporaries a function makes at each draw, by which rows are divided into chunks.
_TEMPORARIES_PER_DRAW = 4


def _by_derivatives(function: RowFunction, rows: slice, points: Tensor) -> Tensor:
    """Return the means of f, f′ and -f″ over the ``(draws, n)`` points of n rows, as ``(3, n)``."""
    with torch.enable_grad():
        shift = torch.zeros_like(points, requires_grad=True)
        values = function(points + shift, rows)
        slopes = derivative(values.sum(), shift)
        second_derivatives = derivative(slopes.sum(), shift, again=False)
    return torch.stack([values, slopes, -second_derivatives]).mean(1)


def _by_values(
    function: RowFunction, rows: slice, mean: Tensor, sd: Tensor, noise: Tensor
) -> Tensor:
    """Return estimates of E[f], E[f′] and -E[f″] as ``(3, n)``, from ``(draws, n)`` noise.

    They use only values of f, through Stein's identities, since f″ misses a kink. Each draw is
    mirrored about the mean, and the value at the mean is a control variate.
    """
    up, down = (function(mean + sign * sd * noise, rows) for sign in (1, -1))
    bend = (up + down) / 2 - function(mean[None], rows)
    slope = (up - down) * noise / (2 * sd)
    curvature = bend * (1 - noise.square()) / sd.square()
    return torch.stack([(up + down) / 2, slope, curvature]).mean(1)


@expectation("sampled")
class Sampled(Expectation):
    """Draws each row's predictor if the method has ``row_draws``, and is the base class if not."""

    draws = True

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        # By piece and block, as (draws, rows). All estimates of one step share them.
        self._noises: dict[tuple[int, int | None], Tensor] = {}

    @property
    def is_noisy(self) -> bool:
        if not self.plan.method.row_draws:
            return False
        return not all(map(self.plan.is_conjugate, range(len(self.plan.blocks))))

    def redrawn(self) -> Self:
        return type(self)(self.plan) if self.plan.method.row_draws else self

    def _row_noise(self, piece: BlockPiece, block_index: int | None, like: Tensor) -> Tensor:
        """Return the ``(draws, R)`` standard normals of one block's share of a piece's exponent.

        With no ``block_index``, they are those of its predictor. They are drawn at their first use.
        """
        key = self.plan.places[piece], block_index
        draw_count = self.plan.method.row_draws or 1
        shape = draw_count, len(like)
        if key not in self._noises or self._noises[key].shape != shape:
            self._noises[key] = torch.randn(shape, dtype=like.dtype, device=like.device)
        return self._noises[key]

    def log_mean_exp(
        self, piece: BlockPiece, block_index: int, factor: Factor, design: Design
    ) -> Tensor:
        if not (self.plan.method.row_draws and factor.has_normal_predictors):
            return super().log_mean_exp(piece, block_index, factor, design)
        mean = design.apply(factor.mean)
        sd = _deviation(factor.variance(design))
        noise = self._row_noise(piece, block_index, mean)
        return mean + (sd * noise).logsumexp(0) - math.log(len(noise))

    def function_moments(self, piece: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        if not self.plan.method.row_draws:
            return super().function_moments(piece, mean, variance)
        function = piece.function
        assert function is not None
        noise = self._row_noise(piece, None, mean)
        sd = _deviation(variance)
        parts = []
        for rows in row_chunks(len(mean), _TEMPORARIES_PER_DRAW * len(noise)):
            if piece.site in self.plan.rough:
                part = _by_values(function, rows, mean[rows], sd[rows], noise[:, rows])
            else:
                part = _by_derivatives(function, rows, mean[rows] + sd[rows] * noise[:, rows])
            parts.append(part)
        return Moments(*torch.cat(parts, -1))


def _deviation(variance: Tensor) -> Tensor:
    """Return √variance, kept above zero so that a row of zeros has finite derivatives."""
    return variance.clamp(min=torch.finfo(variance.dtype).eps ** 2).sqrt()
