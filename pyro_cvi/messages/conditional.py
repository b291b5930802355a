"""Integrate a term over a few coordinates by a rule, and over the rest as any other term is.

At each point of the rule, the rest of the block is Gaussian with a shifted mean and one covariance.
As with a cubature, the messages are the exact derivatives of the rule's value.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.binding import Binder
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.designs.base import CurvedDesign, Design, WholeDesign
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.rules import few_points


@dataclass
class _Given:
    """N(mean, root rootᵀ), as far as expectations need it."""

    mean: Tensor
    root: Tensor

    @property
    def marginal_variance(self) -> Tensor:
        return self.root.square().sum(-1)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return (self.root @ self.root.mT)[row, column]

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        return (matrix @ (self.root if columns is None else self.root[columns])).square().sum(-1)

    def variance(self, design: Design) -> Tensor:
        assert isinstance(design, CurvedDesign)
        return design.variance(self)

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        return (self.root if columns is None else self.root[columns]).to(dtype)

    log_mean_exp, condition_estimate = Gaussian.log_mean_exp, math.inf


class ConditionalTerm:
    """``estimate_of`` makes the estimate of a plan at some factors."""

    def __init__(
        self,
        bound: BlockPiece,
        plan: Plan,
        factors: Sequence[Factor],
        estimate_of: Callable[..., Any],
    ) -> None:
        (number,), self.bound, self.plan, self.estimate_of = (
            bound.body_blocks,
            bound,
            plan,
            estimate_of,
        )
        self.block, factor = plan.blocks[number], factors[number]
        assert bound.conditional is not None and isinstance(factor, Gaussian)
        self.conditional, self.mean = bound.conditional, factor.mean
        every = torch.arange(factor.size, device=self.mean.device)
        self.index = torch.cat([every[self.block.spans[x.label]] for x in self.conditional.given])
        self.root = factor.root_of_covariance()
        self.points, self.weights = few_points(len(self.index), self.mean.device, self.mean.dtype)

    def _at_points(self, differentiable: bool) -> Iterator[tuple[Tensor, Any]]:
        """The given coordinates at each point, and the estimate of the term there."""
        basis, triangle = torch.linalg.qr(self.root[self.index].mT)
        gain = self.root @ (basis := basis * triangle.diagonal().sign())
        root, given = self.root - gain @ basis.mT, self.conditional.given
        for mean in self.mean + self.points @ gain.mT:
            values = mean[self.index].requires_grad_(differentiable)
            shares = values.split([source.numel for source in given])
            split = self.conditional.at(
                {x: own.reshape(x.shape) for x, own in zip(given, shares, strict=True)}
            )
            binder, site = Binder([self.block]), self.bound.site
            pieces = [binder.bind(site, piece) for piece in split.pieces]
            plan = Plan(
                self.plan.trace, [self.block], pieces, pieces, {site: split.constant}, {}, {}
            )
            yield values, self.estimate_of(plan, [_Given(mean, root)])

    def moments(self) -> Moments:
        try:
            values = torch.stack([each.expected_log_joint() for _, each in self._at_points(False)])
        except torch.linalg.LinAlgError:
            values = torch.full_like(self.weights, torch.nan)  # a step to here is then shortened
        # Rounding grows with the condition number of the matrices that the term factorizes.
        value = (self.weights @ values)[None]
        return Moments(value, error=1e-9 * (value.abs() + len(self.mean)))

    @torch.enable_grad()
    def send(self, scale: Tensor, messages: Messages) -> None:
        slopes, curvature = [], self.root.new_zeros(self.root.shape)
        for weight, (values, estimate) in zip(self.weights, self._at_points(True), strict=True):
            (own,) = torch.autograd.grad(estimate.expected_log_joint(), values)
            with torch.no_grad():
                inner = estimate.messages(0)
                slopes.append(weight * inner.gradient.index_add(0, self.index, own))
                curvature += weight * inner.curvature
        covariance = (self.root @ self.root.mT).requires_grad_()
        rows = covariance[self.index]
        gain = torch.linalg.solve_triangular(
            torch.linalg.cholesky(rows[:, self.index]), rows, upper=False
        )
        slope = torch.stack(slopes)
        change = (self.points @ gain * slope).sum() + (gain @ curvature * gain).sum() / 2
        (bend,) = torch.autograd.grad(change, covariance)
        scale = scale.detach()
        messages.add(
            WholeDesign(len(self.mean)), scale * slope.sum(0), scale * (curvature - bend - bend.mT)
        )
