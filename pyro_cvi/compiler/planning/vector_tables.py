"""The statistics of data vectors that several quadratic forms share, as a mixture's states do.

Every such form is linear in them, so one matrix product serves all the states.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Body

# With fewer rows, or fewer pieces to share it, a table does not repay the work of building it.
_LEAST_ROWS = 4096
_LEAST_PIECES = 3
# About the most elements of a table, which bounds its memory.
_MOST_ELEMENTS = 2**24
# The longest vectors that are tabulated, since a table grows with the square of their length.
_LONGEST_VECTOR = 16


class VectorTable:
    """The statistics of R data vectors x of length E, which K ``pieces`` share.

    With d = x - centre, they are 1, d and the upper triangle of d dᵀ. Centring on the data's mean
    limits the cancellation between them.
    """

    def __init__(self, vectors: Tensor, pieces: Sequence[Any]) -> None:
        self.vectors = vectors  # (R, E)
        self.pieces = pieces
        self.centre = vectors.mean(0)
        length = vectors.shape[1]
        self.upper = tuple(torch.triu_indices(length, length, device=vectors.device))

    @cached_property
    def statistics(self) -> Tensor:
        """The statistics of all the vectors, with shape ``(1 + E + E (E + 1) / 2, R)``."""
        centred = (self.vectors - self.centre).mT
        products = (centred[first:] * centred[first] for first in range(len(centred)))
        return torch.cat([torch.ones_like(centred[:1]), centred, *products])

    @cached_property
    def reach(self) -> Tensor:
        """The greatest |d| in each coordinate, with shape ``(E,)``."""
        return (self.vectors - self.centre).abs().amax(0)

    def quadratics(self, matrices: Tensor, shifts: Tensor, constants: Tensor) -> Tensor:
        """Return (x + shift)ᵀ Λ (x + shift) + constant for each piece and row, as ``(K, R)``.

        The symmetric Λ are ``(K, E, E)``, the shifts ``(K, E)`` and the constants ``(K,)``.
        """
        shifts = shifts + self.centre
        half_slopes = (matrices @ shifts.unsqueeze(-1)).squeeze(-1)
        levels = constants + (half_slopes * shifts).sum(-1)
        # Each entry above the diagonal also stands for its mirror image.
        doubled = 2 * matrices - matrices.diagonal(0, -1, -2).diag_embed()
        entries = doubled[:, self.upper[0], self.upper[1]]
        return torch.cat([levels[:, None], 2 * half_slopes, entries], 1) @ self.statistics

    def moments(self, weights: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Return Σ_rows w p and Σ_rows w p pᵀ for p = x + shift, as ``(K, E)`` and ``(K, E, E)``.

        The weights w are ``(K, R)``, and the shifts are ``(K, E)``.
        """
        length = len(self.centre)
        shifts = shifts + self.centre
        sizes = [1, length, len(self.upper[0])]
        counts, firsts, entries = (self.statistics @ weights.mT).mT.split(sizes, 1)
        seconds = entries.new_empty(len(weights), length, length)
        seconds[:, self.upper[0], self.upper[1]] = entries
        seconds[:, self.upper[1], self.upper[0]] = entries
        totals = firsts + counts * shifts
        outer = totals[:, :, None] * shifts[:, None] + shifts[:, :, None] * firsts[:, None]
        return totals, seconds + outer


def _suits_table(piece: Any) -> bool:
    """Return whether the piece is a quadratic form whose many rows differ only in fixed data."""
    if piece.body is not Body.QUADRATIC or len(piece.matrix[1]) > 1:
        return False
    offset = piece.predictor.offset
    rows, length = offset.shape
    # Each vector has (E + 1) (E + 2) / 2 statistics.
    is_affordable = length <= _LONGEST_VECTOR and rows * (length + 2) ** 2 <= 2 * _MOST_ELEMENTS
    has_one_shift = all(len(design.index) == 1 for design in piece.predictor.designs.values())
    return rows >= _LEAST_ROWS and is_affordable and has_one_shift and not offset.requires_grad


def vector_tables(pieces: Sequence[Any]) -> dict[Any, VectorTable]:
    """Return the table of each ``BlockPiece`` that shares its data vectors with enough others."""
    by_data: dict[int, list[Any]] = {}
    for piece in filter(_suits_table, pieces):
        by_data.setdefault(id(piece.predictor.offset), []).append(piece)
    tables = (
        VectorTable(group[0].predictor.offset, group)
        for group in by_data.values()
        if len(group) >= _LEAST_PIECES
    )
    return {piece: table for table in tables for piece in table.pieces}
