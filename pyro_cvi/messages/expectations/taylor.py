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
from pyro_cvi.messages.cubature import CHUNKS_PER_PROGRAM, column_moments, send_columns
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.expectation import Expectation, expectation
from pyro_cvi.utils.numerics import row_chunks

# From the (P, E, n) points of n rows, and which rows those are, to (P, n) values.
Rowwise = Callable[[Tensor, slice], Tensor]


# The values that a function of one predictor is taken to compute at a point, for lack of a count.
_SCALAR_WIDTH = 16


def _rowwise(piece: BlockPiece) -> Rowwise:
    """Return the body of a piece with a predictor or with columns as a function of E predictors."""
    function = piece.function
    columns = piece.columns
    if function is None:
        assert columns is not None
        return lambda points, _: points[:, 0] ** columns.power * points[:, 1].exp()
    if columns:
        return function
    return lambda points, rows: function(points[:, 0], rows)


def _expanded_rows(
    function: Rowwise, rows: slice, mean: Tensor, covariance: Tensor, is_delta: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return f(m) + tr(∇²f(m) Σ) / 2, its slope and -∇²f(m), for a chunk of n ``rows``.

    The means and the slopes are ``(n, E)``, and the covariances and the curvatures ``(n, E, E)``.
    The slope includes that of the trace term only if ``is_delta``.
    """
    length = mean.shape[-1]
    again = is_delta or torch.is_grad_enabled()
    with torch.enable_grad():
        # Each row is evaluated E times. Copy j gives row j of its Hessian, so one pass gives all.
        shift = mean.new_zeros(length, length, len(mean)).requires_grad_()
        values = function(mean.mT + shift, rows)
        slopes = derivative(values.sum(), shift)
        hessian = derivative(slopes.diagonal(0, 0, 1).sum(), shift, again).permute(2, 0, 1)
        spread = (hessian * covariance).sum((1, 2)) / 2
        spread_slope = derivative(spread.sum(), shift, again=False).sum(0) if is_delta else 0
    return values[0] + spread, (slopes[0] + spread_slope).mT.detach(), -hessian.detach()


class _OpaqueExpansion:
    """Expands an opaque piece in all the D coordinates of its blocks, laid end to end."""

    def __init__(self, piece: BlockPiece, plan: Plan, factors: Sequence[Factor]) -> None:
        assert piece.node is not None
        self.piece = piece
        self.function = SharedFunction(plan.trace.workspace)
        self.function.add(piece.node)
        self.block_indices = sorted(piece.body_blocks)
        self.blocks = [plan.blocks[index] for index in self.block_indices]
        self.factors = [factors[index] for index in self.block_indices]
        self.mean = torch.cat([factor.mean for factor in self.factors])
        self.cost = sum(node.numel for node in self.function.graph)  # elements for each point

    def rows(self, points: Tensor) -> Tensor:
        """Return the ``(P, R)`` values of the piece's body at ``(P, D)`` points."""
        by_block = points.split([block.size for block in self.blocks], -1)
        by_latent = {
            latent.name: share
            for block, flat in zip(self.blocks, by_block, strict=True)
            for latent, share in block.unpack(mapped(flat, block.based_spans))
        }
        (values,) = self.function.at([by_latent[source.label] for source in self.function.sources])
        values = values.reshape(len(points), -1).to(points.dtype)
        return values if self.piece.positions is None else values[:, self.piece.positions]

    def _chunks(self, directions: Tensor) -> Iterator[Tensor]:
        """Divide ``(P, D)`` directions into chunks at which the piece can be evaluated at once."""
        chunks = row_chunks(len(directions), self.cost // CHUNKS_PER_PROGRAM)
        return (directions[chunk] for chunk in chunks)

    def _spreads(self, centre: Tensor, weights: Tensor | None, again: bool) -> Iterator[Tensor]:
        """Yield summands of tr(∇²f Σ) / 2, as second derivatives along the columns of a root of Σ.

        With ``(R,)`` weights, f is the rows' weighted total and each summand is a scalar. With
        None, each is ``(R,)``. ``again`` says that they will be differentiated.
        """
        roots = (
            factor.draw(torch.ones_like(factor.mean).diag()) - factor.mean
            for factor in self.factors
        )
        for directions in self._chunks(torch.block_diag(*roots)):
            with torch.enable_grad():
                step = centre.new_zeros(len(directions), 1).requires_grad_()
                values = self.rows(centre + step * directions)
                if weights is None:
                    row_weights = torch.ones_like(values[0]).requires_grad_()
                else:
                    row_weights = weights
                slope = derivative((values @ row_weights).sum(), step).sum()
                spread = derivative(slope, step, again or weights is None).sum() / 2
                if weights is None:
                    # The total is linear in the weights, so its gradient in them has each row's.
                    spread = derivative(spread, row_weights, again)
            yield spread

    def moments(self, first_order: bool) -> Moments:
        """Return the expanded expectation, or only the value at the mean if ``first_order``.

        As for a sampled term, it is ``(R,)`` if the piece's scale is random, and otherwise the
        ``(1,)`` weighted total.
        """
        weights = None if self.piece.has_random_scale else self.piece.weight.contiguous()
        value = self.rows(self.mean[None])
        value = value[0] if weights is None else value @ weights
        if first_order:
            return Moments(value)
        spreads = self._spreads(self.mean, weights, again=torch.is_grad_enabled())
        return Moments(sum(spreads, value))

    def send(self, block_index: int, scale: Tensor, is_delta: bool, messages: Messages) -> None:
        """Add one block's slope and dense curvature, for the rows' total under an ``(R,)`` scale.

        The slope includes that of the trace term only if ``is_delta``.
        """
        place = self.block_indices.index(block_index)
        scale = scale.detach().contiguous()
        start = sum(block.size for block in self.blocks[:place])
        size = self.blocks[place].size
        span = slice(start, start + size)
        hessian_rows = []
        with torch.enable_grad():
            for axes in self._chunks(torch.ones_like(self.mean).diag()[span]):
                points = self.mean.repeat(len(axes), 1).requires_grad_()
                slopes = derivative((self.rows(points) @ scale).sum(), points)
                hessian_rows.append(derivative((slopes * axes).sum(), points, again=False)[:, span])
            centre = self.mean.clone().requires_grad_()
            slope = slopes[0].detach()
            if is_delta:
                for spread in self._spreads(centre, scale, again=True):
                    slope = slope + derivative(spread, centre, again=False)
        hessian = torch.cat(hessian_rows)
        messages.add(WholeDesign(size), slope[span], -(hessian + hessian.mT) / 2)


class _Expansion(Expectation):
    """Averages each non-conjugate piece through its second-order expansion about the mean."""

    expands = True

    def log_mean_exp(
        self, piece: BlockPiece, block_index: int, factor: Factor, design: Design
    ) -> Tensor:
        """Return m + log(1 + v / 2) for a normal share with mean m and variance v."""
        if not factor.has_normal_predictors:
            return super().log_mean_exp(piece, block_index, factor, design)
        return design.apply(factor.mean) + (factor.variance(design) / 2).log1p()

    def exponent_site(self, factor: Factor, design: Design, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curvature at the mean, with the slope there or that of the whole expansion."""
        if not factor.has_normal_predictors:
            return super().exponent_site(factor, design, value)
        central = value / (1 + factor.variance(design) / 2)
        slope = value if self.maximizes_elbo else central
        return slope, -central

    def _expand(self, piece: BlockPiece, mean: Tensor, covariance: Tensor) -> Moments:
        """Apply ``_expanded_rows`` to all rows, with ``(R, E)`` means and their covariances."""
        length = mean.shape[-1]
        values_per_point = piece.columns.width if piece.columns else _SCALAR_WIDTH
        width = max(length * values_per_point // CHUNKS_PER_PROGRAM, length**2)
        function = _rowwise(piece)
        parts = (
            _expanded_rows(function, rows, mean[rows], covariance[rows], self.maximizes_elbo)
            for rows in row_chunks(len(mean), width)
        )
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def function_moments(self, piece: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        value, slope, curvature, *_ = self._expand(piece, mean[:, None], variance[:, None, None])
        assert slope is not None and curvature is not None
        return Moments(value, slope[:, 0], curvature[:, 0, 0])

    def joint_moments(self, piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
        if piece.columns is None:
            return _OpaqueExpansion(piece, self.plan, factors).moments(first_order=False)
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
            opaque = _OpaqueExpansion(piece, self.plan, factors)
            opaque.send(block_index, scale, self.maximizes_elbo, messages)
            return
        _, slope, curvature, *_ = moments()
        assert slope is not None and curvature is not None
        slope = scale[:, None] * slope
        curvature = scale[:, None, None] * curvature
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
            return _OpaqueExpansion(piece, self.plan, factors).moments(first_order=True)
        if piece.columns:
            mean = column_moments(piece.columns, list(map(at_mean, factors)))[0]
        else:
            assert piece.predictor is not None
            mean = mean_of(piece.predictor, factors)[:, None]
        return Moments(_rowwise(piece)(mean.mT[None], slice(None))[0])
