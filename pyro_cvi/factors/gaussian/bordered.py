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
from pyro_cvi.factors.gaussian.base import Gaussian, SolvedGaussian
from pyro_cvi.factors.gaussian.batched import symmetric, times
from pyro_cvi.factors.gaussian.tridiagonal import (
    Tridiagonal,
    from_markov_fields,
    multiply,
    to_markov_fields,
)
from pyro_cvi.factors.structure import Dependence, Proposal, Structure

_SHARED_PREFIX = "shared_"  # of the saved fields that hold the factor of the Schur complement


class BorderedGaussian(SolvedGaussian):
    """A Gaussian over G groups of E coordinates and S shared ones, with a bordered precision.

    The ``table`` holds P folded: only the sum of an entry and its mirror image has a meaning, and
    ``unfolded`` recovers the blocks. A short group is padded with standard normal coordinates.
    """

    linked: ClassVar[bool]  # whether the groups form a chain

    def __init__(
        self,
        mean: Tensor,
        order: Arrangement,
        table: Tensor,
        factors: tuple[Tridiagonal, Tensor, Tensor],
    ) -> None:
        self.mean = mean
        self.order = order
        self.table = table
        # A in factored form, the (G, E, S) gain A⁻¹ B, and the Schur complement's (S, S) factor.
        self.groups, self.gain, self.tril = factors

    @classmethod
    def _from_table(
        cls, mean: Tensor, order: Arrangement, table: Tensor
    ) -> "BorderedGaussian | None":
        """Return the Gaussian with this folded P, or None unless P is positive definite."""
        diagonal, links, coupling, border = unfolded(order.blocks(table))
        groups = Tridiagonal.factor(diagonal, links)
        if groups is None:
            return None
        gain = groups.solve(coupling) if len(border) else coupling
        tril = cholesky(border - coupling.flatten(0, 1).mT @ gain.flatten(0, 1))
        return None if tril is None else cls(mean, order, table, (groups, gain, tril))

    @classmethod
    def _from_blocks(
        cls, mean: Tensor, order: Arrangement, precision: Blocks
    ) -> "BorderedGaussian":
        """Return the Gaussian with these blocks of P, and raise unless P is positive definite."""
        diagonal, links, coupling, border = precision
        folded_links = None if links is None else 2 * links
        table = order.table(Blocks(diagonal, folded_links, 2 * coupling, border))
        result = cls._from_table(mean, order, table)
        if result is None:
            raise torch.linalg.LinAlgError("The precision of q is singular to working precision.")
        return result

    @cached_property
    def _covariances(self) -> Tensor:
        """The flat table of the entries of Σ at the places where P may be nonzero, not folded."""
        diagonal, links = self.groups.covariances()
        border = torch.cholesky_inverse(self.tril) if len(self.tril) else self.tril
        coupling = -self.gain @ border
        if len(border):
            diagonal = diagonal - times(coupling, self.gain.mT)
            if self.linked:
                links = links - times(coupling, self.gain.roll(1, 0).mT)
        return self.order.table(Blocks(diagonal, links, coupling, border))

    @property
    def marginal_variance(self) -> Tensor:
        diagonal, _, _, border = self.order.blocks(self._covariances)
        grouped = diagonal.diagonal(0, -1, -2)[..., None]
        shared = border.diagonal()[:, None]
        return self.order.joined(grouped, shared)[0]

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.groups.log_det() + 2 * self.tril.diagonal().log().sum()

    @cached_property
    def slack(self) -> float:  # type: ignore[override]
        """The rounding error in tr(P Σ), for each coordinate.

        The variance of a difference between neighbours is found by cancellation, and a stiff prior
        multiplies the error.
        """
        magnitude = self.table.abs() @ self._covariances.abs()
        return float(magnitude) * torch.finfo(magnitude.dtype).eps / self.size

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Return Σ[row, column] where P may be nonzero, and zero elsewhere.

        The model's terms read no other entries. ``covariance`` gives the true values of all.
        """
        return self._covariances[self.order.positions(row, column)]

    def has_entries(self, row: Tensor, column: Tensor) -> bool:
        return not (self.order.positions(row, column) == self.order.outside).any()

    def solve(self, vectors: Tensor) -> Tensor:
        grouped, shared = self.order.split(vectors)
        shared = shared - self.gain.flatten(0, 1).mT @ grouped.flatten(0, 1)
        shared = torch.cholesky_solve(shared, self.tril)
        return self._with_shared(self.groups.solve(grouped), shared).reshape(vectors.shape)

    def _with_shared(self, given_shared: Tensor, shared: Tensor) -> Tensor:
        """Return ``(M, D)`` vectors in which the groups have moved by -A⁻¹ B w.

        ``given_shared`` is the ``(G, E, M)`` values of the groups at w = 0, and ``shared`` is the
        ``(S, M)`` values of w.
        """
        grouped = given_shared
        if len(shared):
            grouped = given_shared - self.gain @ shared
        return self.order.joined(grouped, shared)

    def quadratic(self, delta: Tensor) -> Tensor:
        grouped, shared = self.order.split(delta)
        if len(shared):
            grouped = grouped + self.gain @ shared
        of_groups = self.groups.quadratic(grouped)
        return (of_groups + (self.tril.mT @ shared).square().sum(0)).reshape(delta.shape[:-1])

    def relative_trace(self, other: Gaussian) -> Tensor:
        """Return tr(P Σ′) as D + tr((P - P′) Σ′), whose rounding vanishes with the difference."""
        assert isinstance(other, BorderedGaussian)
        return (self.table - other.table) @ other._covariances + self.size

    def symmetric_divergence(self, other: Factor) -> Tensor:
        """Return the sum of both divergences from the tables alone, without a solve."""
        assert isinstance(other, BorderedGaussian)
        diagonal, links, coupling, border = unfolded(self.order.blocks(self.table + other.table))
        grouped, shared = self.order.split(self.mean - other.mean)
        products = multiply(diagonal, links, grouped) + 2 * coupling @ shared
        of_means = (grouped * products).sum() + (shared * (border @ shared)).sum()
        return (
            of_means + (self.table - other.table) @ (other._covariances - self._covariances)
        ) / 2

    def draw(self, noise: Tensor) -> Tensor:
        grouped, shared = self.order.split(noise)
        shared = torch.linalg.solve_triangular(self.tril.mT, shared, upper=True)
        return self.mean + self._with_shared(self.groups.coloured(grouped), shared).reshape(
            noise.shape
        )

    def _scaled(self, factor: Tensor, extra: Tensor) -> "BorderedGaussian":
        """Return the Gaussian with the precision diag(factor) P diag(factor) + diag(extra)."""
        diagonal, links, coupling, border = unfolded(self.order.blocks(self.table))
        grouped, shared = self.order.split(factor)
        grouped_extra, shared_extra = self.order.split(extra)
        grouped = grouped.masked_fill(self.order.members[..., None] < 0, 1.0)
        scaled = Blocks(
            grouped * diagonal * grouped.mT + grouped_extra[..., 0].diag_embed(),
            None if links is None else grouped * links * grouped.roll(1, 0).mT,
            grouped * coupling * shared.mT,
            shared * border * shared.mT + shared_extra[:, 0].diag(),
        )
        return self._from_blocks(self.mean, self.order, scaled)

    def rescaled(self, factor: Tensor) -> Gaussian:
        return self._scaled(factor, torch.zeros_like(factor))

    def _marginal_log_prob(self, value: Tensor, kept: Tensor) -> Tensor:
        """Return log q(kept) = log q(kept, dropped) - log q(dropped | kept).

        Both terms are taken at the conditional mode of the dropped coordinates. The conditional
        precision is bordered too, so the cost stays linear in the groups.
        """
        dropped = (~kept).to(self.mean.dtype)
        conditional = self._scaled(dropped, 1 - dropped)
        delta = (value - self.mean) * kept
        diagonal, links, coupling, border = unfolded(self.order.blocks(self.table))
        grouped, shared = self.order.split(delta)
        precision_times_delta = self.order.joined(
            multiply(diagonal, links, grouped) + coupling @ shared,
            coupling.flatten(0, 1).mT @ grouped.flatten(0, 1) + border @ shared,
        )
        mode = (
            self.mean
            + delta
            - conditional.solve(precision_times_delta * dropped).reshape(delta.shape)
        )
        normalizer = conditional.log_det_precision - dropped.sum() * math.log(2 * math.pi)
        return self.log_prob(mode) - normalizer / 2

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step of a dense Gaussian, assembling only the entries that the table holds."""
        order = self.order
        table = torch.zeros_like(self.table)
        for design, weights in messages.curved:
            for row, column, values in design.folded_entries(weights):
                table.index_add_(0, order.positions(row, column).reshape(-1), values.reshape(-1))
        table = messages.ranks.sum(table)
        table[-1] = 0  # the planner has shown the other entries to be zero
        # The padding of short groups keeps its precision of one.
        order.blocks(table).diagonal.diagonal(0, -1, -2).masked_fill_(order.members < 0, 1.0)
        result = self._from_table(self.mean, order, table.lerp_(self.table, 1 - rate))
        if result is not None:
            result.mean = torch.add(self.mean, result.solve(messages.gradient), alpha=rate)
        return result

    def to_fields(self) -> dict[str, Tensor]:
        """Return the groups as a Markov process, and the gain and factor of any shared part."""
        diagonal, links, _, _ = unfolded(self.order.blocks(self.table))
        fields = {"loc": self.mean, **to_markov_fields(diagonal, links, self.groups)}
        if len(self.tril):
            fields["gain"] = self.gain
            for name, tensor in tril_to_fields(self.tril).items():
                fields[_SHARED_PREFIX + name] = tensor
        fields["pattern"] = self.order.members
        return fields

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        mean = fields["loc"]
        diagonal, links = from_markov_fields(fields)
        order = Arrangement(fields["pattern"].long(), len(mean), cls.linked)
        if "gain" in fields:
            shared = {name: fields[_SHARED_PREFIX + name] for name in ("log_diagonal", "lower")}
            gain = fields["gain"]
            tril = tril_from_fields(shared)
        else:
            gain = mean.new_zeros(*order.members.shape, 0)
            tril = mean.new_zeros(0, 0)
        coupling = multiply(diagonal, links, gain)
        border = tril @ tril.mT + gain.flatten(0, 1).mT @ coupling.flatten(0, 1)
        return cls._from_blocks(mean, order, Blocks(diagonal, links, coupling, border))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        assert pattern is not None
        order = Arrangement(pattern, len(mean), cls.linked)
        grouped, shared = order.split(1 / variance)
        diagonal = grouped[..., 0].masked_fill(pattern < 0, 1.0).diag_embed()
        coupling = mean.new_zeros(*pattern.shape, len(shared))
        links = torch.zeros_like(diagonal) if cls.linked else None
        return cls._from_blocks(mean, order, Blocks(diagonal, links, coupling, shared[:, 0].diag()))


def unfolded(folded: Blocks) -> Blocks:
    """Return the blocks of a symmetric matrix, given those of its folded table."""
    diagonal, links, coupling, border = folded
    if links is not None:
        links = links / 2
    return Blocks(symmetric(diagonal), links, coupling / 2, symmetric(border))


class Arrow(Structure):
    """The structure of groups that are independent given a few shared coordinates.

    The pattern has the ``(G, E)`` members of the groups, with -1 where a group is short.
    """

    key = "arrow"
    priority = -2

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        grouped = dependence.grouped
        if grouped is None or grouped.is_linked:
            return None
        return Proposal(grouped.members)


class Chain(Structure):
    """The structure of an arrow in which each group also depends on the one before it."""

    key = "chain"
    priority = -2  # as an arrow's, since the two never both make an offer

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        grouped = dependence.grouped
        if grouped is None or not grouped.is_linked:
            return None
        return Proposal(grouped.members)


@factor_for(Gaussian, Arrow)
class ArrowGaussian(BorderedGaussian):
    """A bordered Gaussian whose A is block-diagonal, as in a model with random effects."""

    linked = False


@factor_for(Gaussian, Chain)
class ChainGaussian(BorderedGaussian):
    """A bordered Gaussian whose A is block-tridiagonal, as in a state-space model."""

    linked = True
