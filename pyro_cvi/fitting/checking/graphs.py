"""Evaluate the recorded graph at one value of the latents, as the traced run would have."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node, ancestors, replay
from pyro_cvi.tracing.links import EXACT
from pyro_cvi.tracing.operations import Op
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.tracing.trace import Trace

# A probability this many roundings from zero or one has lost the digits that the check compares.
_SATURATED = 1e4


@contextlib.contextmanager
def repeating(seeds: list[Tensor]) -> Iterator[None]:
    """Draw the numbers that followed ``seeds`` again, and leave the generators as they were."""
    present = random_state()
    set_random_state(seeds)
    try:
        yield
    finally:
        set_random_state(present)


def graph_values(
    trace: Trace,
    roots: Iterable[Node],
    point: Mapping[str, Tensor],
    *,
    is_wide: bool = False,
    cuts: bool = False,
) -> dict[Node, Tensor]:
    """Return the value of each root and of all its ancestors, given the unconstrained latents.

    The arithmetic is in the model's types, or in the engine's with ``is_wide``. With ``cuts``, the
    gradient stops wherever the model stops it. A random node repeats the draws of the traced run.
    """
    space = trace.workspace if is_wide else None
    values = {}
    for node in ancestors(roots):
        if node.func is None:
            free = point[node.label]
            values[node] = space.real(free) if space and free.is_floating_point() else free
            continue
        seeds = node.behaviour.random_state
        parents = {parent: values[parent] for parent in node.parents}
        with repeating(seeds) if seeds else contextlib.nullcontext():
            values[node] = replay([node], parents, space, cuts)[node]
    return values


def is_saturated(values: Mapping[Node, Tensor]) -> bool:
    """Return whether the graph takes the logarithm of a probability that torch would round.

    The graph may have that logarithm exactly, so a plain run can differ from it through no fault of
    the plan. ``values`` is a result of ``graph_values``.
    """
    for node, value in values.items():
        op, operands, _ = node.meaning
        if node.label == EXACT:
            probability = (-value.abs()).exp()
        elif op in (Op.LOG, Op.XLOGY) and isinstance(operands[-1], Node):
            probability = values[operands[-1]]
        else:
            continue
        if (probability < _SATURATED * torch.finfo(node.dtype).eps).any():
            return True
    return False


def largest_summands(values: Mapping[Node, Tensor]) -> float:
    """Return the sum of the absolute values of all finite operands of additions and subtractions.

    Rounding is in proportion to this, even if the operands cancel.
    """
    sums = (node for node in values if node.meaning.op in (Op.ADD, Op.SUB))
    operands = (operand for node in sums for operand in node.meaning.operands)
    tensors = (
        values[operand] if isinstance(operand, Node) else operand
        for operand in operands
        if isinstance(operand, (Node, Tensor))
    )
    return sum(float(tensor.detach().nan_to_num(0.0, 0.0, 0.0).abs().sum()) for tensor in tensors)
