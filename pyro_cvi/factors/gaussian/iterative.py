"""An arrow that stands in for a sparse precision whose factor would fill in too much.

Each step takes the arrow that is nearest to the full step's result in KL(q ‖ ·). With the full
precision [[A, B], [Bᵀ, D]], that has the exact mean, the exact gain A⁻¹ B and the exact marginal of
the shared coordinates, all by conjugate gradients. Only the covariance of the groups *given* the
shared coordinates is approximate: its inverse keeps just the diagonal blocks of A.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.designs.wide import split_off_wide
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import cholesky
from pyro_cvi.factors.gaussian.arrangement import Arrangement, Blocks
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.batched import (
    lower_factor,
    solve_lower,
    solve_transposed,
    times,
)
from pyro_cvi.factors.gaussian.bordered import ArrowGaussian, unfolded
from pyro_cvi.factors.gaussian.conjugate_gradients import conjugate_gradients
from pyro_cvi.factors.gaussian.tridiagonal import Tridiagonal
from pyro_cvi.factors.structure import Dependence, Proposal, Structure

# The relative residual of each solve. It starts from the last step's, so the errors do not add up.
_TOLERANCE = 1e-4


class Iterative(Structure):
    """The structure of an arrow whose groups the model relates, though q does not."""

    key = "iterative"
    priority = -30  # below all the structures that are exact
    has_implicit_covariance = keeps_wide_rows = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        members = dependence.loose_groups
        if members is None:
            return None
        note = (
            "an exact factor would fill in too much, so solves are iterative: the means are joint, "
            "and so are the shared coefficients, but given those, q keeps the levels independent"
        )
        return Proposal(members, note)


class _SparseMatrix:
    """A symmetric ``(D, D)`` matrix, from lists of folded entries off its diagonal."""

    def __init__(self, size: int, rows: Tensor, columns: Tensor, folded: Tensor) -> None:
        ordered, order = torch.cat([rows, columns]).int().sort()
        self.columns = torch.cat([columns, rows]).int()[order]
        self.values = folded.repeat(2)[order] / 2
        labels = torch.arange(size, dtype=torch.int, device=ordered.device)
        self.starts = torch.searchsorted(ordered, labels, out_int32=True)

    def times(self, columns: Tensor) -> Tensor:
        """Return the product with a ``(D, M)`` matrix."""
        return functional.embedding_bag(
            self.columns,
            columns.contiguous(),
            self.starts,
            mode="sum",
            per_sample_weights=self.values,
        )


class _Target:
    """The precision after a full step of rate β from an arrow, known by its products."""

    def __init__(self, order: Arrangement, old: Tensor, messages: Messages, rate: float) -> None:
        self.order = order
        narrow, self.wide, weights = split_off_wide(messages.curved, messages.linear)
        self.weights = rate * weights
        table = torch.zeros_like(old)
        crossing = [(order.shared[:0], order.shared[:0], old[:0])]
        for design, curvature in narrow:
            for row, column, values in design.folded_entries(curvature):
                positions = order.positions(row, column)
                table.index_add_(0, positions.reshape(-1), values.reshape(-1))
                found = (positions == order.outside).nonzero(as_tuple=True)
                row, column = (index.expand(positions.shape)[found] for index in (row, column))
                crossing.append((row, column, rate * values[found]))
        self.crossing = _SparseMatrix(order.size, *map(torch.cat, zip(*crossing, strict=True)))
        order.blocks(table).diagonal.diagonal(0, -1, -2).masked_fill_(order.members < 0, 1.0)
        self.arrow = unfolded(order.blocks(table.lerp_(old, 1 - rate)))

    @property
    def diagonal(self) -> Tensor:
        """The ``(G, E, E)`` diagonal blocks of A."""
        wide, _ = self.order.split(self.wide)
        return self.arrow.diagonal + wide * self.weights @ wide.mT

    def times(self, grouped: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        """Return the product with M vectors, all split into ``(G, E, M)`` and ``(S, M)`` parts."""
        diagonal, _, coupling, border = self.arrow
        columns = self.order.joined(grouped, shared).mT
        rest = self.crossing.times(columns) + self.wide.mT * self.weights @ (self.wide @ columns)
        in_groups, in_shared = self.order.split(rest.mT)
        return (
            in_groups + times(diagonal, grouped) + coupling @ shared,
            in_shared + coupling.flatten(0, 1).mT @ grouped.flatten(0, 1) + border @ shared,
        )

    def solve_groups(self, tril: Tensor, right: Tensor) -> Tensor:
        """Return about A⁻¹ V for ``(G, E, M)`` columns, given the factors of A's blocks."""
        no_shared = right.new_zeros(len(self.order.shared), right.shape[-1])

        def whitened_product(vectors: Tensor) -> Tensor:
            grouped = solve_transposed(tril, vectors.mT.reshape(right.shape))
            return solve_lower(tril, self.times(grouped, no_shared)[0]).flatten(0, 1).mT

        whitened = solve_lower(tril, right).flatten(0, 1).mT
        solution = conjugate_gradients(whitened_product, whitened, _TOLERANCE)
        return solve_transposed(tril, solution.mT.reshape(right.shape))


@factor_for(Gaussian, Iterative)
class IterativeGaussian(ArrowGaussian):
    """An arrow that also gives the covariances between its groups, since the terms read those."""

    steps_naturally = False

    @cached_property
    def _loadings(self) -> Tensor:
        """The ``(D, S)`` matrix F for which F Fᵀ is the covariance that the shared ones cause."""
        identity = self.tril.new_ones(len(self.tril)).diag()
        root = torch.linalg.solve_triangular(self.tril.mT, identity, upper=True)
        return self.order.joined(-self.gain @ root, root).mT.contiguous()

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        positions = self.order.positions(row, column)
        entries = self._covariances[positions]
        found = (positions == self.order.outside).nonzero(as_tuple=True)
        first, second = (self._loadings[x.expand(positions.shape)[found]] for x in (row, column))
        return entries.index_put_(found, (first * second).sum(-1))

    def step(self, messages: Messages, rate: float) -> Factor | None:
        order = self.order
        target = _Target(order, self.table, messages, rate)
        diagonal = target.diagonal
        group_trils = lower_factor(diagonal)
        groups = Tridiagonal.factor(diagonal, None)
        if group_trils is None or groups is None:
            return None
        identity = self.tril.new_ones(len(self.tril)).diag()
        slope, shared_slope = order.split(messages.gradient)
        residual, _ = target.times(-self.gain, identity)
        solved = target.solve_groups(group_trils, torch.cat([residual, slope], -1))
        gain, given_shared = self.gain + solved[..., :-1], solved[..., -1:]
        # In this form, the Schur complement is the best precision for the gain even if that is off.
        residual, border = target.times(-gain, identity)
        flat_gain = gain.flatten(0, 1)
        tril = cholesky(border - flat_gain.mT @ residual.flatten(0, 1))
        if tril is None:
            return None
        shared = torch.cholesky_solve(shared_slope - flat_gain.mT @ slope.flatten(0, 1), tril)
        move = order.joined(given_shared - gain @ shared, shared)[0]
        coupling = times(diagonal, gain)
        border = tril @ tril.mT + flat_gain.mT @ coupling.flatten(0, 1)
        table = order.table(Blocks(diagonal, None, 2 * coupling, border))
        return IterativeGaussian(self.mean + rate * move, order, table, (groups, gain, tril))
