"""Choose the order in which a sparse precision is eliminated, by nested dissection.

The coordinates that many rows read go last, as one dense block. The rest is cut in halves by METIS,
again and again. The coordinates along each cut go after both its halves, so that nothing fills in
between those.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.arrangements import borders
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.compiler.planning.sparsity import Sparsity
from pyro_cvi.compiler.recording.recorder import unrecorded
from pyro_cvi.factors.elimination.fronts import find_fronts

# A part of about this many coordinates is eliminated as a dense block, and not cut again.
_LEAF_SIZE = 24
# A factor may always store this many numbers, and beyond that this many for each coordinate. A
# planar graph needs about half of the latter.
_FREE_STORED, _STORED_PER_COORDINATE = 2**25, 1000
# The most operations of a step, beyond those that grow in proportion to the coordinates.
_FREE_COST, _COST_PER_COORDINATE = MAX_DENSE**3 / 2, 200_000
# A graph with more neighbours than this for each coordinate is first cut just once, as a trial.
_MANY_NEIGHBOURS = 16
_MOST_PAIRS = 2**27  # of slots within a row, over all rows, from which the edges are found
_PER_PAIR = 500  # the cost of searching for the entry of such a pair, which others can compute


class _Order(NamedTuple):
    supernodes: Tensor  # (D,)
    levels: Tensor  # (D,)
    cost: float


def _parts(edges: Tensor, size: int, halvings: int) -> Tensor:
    """Return the ``(size,)`` part of each vertex. Its bits give the half at each cut, top first."""
    import pymetis  # here, since few models need it

    sources, targets = torch.cat([edges, edges.flip(-1)]).cpu().mT
    starts = torch.bincount(sources + 1, minlength=size + 1).cumsum(0)
    graph = pymetis.CSRAdjacency(starts.numpy(), targets[sources.argsort(stable=True)].numpy())
    options = pymetis.Options(seed=0)
    _, parts = pymetis.part_graph(2**halvings, graph, recursive=True, options=options)
    return torch.tensor(parts, dtype=torch.long, device=edges.device)


def _dissected(edges: Tensor, size: int, halvings: int) -> tuple[Tensor, Tensor]:
    """Return each vertex's part within its level, and that level, as two ``(size,)`` tensors.

    The leaves have the level 0, and the vertices along the first cut have the level ``halvings``.
    """
    parts = _parts(edges, size, halvings)
    levels = torch.zeros_like(parts)
    for level in range(halvings, 0, -1):
        halves = parts[edges] >> (level - 1)
        cut = edges[halves[:, 0] != halves[:, 1]]
        # Each cut edge gives up the end that is in more of them, or else that in the first half.
        merits = (2 * torch.bincount(cut.view(-1), minlength=size) - (parts >> (level - 1) & 1))[
            cut
        ]
        levels[cut.gather(-1, merits.argmax(-1, True))] = level
        edges = edges[(levels[edges] == 0).all(-1)]
    return parts >> levels, levels


def _order(sparsity: Sparsity, edges: Tensor, border: Tensor, bound: float) -> _Order | None:
    """Return the order that ends with the ``(D,)`` mask ``border``, if it costs below ``bound``."""
    size = sparsity.size
    inner = edges[~border[edges].any(-1)]
    supernodes = Sparsity(size, [inner.mT.int()] if len(inner) else [], border, border).components()
    supernodes = supernodes.long()
    levels = torch.zeros_like(supernodes)
    is_large = torch.bincount(supernodes, minlength=size)[supernodes] > 2 * _LEAF_SIZE
    large = is_large.nonzero().squeeze(-1)
    if len(large):
        inner = (is_large.cumsum(0) - 1)[inner[is_large[inner[:, 0]]]]
        if 2 * len(inner) > _MANY_NEIGHBOURS * len(large):
            first_cut = int(_dissected(inner, len(large), 1)[1].sum())
            if first_cut > MAX_DENSE or first_cut**3 > bound:
                return None
        halvings = round(math.log2(len(large) / _LEAF_SIZE))
        parts, levels[large] = _dissected(inner, len(large), halvings)
        supernodes[large] = large[parts]  # labels that no small component has
    supernodes[border] = 0
    levels[border] = int(levels.max()) + 1
    most_stored = max(_FREE_STORED, _STORED_PER_COORDINATE * size)
    fronts = find_fronts(supernodes, levels, edges, most_stored)
    if fronts is None or fronts.cost >= bound:
        return None
    return _Order(supernodes, levels, fronts.cost)


def elimination_pattern(block: Block, sparsity: Sparsity, most_cost: float) -> Tensor | None:
    """Return the pattern of the cheapest sparse factor, or None if none costs below ``most_cost``.

    The cost is in the unit in which a dense block costs D³.
    """
    most_cost -= _PER_PAIR * sparsity.pair_count
    if sparsity.pair_count > _MOST_PAIRS or most_cost <= 0:
        return None
    edges = sparsity.edges()
    candidates = list(borders(block, sparsity, sparsity.likely_hubs))
    bound = min(most_cost, max(_FREE_COST, _COST_PER_COORDINATE * block.size))
    best = None
    # METIS cannot be recorded. Any order suits the same edges, so only those need a guard.
    with unrecorded():
        constant_edges = edges.clone()
        for border in reversed(candidates):  # the largest leaves the least to dissect
            shared = int(border.sum())
            if shared <= min(MAX_DENSE, block.size / 2) and shared**3 / 3 < bound:
                order = _order(sparsity, constant_edges, border, bound)
                if order is not None:
                    best, bound = order, order.cost
    if best is None or not torch.equal(edges, constant_edges):
        return None
    return torch.cat([torch.stack([best.supernodes, best.levels], -1), constant_edges])
