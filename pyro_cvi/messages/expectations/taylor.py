"""Laplace and delta-method VI (Wang and Blei 2013): E[f] ≈ f(m) + tr(∇²f(m) Σ) / 2.

Both report the ELBO under that approximation, and both send the curvature -∇²f(m). The delta method
maximizes it, and so sends its whole gradient in m. Laplace sends ∇f(m) alone, which takes the mean
to the mode.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.shared import SharedFunction
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.designs.base import Design, WholeDesign
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.messages.conjugate import Moments, at_mean, mean_of
from pyro_cvi.messages.cubature import column_moments, send_columns
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.expectation import Expectation, expectation
from pyro_cvi.utils.numerics import row_chunks

# From the (P, E, n) points of n rows, and which rows those are, to (P, n) values.
Rowwise = Callable[[Tensor, slice], Tensor]


def _rowwise(piece: BlockPiece) -> Rowwise:
    function, columns = piece.function, piece.columns
    if function is None:
        assert columns is not None
        return lambda points, _: points[:, 0] ** columns.power * points[:, 1].exp()
    return function if columns else lambda points, rows: function(points[:, 0], rows)


def _expanded_rows(
    function: Rowwise, rows: slice, mean: Tensor, covariance: Tensor, is_delta: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """At ``(n, E)`` means. Copy j of a row gives row j of its Hessian, so one pass gives all."""
    length, again = mean.shape[-1], is_delta or torch.is_grad_enabled()
    with torch.enable_grad():
        shift = mean.new_zeros(length, length, len(mean)).requires_grad_()
        values = function(mean.mT + shift, rows)
        slopes = derivative(values.sum(), shift)
        hessian = derivative(slopes.diagonal(0, 0, 1).sum(), shift, again).permute(2, 0, 1)
        spread = (hessian * covariance).sum((1, 2)) / 2
        third = derivative(spread.sum(), shift, False).sum(0) if is_delta else 0
    return values[0] + spread, (slopes[0] + third).mT.detach(), -hessian.detach()


class _Opaque:
    """A piece as a function of all the coordinates of its blocks, laid end to end."""

    def __init__(self, piece: BlockPiece, plan: Plan, factors: Sequence[Factor]) -> None:
        assert piece.node is not None
        self.piece, self.function = piece, SharedFunction(plan.trace.workspace)
        self.function.add(piece.node)
        self.numbers = sorted(piece.body_blocks)
        self.blocks = [plan.blocks[number] for number in self.numbers]
        self.factors = [factors[number] for number in self.numbers]
        self.mean = torch.cat([factor.mean for factor in self.factors])
        self.cost = sum(node.numel for node in self.function.graph)

    def rows(self, points: Tensor) -> Tensor:
        """From ``(P, D)`` to ``(P, R)``."""
        own = points.split([block.size for block in self.blocks], -1)
        shares = {
            latent.name: share
            for block, flat in zip(self.blocks, own, strict=True)
            for latent, share in block.unpack(mapped(flat, block.based_spans))
        }
        (values,) = self.function.at([shares[x.label] for x in self.function.sources])
        values = values.reshape(len(points), -1).to(points.dtype)
        return values if self.piece.positions is None else values[:, self.piece.positions]

    def _chunks(self, directions: Tensor) -> Iterator[Tensor]:
        return (directions[rows] for rows in row_chunks(len(directions), self.cost // 8))

    def _spreads(self, centre: Tensor, weights: Tensor | None, again: bool) -> Iterator[Tensor]:
        """Shares of tr(∇²f Σ) / 2, as second derivatives along the columns of a root of Σ."""
        roots = (x.draw(torch.ones_like(x.mean).diag()) - x.mean for x in self.factors)
        for directions in self._chunks(torch.block_diag(*roots)):
            with torch.enable_grad():
                step = centre.new_zeros(len(directions), 1).requires_grad_()
                values = self.rows(centre + step * directions)
                # The total is linear in the weights, so its gradient in them has the rows apart.
                own = torch.ones_like(values[0]).requires_grad_() if weights is None else weights
                slope = derivative((values @ own).sum(), step).sum()
                bend = derivative(slope, step, again or weights is None).sum() / 2
                spread = derivative(bend, own, again) if weights is None else bend
            yield spread

    def moments(self, first_order: bool) -> Moments:
        """As the sampled terms have it: by row if the scale is random, else the weighted total."""
        weights = None if self.piece.has_random_scale else self.piece.weight.contiguous()
        value = self.rows(self.mean[None])
        value = value[0] if weights is None else value @ weights
        again = torch.is_grad_enabled()
        return Moments(
            value if first_order else sum(self._spreads(self.mean, weights, again), value)
        )

    def send(self, number: int, scale: Tensor, is_delta: bool, messages: Messages) -> None:
        place, scale = self.numbers.index(number), scale.detach().contiguous()
        start, size = sum(x.size for x in self.blocks[:place]), self.blocks[place].size
        own, bends = slice(start, start + size), []
        with torch.enable_grad():
            for units in self._chunks(torch.ones_like(self.mean).diag()[own]):
                points = self.mean.repeat(len(units), 1).requires_grad_()
                slopes = derivative((self.rows(points) @ scale).sum(), points)
                bends.append(derivative((slopes * units).sum(), points, False)[:, own])
            centre, slope = self.mean.clone().requires_grad_(), slopes[0].detach()
            for spread in self._spreads(centre, scale, True) if is_delta else ():
                slope = slope + derivative(spread, centre, False)
        hessian = torch.cat(bends)
        messages.add(WholeDesign(size), slope[own], -(hessian + hessian.mT) / 2)


class _Expansion(Expectation):
    """Averages each non-conjugate piece through its second-order expansion about the mean."""

    expands = True

    def log_mean_exp(
        self, piece: BlockPiece, block_index: int, factor: Factor, design: Design
    ) -> Tensor:
        if not factor.has_normal_predictors:
            return super().log_mean_exp(piece, block_index, factor, design)
        return design.apply(factor.mean) + (factor.variance(design) / 2).log1p()

    def exponent_site(self, factor: Factor, design: Design, value: Tensor) -> tuple[Tensor, Tensor]:
        if not factor.has_normal_predictors:
            return super().exponent_site(factor, design, value)
        central = value / (1 + factor.variance(design) / 2)
        return value if self.maximizes_elbo else central, -central

    def _expand(self, piece: BlockPiece, mean: Tensor, covariance: Tensor) -> Moments:
        """For E predictors with ``(R, E)`` means and ``(R, E, E)`` covariances."""
        width = mean.shape[-1] * (piece.columns.width if piece.columns else 16) // 8
        function = _rowwise(piece)
        parts = (
            _expanded_rows(function, rows, mean[rows], covariance[rows], self.maximizes_elbo)
            for rows in row_chunks(len(mean), max(width, mean.shape[-1] ** 2))
        )
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def function_moments(self, piece: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        value, slope, curvature, *_ = self._expand(piece, mean[:, None], variance[:, None, None])
        assert slope is not None and curvature is not None
        return Moments(value, slope[:, 0], curvature[:, 0, 0])

    def joint_moments(self, piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
        if piece.columns is None:
            return _Opaque(piece, self.plan, factors).moments(first_order=False)
        return self._expand(piece, *column_moments(piece.columns, factors))

    def send_joint(
        self,
        piece: BlockPiece,
        block_index: int,
        factors: Sequence[Factor],
        scale: Tensor,
        moments: Callable[[], Moments],
        messages: Messages,
        repairs_gradients: bool,
    ) -> None:
        if piece.columns is None:
            opaque = _Opaque(piece, self.plan, factors)
            opaque.send(block_index, scale, self.maximizes_elbo, messages)
            return
        _, slope, curvature, *_ = moments()
        assert slope is not None and curvature is not None
        slope, curvature = scale[:, None] * slope, scale[:, None, None] * curvature
        send_columns(piece.columns, block_index, slope, curvature, messages)


@expectation("delta")
class Delta(_Expansion):
    """Maximizes the expanded ELBO, so its slope includes that of the trace term."""


@expectation("laplace")
class Laplace(_Expansion):
    """Sends the slope at the mean alone, which takes the mean to the mode."""

    maximizes_elbo = False

    def seeks_mode(self, factor: Factor) -> bool:
        return factor.has_normal_predictors

    def value_at_mean(self, piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
        if piece.node:
            return _Opaque(piece, self.plan, factors).moments(first_order=True)
        if piece.columns:
            mean = column_moments(piece.columns, list(map(at_mean, factors)))[0]
        else:
            assert piece.predictor is not None
            mean = mean_of(piece.predictor, factors)[:, None]
        return Moments(_rowwise(piece)(mean.mT[None], slice(None))[0])
