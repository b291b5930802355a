"""Which element of which discrete latent each element of a node depends on.

A slot is one such dependence for every element of the node. ``mu[z]`` has one slot, and
``table[z[:-1], z[1:]]`` two. A node with a few slots can be enumerated exactly, all its elements
at once. One that mixes many elements, like ``x @ z``, has none and is called entangled.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.contraction import Labels, einsum_labels, matmul_labels
from pyro_cvi.compiler.forms.routes import shape_of
from pyro_cvi.tracing.graph import Node, leaves, map_nested
from pyro_cvi.tracing.operations import ELEMENTWISE, INDEXING, Op, functions
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, compact, shrunk, with_rank

# The most joint states that a node's slots may have, since the node is copied for each.
_MAX_CONFIGURATIONS = 4096
_NORMALIZING = functions("softmax log_softmax")
_REDUCING = functions("logsumexp amax amin prod")
_INDEX_SELECT = functions("index_select")
# For each matrix operation, how many trailing axes it mixes in each operand and in its result.
EVENT_RANKS = {
    Op.LOG_DET: ((2,), 0),
    Op.GENERAL_LOG_DET: ((2,), 0),
    Op.INVERSE: ((2,), 2),
    Op.CHOLESKY: ((2,), 2),
    Op.MAHALANOBIS: ((2, 1), 0),
    Op.SOLVE: ((2, 2), 2),
}


class _Entangled(Exception):
    """The node's dependence on discrete latents cannot be described by a few slots."""


@dataclass(frozen=True, eq=False)
class Slot:
    """For each element of a node, one element of a discrete latent on which it depends."""

    latent: str
    elements: Tensor  # flat, and broadcastable to the node's shape


@dataclass(frozen=True)
class Ownership:
    """The slots of a node, and how they arise from those of its parents."""

    slots: tuple[Slot, ...]
    links: dict[Node, tuple[int, ...]]  # which of these slots each slot of a parent has become


def mixed_axes(node: Node) -> tuple[list[int], bool] | None:
    """Return the axes that a reduction or normalization mixes, and whether it keeps them.

    Returns None if the node is not known to be such an operation.
    """
    if node.meaning.op is Op.SUM:
        return node.meaning.detail
    if node.meaning.op is Op.CUMSUM:
        return [node.meaning.detail % max(1, len(node.shape))], True
    dim = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
    if not isinstance(dim, int) or (node.func not in _NORMALIZING and node.func not in _REDUCING):
        return None
    rank = len(node.parents[0].shape)
    return [dim % rank], len(node.shape) == rank


def _without(elements: Tensor, rank: int, axes: Sequence[int], keep: bool) -> Tensor:
    """Reduce a slot's elements over the mixed ``axes`` of a parent with ``rank`` axes.

    With ``keep``, those axes stay with size one. Raises ``_Entangled`` if the elements vary along
    any of them.
    """
    elements = shrunk(with_rank(elements, rank), axes)
    if any(elements.shape[axis] != 1 for axis in axes):
        raise _Entangled
    return elements if keep or not axes else elements.squeeze(tuple(axes))


def _relabelled(elements: Tensor, labels: Labels, output: Labels) -> Tensor:
    """Carry a slot's elements from an einsum operand with ``labels`` to the result's axes."""
    kept = [label for label in labels if label in output]
    if len(set(kept)) < len(kept):
        raise _Entangled
    summed = [axis for axis, label in enumerate(labels) if label not in output]
    elements = _without(elements, len(labels), summed, False)
    elements = elements.permute([kept.index(label) for label in output if label in kept])
    return elements[tuple(slice(None) if label in kept else None for label in output)]


def _placed_as_index(node: Node, elements: Tensor) -> Tensor:
    """Align the slot elements of an index with the axes that the index gives to the result."""
    table, index = node.args[0], node.args[1]
    if node.func in _INDEX_SELECT:
        axis = (index if isinstance(index, int) else node.kwargs["dim"]) % len(node.shape)
        return elements.reshape(-1, *[1] * (len(node.shape) - axis - 1))
    if node.func is not Tensor.__getitem__ or elements.numel() == 1:
        return elements
    entries = [entry for entry in leaves(index) if isinstance(entry, (Node, Tensor))]
    if any(entry.dtype == torch.bool for entry in entries):
        raise _Entangled
    if isinstance(index, tuple) and any(isinstance(entry, list) for entry in index):
        raise _Entangled

    def result_shape(length: int) -> torch.Size:
        """Return the result's shape if each index tensor had the shape ``(1, ..., length)``."""

        def probe(entry: Any) -> Any:
            if not isinstance(entry, (Node, Tensor)):
                return entry
            shape = (*[1] * (len(entry.shape) - 1), length) if entry.shape else ()
            return torch.zeros(shape, dtype=torch.long, device="cpu")

        return torch.empty((), device="cpu").expand(table.shape)[map_nested(probe, index)].shape

    # Torch's own rules decide where indexed axes go: the last is the one that grows.
    differs = [one != two for one, two in zip(result_shape(1), result_shape(2), strict=True)]
    return elements[(..., *[None] * (len(differs) - 1 - differs.index(True)))]


class Owners:
    """Derives and stores the slots of every node that depends on a discrete latent.

    ``states`` gives the number of states of each discrete latent that may be enumerated.
    """

    def __init__(self, states: Mapping[str, int], space: Workspace) -> None:
        self.states = states
        self.space = space
        self._found: dict[Node, Ownership | None] = {}

    def is_discrete(self, node: Any) -> bool:
        """Return whether this is a node that depends on a latent that may be enumerated."""
        return isinstance(node, Node) and not node.latents.isdisjoint(self.states)

    def get(self, node: Node) -> Ownership | None:
        """Return the node's ownership, or None if it is entangled or has no discrete latent."""
        return self._found.get(node)

    def add(self, node: Node) -> None:
        """Derive the ownership of a node, whose parents must have been added already."""
        if self.is_discrete(node):
            try:
                self._found[node] = self._derive(node)
            except _Entangled:
                self._found[node] = None

    def _slots(self, node: Node) -> tuple[Slot, ...]:
        ownership = self._found[node]
        if ownership is None:
            raise _Entangled
        return ownership.slots

    def _derive(self, node: Node) -> Ownership:
        """Collect the distinct slots that a node inherits, or raise ``_Entangled``."""
        if node.func is None:
            elements = self.space.arange(node.numel).reshape(node.shape)
            return Ownership((Slot(node.label, elements),), {})
        parents = list(filter(self.is_discrete, node.parents))
        if node.meaning.op is Op.MOVE and len(node.meaning.operands) > 1:
            return self._joined(node, parents)
        slots: list[Slot] = []
        links = {}
        for parent in parents:
            moved = (self._moved(node, parent, slot) for slot in self._slots(parent))
            links[parent] = tuple(_slot_position(slot, slots) for slot in moved)
        if math.prod(self.states[slot.latent] for slot in slots) > _MAX_CONFIGURATIONS:
            raise _Entangled
        return Ownership(tuple(slots), links)

    def _joined(self, node: Node, parents: list[Node]) -> Ownership:
        """Return the single slot of a join whose discrete parents each have one, of one latent."""
        slots = [slot for parent in parents for slot in self._slots(parent)]
        if len(slots) > len(parents) or len({slot.latent for slot in slots}) > 1:
            raise _Entangled
        by_parent = {parent: slot.elements for parent, slot in zip(parents, slots, strict=True)}
        # An operand that does not depend on the latent may be assigned to any of its elements.
        filler = slots[0].elements.reshape(-1)[0]
        expanded = []
        for operand in node.meaning.operands:
            elements = by_parent.get(operand, filler) if isinstance(operand, Node) else filler
            expanded.append(elements.expand(shape_of(operand)))
        joined = node.meaning.detail(expanded)
        return Ownership((Slot(slots[0].latent, shrunk(joined)),), dict.fromkeys(parents, (0,)))

    def _moved(self, node: Node, parent: Node, slot: Slot) -> Slot:
        """Return the slot of the node that a slot of its parent becomes."""
        if slot.elements.numel() == 1:
            # The whole parent depends on this one element, so any function of the parent does.
            return Slot(slot.latent, slot.elements.reshape(()))
        return Slot(slot.latent, compact(self._mover(node, parent)(slot.elements)))

    def _mover(self, node: Node, parent: Node) -> Callable[[Tensor], Tensor]:
        """Return the function that carries slot elements from a parent's axes to the node's.

        Raises ``_Entangled`` if the operation has no rule.
        """
        op, operands, detail = node.meaning
        rank = len(parent.shape)
        if op in ELEMENTWISE or op is Op.EXPAND:
            return lambda elements: elements
        if node.func is pick and parent is node.args[0]:
            return lambda elements: _without(elements, rank, [rank - 1], False)
        if op is Op.RESHAPE:
            return lambda elements: shrunk(elements.expand(parent.shape).reshape(node.shape))
        if op is Op.MOVE:

            def move(elements: Tensor) -> Tensor:
                moved = detail([elements.expand(parent.shape)])
                return shrunk(moved if node.output is None else moved[node.output])

            return move
        if (
            node.func in INDEXING
            and parent is not node.args[0]
            and parent.latents <= self.states.keys()
        ):
            return lambda elements: _placed_as_index(node, elements)
        if len(node.parents) == 1 and (mixed := mixed_axes(node)):
            return lambda elements: _without(elements, rank, *mixed)
        places = [place for place, operand in enumerate(operands) if operand is parent]
        if op in EVENT_RANKS and len(places) == 1:
            operand_ranks, result_rank = EVENT_RANKS[op]
            axes = range(rank - operand_ranks[places[0]], rank)
            new_axes = (..., *[None] * result_rank)
            return lambda elements: _without(elements, rank, axes, False)[new_axes]
        if op in (Op.MATMUL, Op.EINSUM) and len(places) == 1:
            shapes = [shape_of(operand) for operand in operands]
            if op is Op.MATMUL:
                inputs, output = matmul_labels(*shapes)
            else:
                inputs, output = einsum_labels(detail, shapes)
            return lambda elements: _relabelled(elements, inputs[places[0]], output)
        raise _Entangled


def _slot_position(slot: Slot, slots: list[Slot]) -> int:
    """Return the position of the slot in the list, appending it if it is new."""
    for position, known in enumerate(slots):
        if known.latent == slot.latent:
            shape = broadcast_shapes(known.elements.shape, slot.elements.shape)
            same = known.elements is slot.elements or torch.equal(
                known.elements.expand(shape), slot.elements.expand(shape)
            )
            if same:
                return position
            if (known.elements == slot.elements).any():
                raise _Entangled  # the two would be one variable in some rows and two in others
    slots.append(slot)
    return len(slots) - 1
