"""The graph of a block's precision matrix: two coordinates are joined if some row reads both."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Part
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.slots import bundles_of, side_by_side
from pyro_cvi.utils.numerics import Shape, compact, row_chunks

_FEW_ENTRIES = 4096
_FEW_ROWS = 1024  # pieces with no more, as a loop's are, are examined together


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
    rows: list[Tensor]  # each (K, R): the coordinates that R rows read, and -1 in unused slots
    # (D,) each: whether all the rows of some piece read it, each along with others of its own.
    # Those of large pieces are left out of ``rows``, and so must be shared.
    hubs: Tensor
    likely_hubs: Tensor

    @staticmethod
    def of(block: Block, couplings: Iterable[Coupling], device: torch.device) -> "Sparsity":
        hubs = torch.zeros(block.size, dtype=torch.bool, device=device)
        likely_hubs = torch.zeros_like(hubs)
        by_width: dict[int, list[Tensor]] = {}
        long: list[Tensor] = []
        for each in couplings:
            if len(each.shape) > 1 or each.shape[0] == 1:
                rows = _read(*side_by_side(each.parts, each.shape, block)).flatten(1)
            else:
                # A part that few rows read, such as the start of a walk, is no hub.
                first, *common = bundles_of(each.parts, each.shape[0], block, strict=True)
                rows = first.index[None] if first.is_common else _read(first.coef, first.index)
                for bundle in common:
                    likely_hubs[bundle.index] = True
                    if len(rows) * len(bundle.index) > _FEW_ENTRIES:
                        hubs[bundle.index] = True
                    else:
                        rows = torch.cat([rows, bundle.index.expand(len(rows), -1)], -1)
            chunks = (rows[chunk].mT.int() for chunk in row_chunks(*rows.shape))
            if len(rows) > _FEW_ROWS:
                long += (chunk.contiguous() for chunk in chunks)
            else:
                by_width.setdefault(rows.shape[1], []).extend(chunks)
        joined = long + [torch.cat(rows, -1) for rows in by_width.values()]
        return Sparsity(block.size, joined, hubs, likely_hubs)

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
            gone = removed[rows]
            rows = rows.masked_fill(gone, -1) if gone.any() else rows
            joins = (rows >= 0).sum(0) > 1
            kept += [rows if joins.all() else rows[:, joins]] if joins.any() else []
        return replace(self, rows=kept)

    def extents(self, labels: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """The lowest and the highest label in each row."""
        for rows in self.rows:
            own, unused = labels[rows], rows < 0
            yield own.masked_fill(unused, self.size).amin(0), own.masked_fill_(unused, -1).amax(0)

    def widest(self, labels: Tensor) -> int:
        """The largest difference between the labels of two joined coordinates."""
        return max((int((high - low).max()) for low, high in self.extents(labels)), default=0)

    def components(self) -> Tensor:
        """The lowest coordinate that each is connected to, in O(log D) rounds."""
        labels = torch.arange(self.size, dtype=torch.int, device=self.hubs.device)
        while self.widest(labels):
            hooked = labels.clone()
            for rows, (lowest, _) in zip(self.rows, self.extents(labels), strict=True):
                targets = torch.where(rows < 0, lowest, labels[rows])
                lowest = lowest.expand(rows.shape)
                hooked.scatter_reduce_(0, targets.reshape(-1).long(), lowest.reshape(-1), "amin")
            while not torch.equal(labels, hooked):
                labels, hooked = hooked, hooked[hooked]
        return labels
