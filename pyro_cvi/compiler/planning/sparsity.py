"""The graph of a block's precision matrix: two coordinates are joined if some row reads both."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Part
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.slots import bundles_of, side_by_side
from pyro_cvi.factors.designs.wide import is_wide
from pyro_cvi.utils.numerics import Shape, compact, row_chunks

# Coordinates that all rows of a piece read are listed in each row only up to this many entries,
# which bounds the memory. Beyond it they are marked as hubs instead.
_FEW_ENTRIES = 4096
# Pieces with no more rows than this, as a loop's are, are examined together to save calls.
_FEW_ROWS = 1024


@dataclass(frozen=True)
class Coupling:
    """The parts through which the rows of one piece read a block."""

    shape: Shape  # (rows,), or (rows, E) if each part has an axis for the elements of a vector
    parts: Sequence[Part]
    is_scalar: bool  # each row reads the block through a single scalar predictor

    @property
    def width(self) -> int:
        """The number of slots through which one row reads the block."""
        return sum(part.slots for part in self.parts) * math.prod(self.shape[1:])

    @property
    def is_wide(self) -> bool:
        """Whether it has a few rows that read very many coordinates, as a sum does."""
        return self.is_scalar and is_wide(self.shape[0], self.width)


def _coordinates_read(coef: Tensor, index: Tensor) -> Tensor:
    """Return ``index`` with -1 in each slot whose coefficient is zero."""
    is_read = compact(coef) != 0
    return index if is_read.all() else torch.where(is_read, index, -1)


@dataclass(frozen=True)
class Sparsity:
    """The coordinates that each row reads, among the D of one block."""

    size: int  # D
    rows: list[Tensor]  # each (K, R): the coordinates that R rows read, and -1 in unused slots
    # (D,); those of the likely hubs that a large piece leaves out of ``rows``. They must be shared.
    hubs: Tensor
    # (D,); whether all rows of some piece read the coordinate, each along with others of its own.
    likely_hubs: Tensor

    @staticmethod
    def of(block: Block, couplings: Iterable[Coupling], device: torch.device) -> "Sparsity":
        """Return the graph that the couplings make on the block's coordinates."""
        hubs = torch.zeros(block.size, dtype=torch.bool, device=device)
        likely_hubs = torch.zeros_like(hubs)
        short_by_width: dict[int, list[Tensor]] = {}
        long: list[Tensor] = []
        for coupling in couplings:
            parts, shape = coupling.parts, coupling.shape
            if len(shape) > 1 or shape[0] == 1:
                rows = _coordinates_read(*side_by_side(parts, shape, block)).flatten(1)
            else:
                # A part that few rows read, such as the start of a walk, is no hub.
                first, *common = bundles_of(parts, shape[0], block, strict=True)
                if first.is_common:
                    rows = first.index[None]
                else:
                    rows = _coordinates_read(first.coef, first.index)
                for bundle in common:
                    likely_hubs[bundle.index] = True
                    if len(rows) * len(bundle.index) > _FEW_ENTRIES:
                        hubs[bundle.index] = True
                    else:
                        rows = torch.cat([rows, bundle.index.expand(len(rows), -1)], -1)
            chunks = (rows[chunk].mT.int() for chunk in row_chunks(*rows.shape))
            if len(rows) > _FEW_ROWS:
                long.extend(chunk.contiguous() for chunk in chunks)
            else:
                short_by_width.setdefault(rows.shape[1], []).extend(chunks)
        short = [torch.cat(tables, -1) for tables in short_by_width.values()]
        return Sparsity(block.size, long + short, hubs, likely_hubs)

    def degrees(self) -> Tensor:
        """Return how many slots of the listed rows read each coordinate, with shape ``(D,)``."""
        counts = (
            torch.bincount(rows.reshape(-1) + 1, minlength=self.size + 1) for rows in self.rows
        )
        return sum(counts, self.hubs.new_zeros(self.size + 1, dtype=torch.long))[1:]

    @property
    def pair_count(self) -> int:
        """The number of joined pairs with their repeats, of which ``edges`` has the distinct."""
        in_rows = sum(math.comb(len(rows), 2) * rows.shape[1] for rows in self.rows)
        return in_rows + int(self.hubs.sum()) * self.size

    def edges(self) -> Tensor:
        """Return the ``(M, 2)`` joined pairs, each with its lower coordinate first, in order."""

        def distinct_keys(first: Tensor, second: Tensor) -> Tensor:
            low, high = torch.minimum(first, second).long(), torch.maximum(first, second)
            return (low * self.size + high)[(low >= 0) & (low != high)].unique()

        coordinates = torch.arange(self.size, device=self.hubs.device)
        keys = [distinct_keys(coordinates[self.hubs, None], coordinates)]
        for rows in self.rows:
            first, second = torch.triu_indices(len(rows), len(rows), 1, device=rows.device)
            for chunk in row_chunks(rows.shape[1], len(first)):
                keys.append(distinct_keys(rows[:, chunk][first], rows[:, chunk][second]))
        distinct = torch.cat(keys).unique()
        return torch.stack([distinct // self.size, distinct % self.size], -1)

    def without(self, removed: Tensor) -> "Sparsity":
        """Return the graph without the coordinates in the ``(D,)`` mask ``removed``.

        Only the rows that still join two coordinates are kept.
        """
        kept = []
        for rows in self.rows:
            is_removed = removed[rows]
            if is_removed.any():
                rows = rows.masked_fill(is_removed, -1)
            joins = (rows >= 0).sum(0) > 1
            if joins.any():
                kept.append(rows if joins.all() else rows[:, joins])
        return replace(self, rows=kept)

    def extents(self, labels: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """Yield the lowest and the highest of the ``(D,)`` labels that each row reads.

        There is one pair of ``(R,)`` tensors for each entry of ``rows``.
        """
        for rows in self.rows:
            row_labels = labels[rows]
            is_unused = rows < 0
            yield (
                row_labels.masked_fill(is_unused, self.size).amin(0),
                row_labels.masked_fill_(is_unused, -1).amax(0),
            )

    def widest(self, labels: Tensor) -> int:
        """Return the largest difference between the ``(D,)`` labels of two joined coordinates."""
        return max((int((high - low).max()) for low, high in self.extents(labels)), default=0)

    def components(self) -> Tensor:
        """Return the lowest coordinate to which each is connected, with shape ``(D,)``.

        Each round hooks every label to the lowest one that shares a row with it, and then follows
        the hooks to their ends. That takes O(log D) rounds.
        """
        labels = torch.arange(self.size, dtype=torch.int, device=self.hubs.device)
        while self.widest(labels):
            hooked = labels.clone()
            for rows, (lowest, _) in zip(self.rows, self.extents(labels), strict=True):
                targets = torch.where(rows < 0, lowest, labels[rows])
                lowest = lowest.expand(rows.shape)
                hooked.scatter_reduce_(0, targets.reshape(-1).long(), lowest.reshape(-1), "amin")
            while not torch.equal(labels, hooked):
                labels = hooked
                hooked = hooked[hooked]
        return labels
