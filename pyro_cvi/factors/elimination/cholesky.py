"""A sparse factorization A = L Lᵀ, its solves, and the entries of A⁻¹ where A may be nonzero."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.elimination.schedule import Schedule
from pyro_cvi.factors.gaussian.batched import (
    factor_or_nan,
    inverse_from_factor,
    solve_lower,
    solve_transposed,
    symmetric,
    times,
)
from pyro_cvi.utils.numerics import row_chunks


@dataclass(frozen=True)
class SparseCholesky:
    """The factor L, as two blocks for each stage. It is triangular in the order of elimination."""

    schedule: Schedule
    trils: list[Tensor]  # (B, E, E), among the pivots
    belows: list[Tensor]  # (B, K, E), in the rows of the boundary
    log_det: Tensor  # of A

    @staticmethod
    def of(schedule: Schedule, folded: Tensor) -> "SparseCholesky | None":
        """Factorize the matrix with these entries, or return None unless it is positive definite.

        The entries are *folded*: that of an edge is the sum of A's two on either side of the
        diagonal.
        """
        table = folded.new_zeros(schedule.table_size).index_copy_(0, schedule.cells, folded[:-1])
        trils, belows = [], []
        for stage in schedule.stages:
            count, width = stage.pivots.shape
            panels = stage.panels(table)
            padding = (stage.pivots == schedule.size).to(table.dtype).diag_embed()
            tril = factor_or_nan(symmetric(panels[:, :width]) + padding)
            below = solve_lower(tril, panels[:, width:].mT / 2).mT
            for rows in row_chunks(count, stage.updated[0].numel()):
                update = times(-below[rows], below[rows].mT)
                table.index_add_(0, stage.updated[rows].view(-1), update.reshape(-1))
            trils.append(tril)
            belows.append(below)
        log_det = (
            2 * torch.cat([tril.diagonal(0, -1, -2).reshape(-1) for tril in trils]).log().sum()
        )
        return SparseCholesky(schedule, trils, belows, log_det) if log_det.isfinite() else None

    def solve_lower(self, columns: Tensor) -> Tensor:
        """Return L⁻¹ V, for a ``(D, M)`` matrix V."""
        values = functional.pad(columns, (0, 0, 0, 1)).contiguous()
        for stage, tril, below in zip(self.schedule.stages, self.trils, self.belows, strict=True):
            solved = solve_lower(tril, values[stage.pivots])
            values[stage.pivots] = solved
            values.index_add_(0, stage.boundary.view(-1), times(below, -solved).flatten(0, 1))
        return values[:-1]

    def solve_transposed(self, columns: Tensor) -> Tensor:
        """Return L⁻ᵀ V, for a ``(D, M)`` matrix V."""
        values = functional.pad(columns, (0, 0, 0, 1)).contiguous()
        stages = zip(self.schedule.stages, self.trils, self.belows, strict=True)
        for stage, tril, below in reversed(list(stages)):
            rest = values[stage.pivots] - below.mT @ values[stage.boundary]
            values[stage.pivots] = solve_transposed(tril, rest)
        return values[:-1]

    def inverse_entries(self) -> Tensor:
        """Return the entries of A⁻¹, not folded, by the recursion of Takahashi, Fagan and Chen.

        It runs backwards through the stages, and needs the inverse only where L is nonzero.
        """
        schedule = self.schedule
        table = self.log_det.new_zeros(schedule.table_size)
        stages = zip(schedule.stages, self.trils, self.belows, strict=True)
        for stage, tril, below in reversed(list(stages)):
            # Given the boundary w, the pivots have the mean -gainᵀ w.
            gain = solve_transposed(tril, below.mT).mT
            crosses = []
            for rows in row_chunks(len(gain), stage.updated[0].numel()):
                updated = stage.updated[rows]
                among = table.index_select(0, updated.view(-1)).view(updated.shape)
                crosses.append(among @ -gain[rows])
            cross = torch.cat(crosses)
            own = inverse_from_factor(tril) - gain.mT @ cross
            stage.panels(table).copy_(torch.cat([own, cross], 1))
        return functional.pad(table[schedule.cells], (0, 1))
