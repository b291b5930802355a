"""Where each element of a rearranged tensor comes from."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils.numerics import Shape, Workspace


def shape_of(operand: Any) -> Shape:
    """Return the shape of a node or tensor, and ``()`` for a plain number."""
    return tuple(getattr(operand, "shape", ()))


@dataclass(frozen=True)
class Source:
    """The elements of a move's result that come from one operand, and their positions in it."""

    operand: Any  # a node or a constant
    positions: Tensor  # flat, into the operand; arbitrary where not chosen
    chosen: Tensor | None  # None if every element comes from this operand


def sources(node: Node, space: Workspace, rows: Tensor | None = None) -> Iterator[Source]:
    """Route the elements of a ``MOVE`` node, or its flat ``rows``, back to its operands.

    Running the move itself on a tensor of positions serves every kind of indexing and joining.
    """
    _, operands, rearrange = node.meaning
    numbered = []
    starts = [0]
    for operand in operands:
        shape = shape_of(operand)
        starts.append(starts[-1] + math.prod(shape))
        numbered.append(torch.arange(*starts[-2:], device=space.device).reshape(shape))
    positions = rearrange(numbered)
    if node.output is not None:
        positions = positions[node.output]
    if rows is not None:
        positions = positions.reshape(-1)[rows]
    if len(operands) == 1:
        yield Source(operands[0], positions, None)
        return
    for operand, start, end in zip(operands, starts, starts[1:], strict=False):
        if end > start:
            chosen = (positions >= start) & (positions < end)
            yield Source(operand, (positions - start) * chosen, chosen)


def broadcast_positions(
    shape: Shape, frame: Shape, rows: Tensor | None, space: Workspace
) -> Tensor | None:
    """Map the flat ``rows`` of ``frame`` to flat positions in a ``shape`` that broadcasts to it.

    None stands for all positions in order, both in ``rows`` and in the result.
    """
    if math.prod(shape) == math.prod(frame):
        return rows
    positions = space.arange(math.prod(shape)).reshape(shape).expand(frame).reshape(-1)
    return positions if rows is None else positions[rows]


def take_rows(tensor: Tensor, frame: Shape, rows: Tensor | None) -> Tensor:
    """Return the flat ``rows`` of a tensor broadcast to ``frame``, or all of them for None."""
    flat = tensor.expand(frame).reshape(-1)
    return flat if rows is None else flat[rows]


def routed(
    at: Tensor,
    given: Sequence[Hashable],
    sizes: Sequence[int],
    labels: Sequence[Hashable],
    shape: Sequence[int],
) -> Tensor:
    """Map flat positions ``at`` in one labelled tensor to those that they read in an operand.

    The tensor has axes labelled ``given``, of the ``sizes``. The operand has ``labels`` and
    ``shape``. It is broadcast along its axes of size one, and a repeated label reads its diagonal.
    The result broadcasts to the shape of ``at``.
    """
    if list(given) == list(labels) and tuple(sizes) == tuple(shape):
        return at
    strides: dict[Hashable, int] = {}
    for axis, label in enumerate(labels):
        if shape[axis] > 1:
            strides[label] = strides.get(label, 0) + math.prod(shape[axis + 1 :])
    total = at.new_zeros([1] * at.dim())
    for axis, label in enumerate(given):
        if label in strides:
            total = total + at // math.prod(sizes[axis + 1 :]) % sizes[axis] * strides[label]
    return total
