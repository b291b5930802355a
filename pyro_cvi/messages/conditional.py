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

# The relative error that is reported for a term's value. It is far above the rounding of one
# operation, since rounding grows with the condition number of the term's factorizations.
_RELATIVE_ERROR = 1e-9


@dataclass
class _ConditionalGaussian:
    """N(mean, root rootᵀ), with as much of ``Factor`` and ``Covariance`` as expectations need.

    The covariance is singular, since the given coordinates have no variance.
    """

    mean: Tensor  # (D,)
    root: Tensor  # (D, D)

    condition_estimate = math.inf
    log_mean_exp = Gaussian.log_mean_exp

    @property
    def marginal_variance(self) -> Tensor:
        return self.root.square().sum(-1)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return (self.root @ self.root.mT)[row, column]

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        root = self.root if columns is None else self.root[columns]
        return (matrix @ root).square().sum(-1)

    def variance(self, design: Design) -> Tensor:
        assert isinstance(design, CurvedDesign)
        return design.variance(self)

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        root = self.root if columns is None else self.root[columns]
        return root.to(dtype)


class ConditionalTerm:
    """The body of a conditional piece under its one Gaussian block, N(m, Σ) on D coordinates.

    G of those are given, and the rule has P standard normal points x in them. With L the Cholesky
    factor of their covariance, the ``(D, G)`` gain is K = Σ[:, given] L⁻ᵀ. At a point, the block is
    then N(m + K x, Σ - K Kᵀ).

    ``estimate_of`` makes the estimate of a plan at some factors.
    """

    def __init__(
        self,
        piece: BlockPiece,
        plan: Plan,
        factors: Sequence[Factor],
        estimate_of: Callable[..., Any],
    ) -> None:
        (block_index,) = piece.body_blocks
        factor = factors[block_index]
        assert piece.conditional is not None and isinstance(factor, Gaussian)
        self.piece = piece
        self.plan = plan
        self.estimate_of = estimate_of
        self.block = plan.blocks[block_index]
        self.conditional = piece.conditional
        self.mean = factor.mean
        coordinates = torch.arange(factor.size, device=self.mean.device)
        spans = (self.block.spans[source.label] for source in self.conditional.given)
        self.index = torch.cat([coordinates[span] for span in spans])  # (G,), the given coordinates
        self.root = factor.root_of_covariance()
        self.points, self.weights = few_points(len(self.index), self.mean.device, self.mean.dtype)

    def _at_points(self, differentiable: bool) -> Iterator[tuple[Tensor, Any]]:
        """Yield the ``(G,)`` given coordinates at each point, and the term's estimate there."""
        basis, triangle = torch.linalg.qr(self.root[self.index].mT)
        # With these signs the triangle is Lᵀ, so the gain is the one that ``send`` differentiates.
        basis = basis * triangle.diagonal().sign()
        gain = self.root @ basis
        root = self.root - gain @ basis.mT
        given = self.conditional.given
        site = self.piece.site
        for mean in self.mean + self.points @ gain.mT:
            values = mean[self.index].requires_grad_(differentiable)
            shares = values.split([source.numel for source in given])
            by_source = {
                source: share.reshape(source.shape)
                for source, share in zip(given, shares, strict=True)
            }
            split = self.conditional.at(by_source)
            binder = Binder([self.block])
            pieces = [binder.bind(site, piece) for piece in split.pieces]
            plan = Plan(
                trace=self.plan.trace,
                blocks=[self.block],
                pieces=pieces,
                site_pieces=pieces,
                constants={site: split.constant},
                handling={},
                ties={},
            )
            yield values, self.estimate_of(plan, [_ConditionalGaussian(mean, root)])

    def moments(self) -> Moments:
        """Return the ``(1,)`` expectation of the body. It is NaN if a factorization fails."""
        try:
            estimates = self._at_points(differentiable=False)
            values = torch.stack([estimate.expected_log_joint() for _, estimate in estimates])
        except torch.linalg.LinAlgError:
            values = torch.full_like(self.weights, torch.nan)  # a step to here is then shortened
        value = (self.weights @ values)[None]
        return Moments(value, error=_RELATIVE_ERROR * (value.abs() + len(self.mean)))

    @torch.enable_grad()
    def send(self, scale: Tensor, messages: Messages) -> None:
        """Add the gradient ∂F/∂m and the curvature -2 ∂F/∂Σ, times the ``(1,)`` ``scale``.

        F is the rule's value. It depends on Σ directly, and also through the gain.
        """
        slopes = []
        curvature = self.root.new_zeros(self.root.shape)
        at_points = self._at_points(differentiable=True)
        for weight, (values, estimate) in zip(self.weights, at_points, strict=True):
            (given_slope,) = torch.autograd.grad(estimate.expected_log_joint(), values)
            with torch.no_grad():
                inner = estimate.messages(0)
                slopes.append(weight * inner.gradient.index_add(0, self.index, given_slope))
                curvature += weight * inner.curvature
        covariance = (self.root @ self.root.mT).requires_grad_()
        given_rows = covariance[self.index]
        gain = torch.linalg.solve_triangular(  # Kᵀ
            torch.linalg.cholesky(given_rows[:, self.index]), given_rows, upper=False
        )
        slope = torch.stack(slopes)
        # This has F's gradient in the gain, which moves each mean and narrows the covariance.
        surrogate = (self.points @ gain * slope).sum() + (gain @ curvature * gain).sum() / 2
        (through_gain,) = torch.autograd.grad(surrogate, covariance)
        scale = scale.detach()
        messages.add(
            WholeDesign(len(self.mean)),
            scale * slope.sum(0),
            scale * (curvature - through_gain - through_gain.mT),
        )
