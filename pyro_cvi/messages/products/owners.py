"""Find which unconstrained coordinates of the latents belong to each row of a side.

Only the quality of a preconditioner depends on the answer, so a transform is simply taken to map
each coordinate to the element in the same place.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.messages.products.tables import Table, rearranged
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import ELEMENTWISE, REARRANGING

_NONE = -1  # in place of a coordinate


def _through(node: Node, known: Mapping[Node, Tensor]) -> Tensor | None:
    """Return the coordinate behind each of a node's elements, given those of its parents."""
    parents = [parent for parent in node.parents if parent in known]
    if not parents:
        return None
    op, operands, _ = node.meaning
    coordinates = known[parents[0]]
    if op in ELEMENTWISE:
        return coordinates.expand(node.shape)
    if op in REARRANGING:
        if not all(hasattr(operand, "shape") for operand in operands):
            return None
        none = coordinates.new_full((), _NONE)
        parts = [known.get(operand, none.expand(operand.shape)) for operand in operands]
        return rearranged(node, parts)
    shape = parents[0].shape
    if not shape or shape[:-1] != node.shape[:-1] or node.shape[-1:] < shape[-1:]:
        return None
    extra = node.shape[-1] - shape[-1]  # a simplex has one more element than it has coordinates
    return functional.pad(coordinates, (0, extra), value=_NONE) if extra <= 1 else None


def owning_rows(source: Node, tables: Sequence[Table]) -> Tensor:
    """Return the one row of the tables that reads each coordinate of a latent, or else -1."""
    rows = tables[0].rows
    device = rows.index.device
    known = {source: torch.arange(source.numel, device=device).reshape(source.shape)}
    sides = (table.source for table in tables if isinstance(table.source, Node))
    for node in ancestors(side for side in sides if source.label in side.latents):
        coordinates = _through(node, known)
        if coordinates is not None:
            known[node] = coordinates
    read = [x.at(known) for x in tables if isinstance(x.source, Node) and x.source in known]
    owners = torch.full((source.numel + 1,), _NONE, device=device)
    if not read:
        return owners[1:]
    slots = torch.cat(read, -1) + 1  # so that the first slot collects what has no coordinate
    readers = torch.arange(rows.count, device=device).unsqueeze(-1).expand(slots.shape)
    first, last = (
        owners.scatter_reduce(0, slots.reshape(-1), readers.reshape(-1), kind, include_self=False)
        for kind in ("amin", "amax")
    )
    return first.where(first == last, _NONE)[1:]


def members_by_row(owners: Tensor, count: int, most: int) -> Tensor | None:
    """Return the ``(R, E)`` coordinates of each of R rows, given the ``(D,)`` row of each or -1.

    A short row is filled up with D. The result is None unless E is between two and ``most``.
    """
    (owned,) = (owners >= 0).nonzero(as_tuple=True)
    rows, order = owners[owned].sort(stable=True)
    places = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    width = int(places.max()) + 1 if len(rows) else 0
    if not 1 < width <= most:
        return None
    members = owners.new_full((count, width), len(owners))
    members[rows, places] = owned[order]
    return members
