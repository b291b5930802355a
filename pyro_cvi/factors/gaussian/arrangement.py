"""Where the entries of a bordered matrix lie in one flat table.

The coordinates are G groups of E, and then S shared ones. The table holds, in order, each group's
own block, its link to the group before if groups form a chain, every coordinate's entries with the
shared ones, and one cell that stands for all other entries.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Blocks(NamedTuple):
    diagonal: Tensor  # (G, E, E)
    links: Tensor | None  # (G, E, E)
    coupling: Tensor  # (G, E, S)
    border: Tensor  # (S, S)


class Arrangement:
    def __init__(self, members: Tensor, size: int, linked: bool) -> None:
        """``members`` is ``(G, E)``, with -1 where a group is short. The rest are shared."""
        self.members, self.size, self.linked = members, size, linked
        self.grouped, self.length = members.numel(), members.shape[-1]
        places = members.new_full((size + 1,), -1)
        places[members.reshape(-1)] = torch.arange(self.grouped, device=members.device)
        self.shared = (places[:size] < 0).nonzero().squeeze(-1)
        places[self.shared] = self.grouped + torch.arange(len(self.shared), device=members.device)
        self.places = places[:size]
        self._banded = (1 + linked) * self.grouped * self.length
        self.outside = self._banded + (self.grouped + len(self.shared)) * len(self.shared)

    def positions(self, row: Tensor, column: Tensor) -> Tensor:
        """An entry and its mirror image have one position."""
        row, column = self.places[row], self.places[column]
        high, low = torch.maximum(row, column), torch.minimum(row, column)
        if self.length == 1:
            gap, own = high - low, high
        else:
            gap = high // self.length - low // self.length
            own = high * self.length + low % self.length
        own = torch.add(own, gap, alpha=self.grouped * self.length)
        own.masked_fill_(gap > self.linked, self.outside)
        if not len(self.shared):
            return own
        bordering = torch.add(high, low, alpha=len(self.shared)).add_(self._banded - self.grouped)
        return torch.where(high < self.grouped, own, bordering)

    def blocks(self, table: Tensor) -> Blocks:
        count, shared = len(self.members), len(self.shared)
        banded = table[: self._banded].reshape(-1, count, self.length, self.length)
        sides = table[self._banded : -1].reshape(self.grouped + shared, shared)
        coupling = sides[: self.grouped].reshape(count, self.length, shared)
        return Blocks(
            banded[0], banded[1] if self.linked else None, coupling, sides[self.grouped :]
        )

    def table(self, blocks: Blocks) -> Tensor:
        parts = (blocks.diagonal, blocks.links if self.linked else None, *blocks[2:])
        flat = [part.reshape(-1) for part in parts if part is not None]
        return torch.cat([*flat, blocks.border.new_zeros(1)])

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """From ``(..., D)`` to ``(G, E, M)`` and ``(S, M)``."""
        columns = vectors.reshape(-1, self.size).mT
        return functional.pad(columns, (0, 0, 0, 1))[self.members], columns[self.shared]

    def joined(self, grouped: Tensor, shared: Tensor) -> Tensor:
        """The inverse of ``split``, as ``(M, D)``."""
        return torch.cat([grouped.flatten(0, 1), shared])[self.places].mT
