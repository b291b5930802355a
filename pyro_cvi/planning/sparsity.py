"""The graph of a block's precision matrix: two coordinates are joined if some row reads both."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.forms.affine import Part
from pyro_cvi.numerics import Shape, compact
from pyro_cvi.planning.blocks import Block
from pyro_cvi.planning.slots import bundles_of, side_by_side


@dataclass(frozen=True)
class Coupling:
    """The parts through which the rows of one piece read a block."""

    shape: Shape  # (rows,), or (rows, E) if each part has an axis for the elements of a vector
    parts: Sequence[Part]
    is_scalar: bool

    @property
    def width(self) -> int:
        return sum(part.slots for part in self.parts) * math.prod(self.shape[1:])


def _read(coef: Tensor, index: Tensor) -> Tensor:
    read = compact(coef) != 0
    return index if read.all() else torch.where(read, index, -1)


@dataclass(frozen=True)
class Sparsity:
    size: int
    rows: list[Tensor]  # each (R, K): the coordinates that a row reads, and -1 in unused slots
    hubs: Tensor  # (D,), whether all the rows of some piece read it, each with its own others

    @staticmethod
    def of(block: Block, couplings: Iterable[Coupling], device: torch.device) -> "Sparsity":
        hubs = torch.zeros(block.size, dtype=torch.bool, device=device)
        by_width: dict[int, list[Tensor]] = {}
        for each in couplings:
            if len(each.shape) > 1 or each.shape[0] == 1:
                rows = _read(*side_by_side(each.parts, each.shape, block)).flatten(1)
            else:
                # A part that few rows read, such as the start of a walk, is no hub.
                first, *common = bundles_of(each.parts, each.shape[0], block, strict=True)
                rows = first.index[None] if first.is_common else _read(first.coef, first.index)
                for bundle in common:
                    hubs[bundle.index] = True
            by_width.setdefault(rows.shape[1], []).append(rows)
        joined = [rows[0] if len(rows) == 1 else torch.cat(rows) for rows in by_width.values()]
        return Sparsity(block.size, joined, hubs)

    def degrees(self) -> Tensor:
        """How many rows read each coordinate."""
        counts = (
            torch.bincount(rows.reshape(-1) + 1, minlength=self.size + 1) for rows in self.rows
        )
        return sum(counts, self.hubs.new_zeros(self.size + 1, dtype=torch.long))[1:]

    def without(self, removed: Tensor) -> "Sparsity":
        """Only the rows that still join two coordinates."""
        kept = []
        for rows in self.rows:
            rows = rows.masked_fill(removed[rows], -1)
            joins = (rows >= 0).sum(-1) > 1
            kept += [rows if joins.all() else rows[joins]] if joins.any() else []
        return Sparsity(self.size, kept, self.hubs)

    def extents(self, labels: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """The lowest and the highest label in each row."""
        for rows in self.rows:
            own, unused = labels[rows], rows < 0
            yield own.masked_fill(unused, self.size).amin(-1), own.masked_fill_(unused, -1).amax(-1)

    def widest(self, labels: Tensor) -> int:
        """The largest difference between the labels of two joined coordinates."""
        return max((int((high - low).max()) for low, high in self.extents(labels)), default=0)

    def components(self) -> Tensor:
        """The lowest coordinate that each is connected to, in O(log D) rounds."""
        labels = torch.arange(self.size, device=self.hubs.device)
        while self.widest(labels):
            hooked = labels.clone()
            for rows, (lowest, _) in zip(self.rows, self.extents(labels), strict=True):
                targets = torch.where(rows < 0, lowest[:, None], labels[rows])
                lowest = lowest[:, None].expand(rows.shape)
                hooked.scatter_reduce_(0, targets.reshape(-1), lowest.reshape(-1), "amin")
            while not torch.equal(labels, hooked):
                labels, hooked = hooked, hooked[hooked]
        return labels
