"""Where each entry of a sparse Cholesky factor lies in one flat table, and when it is found.

A *pattern* is a ``(D + M, 2)`` tensor of indices. Its first D rows have each coordinate's supernode
and level, as ``find_fronts`` takes them. The others are the M edges of the graph, each with its
lower coordinate first, in ascending order. Saved guides hold it, so its form must not change.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.elimination.fronts import Fronts, find_fronts
from pyro_cvi.utils.numerics import row_chunks

# Fronts are batched if their numbers of pivots, and their boundaries, are within these ratios.
_PIVOT_RATIO, _BOUNDARY_RATIO = 2.0, 1.3
_SHORT_BOUNDARY = 8  # up to which the padding of a boundary costs less than another batch
_SMALL_LEVEL = 2**20  # multiplications, up to which a whole level is padded into one batch
# A guide rebuilds its factors in each call, so the last schedules are kept. They can be large.
_CACHED_SCHEDULES = 2
_MOST_HUBS, _LEAST_HUB_DEGREE = 16, 32


@dataclass(frozen=True)
class Stage:
    """A batch of B fronts of one level, padded to E pivots and a boundary of K.

    The padding has the index D, of a coordinate that is joined to no other.
    """

    pivots: Tensor  # (B, E) coordinates
    boundary: Tensor  # (B, K) coordinates
    start: int  # of its ``(B, E + K, E)`` panels in the table
    updated: Tensor  # (B, K, K), the positions in the table of the entries among the boundary

    def panels(self, table: Tensor) -> Tensor:
        """Return a view of the columns of the pivots, in the rows of the whole front."""
        count, pivots = self.pivots.shape
        rows = pivots + self.boundary.shape[-1]
        return table[self.start : self.start + count * rows * pivots].view(count, rows, pivots)


def _padded(values: Tensor, starts: Tensor, counts: Tensor, padding: int) -> Tensor:
    """Return the stretches of ``values`` at the ``(B,)`` starts, as the rows of one tensor."""
    places = torch.arange(int(counts.max()), device=values.device)
    index = torch.where(places < counts[:, None], starts[:, None] + places, -1)
    return functional.pad(values, (0, 1), value=padding)[index]


def _batches(fronts: Fronts) -> list[tuple[Tensor, Tensor]]:
    """Return the ranks of the ``(B, E)`` pivots and the ``(B, K)`` boundaries of each stage."""
    size = len(fronts.order)
    pivots, boundary = fronts.pivot_counts, fronts.boundary_counts
    pivot_starts, boundary_starts = pivots.cumsum(0) - pivots, boundary.cumsum(0) - boundary

    def size_class(counts: Tensor, ratio: float) -> Tensor:
        return (counts.log() / counts.new_tensor(ratio, dtype=torch.float32).log()).ceil().long()

    def most_in_level(counts: Tensor) -> Tensor:
        return torch.zeros_like(counts).scatter_reduce_(0, level_of, counts, "amax")[level_of]

    _, level_of, level_sizes = fronts.levels.unique(return_inverse=True, return_counts=True)
    widest, longest = most_in_level(pivots), most_in_level(pivots + boundary)
    is_divided = level_sizes[level_of] * widest * longest.square() > _SMALL_LEVEL
    classes = [
        fronts.levels,
        is_divided * size_class(pivots, _PIVOT_RATIO),
        is_divided * size_class(boundary.clamp(min=_SHORT_BOUNDARY), _BOUNDARY_RATIO),
    ]
    _, stage_of, counts = torch.stack(classes, -1).unique(
        dim=0, return_inverse=True, return_counts=True
    )
    ranks = torch.arange(size, device=pivots.device)
    boundary_ranks = fronts.boundaries % size
    return [
        (
            _padded(ranks, pivot_starts[nodes], pivots[nodes], size),
            _padded(boundary_ranks, boundary_starts[nodes], boundary[nodes], size),
        )
        for nodes in stage_of.argsort(stable=True).split(counts.tolist())
    ]


class _Table:
    """Finds the position in the table of the entry between two ranks."""

    def __init__(self, fronts: Fronts, batches: list[tuple[Tensor, Tensor]]) -> None:
        self.size = size = len(fronts.order)
        self.owners = functional.pad(fronts.owners, (0, 1))
        self.columns = self.owners.new_zeros(size + 1)  # of each rank, in its own panel
        self.starts = [0]
        keys, cells = [], []
        for pivots, boundary in batches:
            rows = torch.cat([pivots, boundary], -1)
            width = pivots.shape[-1]
            self.columns[pivots] = torch.arange(width, device=rows.device)
            first_cells = torch.arange(rows.numel(), device=rows.device).view_as(rows) * width
            is_real = rows < size
            keys.append((self.owners[pivots[:, :1]] * size + rows)[is_real])
            cells.append(first_cells[is_real] + self.starts[-1])
            self.starts.append(self.starts[-1] + rows.numel() * width)
        self.keys, order = torch.cat(keys).sort()
        self.cells = functional.pad(torch.cat(cells)[order], (0, 1))  # where each key's row begins

    def positions(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the positions for ranks that broadcast. Padding gets the table's last cell."""
        early, late = torch.minimum(first, second), torch.maximum(first, second)
        found = torch.searchsorted(self.keys, self.owners[early] * self.size + late)
        return (self.cells[found] + self.columns[early]).masked_fill_(
            late == self.size, self.starts[-1]
        )

    def among(self, boundary: Tensor) -> Tensor:
        """Return the ``(B, K, K)`` positions of all the entries among ``(B, K)`` ranks."""
        count, length = boundary.shape
        fits = self.starts[-1] <= torch.iinfo(torch.int32).max
        result = boundary.new_empty(count, length, length, dtype=torch.int if fits else torch.long)
        for rows in row_chunks(count, length**2):
            result[rows] = self.positions(boundary[rows, :, None], boundary[rows, None])
        return result


class Schedule:
    """The stages in which a matrix of this ``pattern`` and ``size`` D is eliminated.

    A symmetric matrix of the pattern is given by its ``(D + M + 1,)`` *entries*: the diagonal, the
    edges, and one last cell that stands for all the others.
    """

    def __init__(self, pattern: Tensor, size: int) -> None:
        self.pattern = pattern
        self.size = size
        edges = pattern[size:]
        coordinates = torch.arange(size, device=pattern.device)
        self.rows, self.columns = torch.cat([coordinates[:, None].expand(-1, 2), edges]).mT.clone()
        # One more key, which no pair has, answers the searches that pass the last edge.
        self._keys = functional.pad(edges[:, 0] * size + edges[:, 1], (0, 1), value=size**2)
        fronts = find_fronts(pattern[:size, 0], pattern[:size, 1], edges)
        assert fronts is not None
        batches = _batches(fronts)
        table = _Table(fronts, batches)
        ranks = fronts.order.argsort()
        self.cells = table.positions(ranks[self.rows], ranks[self.columns])  # of the entries
        self.table_size = table.starts[-1] + 1
        order = functional.pad(fronts.order, (0, 1), value=size)
        self.stages = [
            Stage(order[pivots], order[boundary], start, table.among(boundary))
            for (pivots, boundary), start in zip(batches, table.starts, strict=False)
        ]

    @cached_property
    def hubs(self) -> Tensor:
        """The few coordinates that have the most neighbours, as the scale of a field has."""
        degrees = torch.bincount(self.pattern[self.size :].reshape(-1), minlength=self.size)
        most, coordinates = degrees.topk(min(_MOST_HUBS, self.size))
        return coordinates[most >= _LEAST_HUB_DEGREE]

    def places(self, row: Tensor, column: Tensor) -> Tensor:
        """Return where among the entries these broadcast indices are, in either order."""
        low, high = torch.minimum(row, column), torch.maximum(row, column)
        keys = torch.add(high, low, alpha=self.size).contiguous()
        found = torch.searchsorted(self._keys, keys)
        of_edges = torch.where(self._keys[found] == keys, found + self.size, len(self.rows))
        return torch.where(low == high, low, of_edges)


@dataclass(frozen=True, eq=False)
class _ByValue:
    """A pattern as the key of a cache."""

    pattern: Tensor

    def __hash__(self) -> int:
        return hash((self.pattern.shape, self.pattern.device))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and torch.equal(self.pattern, other.pattern)


@lru_cache(maxsize=_CACHED_SCHEDULES)
def _cached(key: _ByValue, size: int) -> Schedule:
    # A tensor that is made in inference mode could never take part in a gradient.
    with torch.inference_mode(False):
        return Schedule(key.pattern.clone(), size)


def schedule_of(pattern: Tensor, size: int) -> Schedule:
    """Return the schedule for a pattern on ``size`` coordinates, from a cache if it is recent."""
    return _cached(_ByValue(pattern), size)
