"""Which entries fill in when a sparse matrix is eliminated one level of supernodes at a time.

A *supernode* is a set of coordinates, its *pivots*, that are eliminated together. Its *boundary* is
the later coordinates to which they are joined by then, and the two together are its *front*. No two
supernodes of one level are joined, so a level is eliminated as a batch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# For the cost of a factorization and its inverse, in the unit in which a dense block costs D³:
# that of scattering and gathering one entry of an update, of the calls for one level, and of
# finding one entry of the matrix itself.
_PER_UPDATED_ENTRY, _PER_LEVEL, _PER_EDGE = 25, 3e6, 200


@dataclass(frozen=True)
class Fronts:
    """The fronts of N supernodes, which are numbered in the order of their elimination.

    A coordinate's *rank* is its place in that order. The pair of a supernode n and a rank r has the
    key n D + r.
    """

    order: Tensor  # (D,), the coordinate of each rank
    owners: Tensor  # (D,), the supernode of each rank
    levels: Tensor  # (N,), ascending
    boundaries: Tensor  # the sorted keys of all the boundaries
    edge_count: int

    @property
    def pivot_counts(self) -> Tensor:
        return torch.bincount(self.owners)

    @property
    def boundary_counts(self) -> Tensor:
        return torch.bincount(self.boundaries // len(self.order), minlength=len(self.levels))

    @property
    def stored(self) -> float:
        """About how many numbers the factor and the places of its updates take."""
        pivots, boundary = self.pivot_counts.double(), self.boundary_counts.double()
        return float((pivots * (pivots + boundary) + boundary.square()).sum())

    @property
    def cost(self) -> float:
        """The operations of one step, in the unit in which a dense block costs D³."""
        pivots, boundary = self.pivot_counts.double(), self.boundary_counts.double()
        products = pivots**3 / 3 + pivots * boundary * (pivots + boundary)
        total = float((products + _PER_UPDATED_ENTRY * boundary.square()).sum())
        return total + _PER_LEVEL * len(self.levels.unique()) + _PER_EDGE * self.edge_count


def find_fronts(
    supernodes: Tensor, levels: Tensor, edges: Tensor, most_stored: float = math.inf
) -> Fronts | None:
    """Return the fronts of a graph, or None as soon as they take more than ``most_stored`` numbers.

    :param supernodes: The ``(D,)`` label of each coordinate's supernode, below D.
    :param levels: The ``(D,)`` level of that supernode. The lowest is eliminated first.
    :param edges: The ``(M, 2)`` pairs of coordinates that are joined.
    """
    size = len(supernodes)
    labels, order = (levels * size + supernodes).sort(stable=True)
    distinct, owners = labels.unique_consecutive(return_inverse=True)
    node_levels = distinct // size
    ends = order.argsort()[edges]
    early, late = ends.amin(-1), ends.amax(-1)
    pending = (owners[early] * size + late)[owners[early] != owners[late]]
    found = []
    stored = 0.0
    for count in node_levels.unique_consecutive(return_counts=True)[1].cumsum(0).tolist():
        is_due = pending < count * size
        keys = pending[is_due].unique()
        found.append(keys)
        ranks = keys % size
        _, counts = (keys // size).unique_consecutive(return_counts=True)
        stored += float(counts.square().sum())
        if stored > most_stored:
            return None
        # A boundary becomes a clique. The first supernode in it inherits the rest of it.
        heirs = owners[ranks[counts.cumsum(0) - counts]].repeat_interleave(counts)
        inherited = (heirs * size + ranks)[owners[ranks] != heirs]
        pending = torch.cat([pending[~is_due], inherited])
    fronts = Fronts(order, owners, node_levels, torch.cat(found), len(edges))
    return fronts if fronts.stored <= most_stored else None
