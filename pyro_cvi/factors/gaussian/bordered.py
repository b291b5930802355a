"""Gaussians of many small groups and a few shared coordinates, at a cost linear in the groups.

    P = [[A, B], [Bᵀ, D]]

A is block-diagonal in an arrow, and block-tridiagonal in a chain. Given the shared coordinates w,
the groups have the precision A and move by -A⁻¹ B w. The precision of w is the Schur complement.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import cholesky, tril_from_fields, tril_to_fields
from pyro_cvi.factors.gaussian.arrangement import Arrangement, Blocks
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.batched import symmetric, times
from pyro_cvi.factors.gaussian.tridiagonal import (
    Tridiagonal,
    from_markov_fields,
    multiply,
    to_markov_fields,
)
from pyro_cvi.factors.structure import Dependence, Proposal, Structure

_OF_SHARED = "shared_"


class BorderedGaussian(Gaussian):
    linked: ClassVar[bool]

    def __init__(
        self,
        mean: Tensor,
        order: Arrangement,
        table: Tensor,
        factors: tuple[Tridiagonal, Tensor, Tensor],
    ) -> None:
        self.mean, self.order = mean, order
        self.table = table  # of P, with each entry added to its mirror image
        self.groups, self.gain, self.tril = factors  # A, A⁻¹ B, and the Schur complement's factor

    @classmethod
    def _factored(
        cls, mean: Tensor, order: Arrangement, table: Tensor
    ) -> "BorderedGaussian | None":
        diagonal, links, coupling, border = _halved(order.blocks(table))
        if (groups := Tridiagonal.factor(diagonal, links)) is None:
            return None
        gain = groups.solve(coupling) if len(border) else coupling
        tril = cholesky(border - coupling.flatten(0, 1).mT @ gain.flatten(0, 1))
        return None if tril is None else cls(mean, order, table, (groups, gain, tril))

    @classmethod
    def _of(cls, mean: Tensor, order: Arrangement, precision: Blocks) -> "BorderedGaussian":
        diagonal, links, coupling, border = precision
        table = order.table(
            Blocks(diagonal, None if links is None else 2 * links, 2 * coupling, border)
        )
        if (result := cls._factored(mean, order, table)) is None:
            raise torch.linalg.LinAlgError("The precision of q is singular to working precision.")
        return result

    @cached_property
    def _covariances(self) -> Tensor:
        diagonal, links = self.groups.covariances()
        border = torch.cholesky_inverse(self.tril) if len(self.tril) else self.tril
        coupling = -self.gain @ border
        if len(border):
            diagonal = diagonal - times(coupling, self.gain.mT)
            links = links - times(coupling, self.gain.roll(1, 0).mT) if self.linked else links
        return self.order.table(Blocks(diagonal, links, coupling, border))

    @property
    def marginal_variance(self) -> Tensor:
        diagonal, _, _, border = self.order.blocks(self._covariances)
        return self.order.joined(
            diagonal.diagonal(0, -1, -2)[..., None], border.diagonal()[:, None]
        )[0]

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.groups.log_det() + 2 * self.tril.diagonal().log().sum()

    @cached_property
    def slack(self) -> float:  # type: ignore[override]
        """The variance of a difference between neighbours cancels, and a stiff prior scales it."""
        magnitude = self.table.abs() @ self._covariances.abs()
        return float(magnitude) * torch.finfo(magnitude.dtype).eps / self.size

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Only those where P may be nonzero, which are all that the model's terms read."""
        return self._covariances[self.order.positions(row, column)]

    def covariance(self, index: Tensor) -> Tensor:
        positions = self.order.positions(index.unsqueeze(-1), index.unsqueeze(-2))
        if not (positions == self.order.outside).any():
            return self._covariances[positions]
        units = self.mean.new_zeros(*index.shape, self.size).scatter_(-1, index.unsqueeze(-1), 1.0)
        return self.solve(units).gather(-1, index.unsqueeze(-2).expand(positions.shape))

    def solve(self, vectors: Tensor) -> Tensor:
        """Σ v, for ``(..., D)``."""
        grouped, shared = self.order.split(vectors)
        shared = shared - self.gain.flatten(0, 1).mT @ grouped.flatten(0, 1)
        shared = torch.cholesky_solve(shared, self.tril)
        return self._joined(self.groups.solve(grouped), shared).reshape(vectors.shape)

    def _joined(self, given_shared: Tensor, shared: Tensor) -> Tensor:
        return self.order.joined(
            given_shared - self.gain @ shared if len(shared) else given_shared, shared
        )

    def quadratic(self, delta: Tensor) -> Tensor:
        grouped, shared = self.order.split(delta)
        own = self.groups.quadratic(grouped + self.gain @ shared if len(shared) else grouped)
        return (own + (self.tril.mT @ shared).square().sum(0)).reshape(delta.shape[:-1])

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, BorderedGaussian)
        return (self.table - other.table) @ other._covariances + self.size

    def draw(self, noise: Tensor) -> Tensor:
        grouped, shared = self.order.split(noise)
        shared = torch.linalg.solve_triangular(self.tril.mT, shared, upper=True)
        return self.mean + self._joined(self.groups.coloured(grouped), shared).reshape(noise.shape)

    def _scaled(self, factor: Tensor, extra: Tensor) -> "BorderedGaussian":
        """With the precision diag(factor) P diag(factor) + diag(extra)."""
        diagonal, links, coupling, border = _halved(self.order.blocks(self.table))
        (own, shared), (own_extra, shared_extra) = self.order.split(factor), self.order.split(extra)
        own = own.masked_fill(self.order.members[..., None] < 0, 1.0)
        scaled = Blocks(
            own * diagonal * own.mT + own_extra[..., 0].diag_embed(),
            None if links is None else own * links * own.roll(1, 0).mT,
            own * coupling * shared.mT,
            shared * border * shared.mT + shared_extra[:, 0].diag(),
        )
        return self._of(self.mean, self.order, scaled)

    def rescaled(self, factor: Tensor) -> Gaussian:
        return self._scaled(factor, torch.zeros_like(factor))

    def _marginal_log_prob(self, value: Tensor, kept: Tensor) -> Tensor:
        """The joint density over the conditional one of the other coordinates, at their mode."""
        dropped = (~kept).to(self.mean.dtype)
        conditional, delta = self._scaled(dropped, 1 - dropped), (value - self.mean) * kept
        diagonal, links, coupling, border = _halved(self.order.blocks(self.table))
        grouped, shared = self.order.split(delta)
        pull = self.order.joined(
            multiply(diagonal, links, grouped) + coupling @ shared,
            coupling.flatten(0, 1).mT @ grouped.flatten(0, 1) + border @ shared,
        )
        mode = self.mean + delta - conditional.solve(pull * dropped).reshape(delta.shape)
        normalizer = conditional.log_det_precision - dropped.sum() * math.log(2 * math.pi)
        return self.log_prob(mode) - normalizer / 2

    def step(self, messages: Messages, rate: float) -> Factor | None:
        order, table = self.order, torch.zeros_like(self.table)
        for design, weights in messages.curved:
            for row, column, values in design.gram_entries(weights):
                table.index_add_(0, order.positions(row, column).reshape(-1), values.reshape(-1))
        table = messages.ranks.sum(table)
        table[-1] = 0  # the planner has shown the other entries to be zero
        order.blocks(table).diagonal.diagonal(0, -1, -2).masked_fill_(order.members < 0, 1.0)
        result = self._factored(self.mean, order, table.lerp_(self.table, 1 - rate))
        if result is not None:
            result.mean = torch.add(self.mean, result.solve(messages.gradient), alpha=rate)
        return result

    def to_fields(self) -> dict[str, Tensor]:
        diagonal, links, _, _ = _halved(self.order.blocks(self.table))
        shared = {_OF_SHARED + name: x for name, x in tril_to_fields(self.tril).items()}
        return {
            "loc": self.mean,
            **to_markov_fields(diagonal, links, self.groups),
            **({"gain": self.gain, **shared} if len(self.tril) else {}),
            "pattern": self.order.members,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        mean, (diagonal, links) = fields["loc"], from_markov_fields(fields)
        order = Arrangement(fields["pattern"].long(), len(mean), cls.linked)
        gain, tril = mean.new_zeros(*order.members.shape, 0), mean.new_zeros(0, 0)
        if "gain" in fields:
            shared = {name: fields[_OF_SHARED + name] for name in ("log_diagonal", "lower")}
            gain, tril = fields["gain"], tril_from_fields(shared)
        coupling = multiply(diagonal, links, gain)
        border = tril @ tril.mT + gain.flatten(0, 1).mT @ coupling.flatten(0, 1)
        return cls._of(mean, order, Blocks(diagonal, links, coupling, border))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        assert pattern is not None
        order = Arrangement(pattern, len(mean), cls.linked)
        own, shared = order.split(1 / variance)
        diagonal = own[..., 0].masked_fill(pattern < 0, 1.0).diag_embed()
        coupling = mean.new_zeros(*pattern.shape, len(shared))
        links = torch.zeros_like(diagonal) if cls.linked else None
        return cls._of(mean, order, Blocks(diagonal, links, coupling, shared[:, 0].diag()))


def _halved(summed: Blocks) -> Blocks:
    diagonal, links, coupling, border = summed
    return Blocks(
        symmetric(diagonal), None if links is None else links / 2, coupling / 2, symmetric(border)
    )


class Arrow(Structure):
    """Groups that are independent given a few shared coordinates. The pattern has their members."""

    key, priority = "arrow", -2

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        grouped = dependence.grouped
        return Proposal(grouped.members) if grouped and not grouped.is_linked else None


class Chain(Structure):
    """As an arrow, but each group also depends on the one before it."""

    key, priority = "chain", -2

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        grouped = dependence.grouped
        return Proposal(grouped.members) if grouped and grouped.is_linked else None


@factor_for(Gaussian, Arrow)
class ArrowGaussian(BorderedGaussian):
    linked = False


@factor_for(Gaussian, Chain)
class ChainGaussian(BorderedGaussian):
    linked = True
