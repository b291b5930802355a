"""Where the entries of a bordered matrix lie in one flat table.

The coordinates are G groups of E, and then S shared ones. The table holds, in order, each group's
own block, its link to the group before if groups form a chain, every coordinate's entries with the
shared ones, and one cell that stands for all other entries.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Blocks(NamedTuple):
    """The parts of a symmetric bordered matrix that may be nonzero."""

    diagonal: Tensor  # (G, E, E), within each group
    links: Tensor | None  # (G, E, E), between each group and the one before, in a chain
    coupling: Tensor  # (G, E, S), between each group and the shared coordinates
    border: Tensor  # (S, S), among the shared coordinates


class Arrangement:
    """The layout of ``size`` coordinates in groups, and of their matrix in a flat table.

    ``members`` is ``(G, E)``, with -1 where a group is short. The coordinates in no group are
    shared. ``linked`` says whether the groups form a chain.
    """

    def __init__(self, members: Tensor, size: int, linked: bool) -> None:
        self.members = members
        self.size = size
        self.linked = linked
        self.grouped = members.numel()  # G E, which counts the padding of short groups
        self.length = members.shape[-1]  # E
        # The extra last element takes the writes to the index -1.
        places = members.new_full((size + 1,), -1)
        places[members.reshape(-1)] = torch.arange(self.grouped, device=members.device)
        self.shared = (places[:size] < 0).nonzero().squeeze(-1)
        places[self.shared] = self.grouped + torch.arange(len(self.shared), device=members.device)
        self.places = places[:size]  # (D,), each coordinate's row in the arranged matrix
        # The number of cells that the diagonal blocks and the links take.
        self._banded = (1 + linked) * self.grouped * self.length
        # The position of the last cell, which stands for all the entries that are not stored.
        self.outside = self._banded + (self.grouped + len(self.shared)) * len(self.shared)

    def positions(self, row: Tensor, column: Tensor) -> Tensor:
        """Return the positions in the table of the entries at these broadcast indices.

        An entry and its mirror image have the same position.
        """
        if max(row.numel(), column.numel()) > self.size**2:  # so most pairs occur many times
            return self._all_positions[torch.add(column, row, alpha=self.size)]
        return self._positions(row, column)

    @cached_property
    def _all_positions(self) -> Tensor:
        coordinates = torch.arange(self.size, device=self.places.device)
        return self._positions(coordinates[:, None], coordinates).reshape(-1)

    def _positions(self, row: Tensor, column: Tensor) -> Tensor:
        row, column = self.places[row], self.places[column]
        high, low = torch.maximum(row, column), torch.minimum(row, column)
        if self.length == 1:
            group_gap = high - low
            in_band = high
        else:
            group_gap = high // self.length - low // self.length
            in_band = high * self.length + low % self.length
        # A gap of one group moves the position from the diagonal blocks to the links.
        in_band = torch.add(in_band, group_gap, alpha=self.grouped * self.length)
        in_band.masked_fill_(group_gap > self.linked, self.outside)
        if not len(self.shared):
            return in_band
        in_border = torch.add(high, low, alpha=len(self.shared)).add_(self._banded - self.grouped)
        return torch.where(high < self.grouped, in_band, in_border)

    def blocks(self, table: Tensor) -> Blocks:
        """Return the parts of the matrix as views of its flat table."""
        count, shared = len(self.members), len(self.shared)
        banded = table[: self._banded].reshape(-1, count, self.length, self.length)
        sides = table[self._banded : -1].reshape(self.grouped + shared, shared)
        coupling = sides[: self.grouped].reshape(count, self.length, shared)
        links = banded[1] if self.linked else None
        return Blocks(banded[0], links, coupling, sides[self.grouped :])

    def table(self, blocks: Blocks) -> Tensor:
        """Return the flat table that holds the blocks, with zero in its last cell."""
        links = blocks.links if self.linked else None
        parts = (blocks.diagonal, links, blocks.coupling, blocks.border)
        flat = [part.reshape(-1) for part in parts if part is not None]
        return torch.cat([*flat, blocks.border.new_zeros(1)])

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Split M vectors ``(..., D)`` into a grouped ``(G, E, M)`` and a shared ``(S, M)`` part.

        The padding of a short group is zero.
        """
        columns = vectors.reshape(-1, self.size).mT
        return functional.pad(columns, (0, 0, 0, 1))[self.members], columns[self.shared]

    def joined(self, grouped: Tensor, shared: Tensor) -> Tensor:
        """Return the ``(M, D)`` vectors that ``split`` turns into these parts."""
        return torch.cat([grouped.flatten(0, 1), shared])[self.places].mT
