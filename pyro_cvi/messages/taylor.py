"""Laplace and delta-method VI (Wang and Blei 2013): E[f] ≈ f(m) + tr(∇²f(m) Σ) / 2.

Both report the ELBO under that approximation, and both send the curvature -∇²f(m). The delta method
maximizes it, and so sends its whole gradient in m. Laplace sends ∇f(m) alone, which takes the mean
to the mode.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED
from pyro_cvi.compiler.forms.shared import SharedFunction
from pyro_cvi.compiler.planning.blocks import UNCONSTRAINED
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.designs.base import Design, WholeDesign
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.messages.conjugate import Moments, mean_of
from pyro_cvi.messages.cubature import column_moments, send_columns
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.estimate import ElboEstimate, Score
from pyro_cvi.utils.numerics import row_chunks

# From the (P, E, n) points of n rows, and which rows those are, to (P, n) values.
Rowwise = Callable[[Tensor, slice], Tensor]


def _rowwise(bound: BlockPiece) -> Rowwise:
    function, columns = bound.function, bound.columns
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

    def __init__(self, bound: BlockPiece, plan: Plan, factors: Sequence[Factor]) -> None:
        assert bound.node is not None
        self.bound, self.function = bound, SharedFunction(plan.trace.workspace)
        self.function.add(bound.node)
        self.numbers = sorted(bound.body_blocks)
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
        return values if self.bound.positions is None else values[:, self.bound.positions]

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
        weights = None if self.bound.has_random_scale else self.bound.weight.contiguous()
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


class _Mode:
    """A Gaussian factor without its variance."""

    slack = 0.0

    def __init__(self, mean: Tensor) -> None:
        self.mean = mean

    def variance(self, design: Design) -> Tensor:
        zeros = torch.zeros_like(design.apply(self.mean))
        return zeros if zeros.dim() == 1 else zeros.diag_embed()

    def entropy(self) -> Tensor:
        return self.mean.new_zeros(())


class ExpandedEstimate(ElboEstimate):
    @property
    def _is_delta(self) -> bool:
        return self.plan.method.expectation == "delta"

    def _exponent_spread(self, bound: BlockPiece, number: int) -> Tensor:
        assert bound.exponent is not None
        return self.factors[number].variance(bound.exponent.designs[number]) / 2

    def _log_mean_exp(self, bound: BlockPiece, number: int) -> Tensor:
        if self.plan.blocks[number].family not in UNCONSTRAINED:
            return super()._log_mean_exp(bound, number)
        assert bound.exponent is not None
        mean = bound.exponent.designs[number].apply(self.factors[number].mean)
        return mean + self._exponent_spread(bound, number).log1p()

    def _exponent_site(
        self, bound: BlockPiece, number: int, value: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.plan.blocks[number].family not in UNCONSTRAINED:
            return super()._exponent_site(bound, number, value)
        at_mean = value / (1 + self._exponent_spread(bound, number))
        return value if self._is_delta else at_mean, -at_mean

    def _expand(self, bound: BlockPiece, mean: Tensor, covariance: Tensor) -> Moments:
        width = mean.shape[-1] * (bound.columns.width if bound.columns else 16) // 8
        parts = (
            _expanded_rows(_rowwise(bound), rows, mean[rows], covariance[rows], self._is_delta)
            for rows in row_chunks(len(mean), max(width, mean.shape[-1] ** 2))
        )
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def _function_moments(self, bound: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        value, slope, curvature, *_ = self._expand(bound, mean[:, None], variance[:, None, None])
        assert slope is not None and curvature is not None
        return Moments(value, slope[:, 0], curvature[:, 0, 0])

    def _joint_moments(self, bound: BlockPiece) -> Moments:
        if bound.columns is None:
            return _Opaque(bound, self.plan, self.factors).moments(first_order=False)
        return self._expand(bound, *column_moments(bound.columns, self.factors))

    def _send_joint(self, bound: BlockPiece, number: int, messages: Messages) -> None:
        scale = self._scale(bound)
        if bound.columns is None:
            _Opaque(bound, self.plan, self.factors).send(number, scale, self._is_delta, messages)
            return
        _, slope, curvature, *_ = self._body(bound)
        assert slope is not None and curvature is not None
        slope, curvature = scale[:, None] * slope, scale[:, None, None] * curvature
        send_columns(bound.columns, number, slope, curvature, messages)

    def _at_mean(self, bound: BlockPiece) -> Moments:
        if bound.node:
            return _Opaque(bound, self.plan, self.factors).moments(first_order=True)
        if bound.columns:
            mean = column_moments(bound.columns, list(map(_mode_of, self.factors)))[0]
        else:
            assert bound.predictor is not None
            mean = mean_of(bound.predictor, self.factors)[:, None]
        return Moments(_rowwise(bound)(mean.mT[None], slice(None))[0])

    def scores_the_elbo(self, number: int) -> bool:
        return self._is_delta or self.plan.blocks[number].family not in UNCONSTRAINED

    def score(self, number: int) -> Score:
        """Under Laplace, the function whose mode the block seeks."""
        if self.scores_the_elbo(number):
            return super().score(number)
        for bound in self.plan.touching[number]:
            if bound.body in NOT_CLOSED and number not in bound.body_blocks:
                self._body(bound)  # here, where it is remembered
        mode = self.replace({number: _mode_of(self.factors[number])})
        for bound in self.plan.touching[number]:
            if bound.body in NOT_CLOSED and number in bound.body_blocks:
                mode._bodies[bound] = self._at_mean(bound)
        return ElboEstimate.score(mode, number)


def _mode_of(factor: Factor) -> Any:
    return _Mode(factor.mean)
