"""The statistics of data vectors that several quadratic forms share, as a mixture's states do.

Every such form is linear in them, so one matrix product serves all the states.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Body

_LEAST_ROWS, _LEAST_PIECES = 4096, 3
_MOST_ELEMENTS = 2**24  # of a table
_LONGEST_VECTOR = 16


class VectorTable:
    """Of d = x - centre: a row of ones, d, and the upper triangle of d dᵀ."""

    def __init__(self, vectors: Tensor, pieces: Sequence[Any]) -> None:
        self.vectors, self.pieces, self.centre = vectors, pieces, vectors.mean(0)
        self.upper = tuple(torch.triu_indices(*[vectors.shape[1]] * 2, device=vectors.device))

    @cached_property
    def statistics(self) -> Tensor:
        """``(1 + E + E (E + 1) / 2, R)``."""
        centred = (self.vectors - self.centre).mT
        products = (centred[first:] * centred[first] for first in range(len(centred)))
        return torch.cat([torch.ones_like(centred[:1]), centred, *products])

    @cached_property
    def reach(self) -> Tensor:
        """The greatest |d| in each coordinate."""
        return (self.vectors - self.centre).abs().amax(0)

    def quadratics(self, matrices: Tensor, shifts: Tensor, constants: Tensor) -> Tensor:
        """(x + shift)ᵀ Λ (x + shift) + constant, as ``(K, R)``."""
        shifts = shifts + self.centre
        pulls = (matrices @ shifts.unsqueeze(-1)).squeeze(-1)
        levels = constants + (pulls * shifts).sum(-1)
        doubled = 2 * matrices - matrices.diagonal(0, -1, -2).diag_embed()
        entries = doubled[:, self.upper[0], self.upper[1]]
        return torch.cat([levels[:, None], 2 * pulls, entries], 1) @ self.statistics

    def moments(self, weights: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Σ w p and Σ w p pᵀ for p = x + shift, from ``(K, R)`` weights."""
        length, shifts = len(self.centre), shifts + self.centre
        sizes = [1, length, len(self.upper[0])]
        counts, firsts, entries = (self.statistics @ weights.mT).mT.split(sizes, 1)
        seconds = entries.new_empty(len(weights), length, length)
        seconds[:, self.upper[0], self.upper[1]] = entries
        seconds[:, self.upper[1], self.upper[0]] = entries
        totals = firsts + counts * shifts
        outer = totals[:, :, None] * shifts[:, None] + shifts[:, :, None] * firsts[:, None]
        return totals, seconds + outer


def _is_plain(bound: Any) -> bool:
    """Whether its rows differ only in their data."""
    if bound.body is not Body.QUADRATIC or len(bound.matrix[1]) > 1:
        return False
    rows, length = (offset := bound.predictor.offset).shape
    is_affordable = length <= _LONGEST_VECTOR and rows * (length + 2) ** 2 <= 2 * _MOST_ELEMENTS
    is_shared = all(len(design.index) == 1 for design in bound.predictor.designs.values())
    return rows >= _LEAST_ROWS and is_affordable and is_shared and not offset.requires_grad


def vector_tables(pieces: Sequence[Any]) -> dict[Any, VectorTable]:
    """For each piece that has one."""
    groups: dict[int, list[Any]] = {}
    for bound in filter(_is_plain, pieces):
        groups.setdefault(id(bound.predictor.offset), []).append(bound)
    tables = (
        VectorTable(group[0].predictor.offset, group)
        for group in groups.values()
        if len(group) >= _LEAST_PIECES
    )
    return {bound: table for table in tables for bound in table.pieces}
