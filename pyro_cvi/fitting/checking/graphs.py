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
    """The value of each root and of all below it, in the model's types or else in the engine's."""
    space, values = trace.workspace if is_wide else None, {}
    for node in ancestors(roots):
        if node.func is None:
            free = point[node.label]
            values[node] = space.real(free) if space and free.is_floating_point() else free
            continue
        seeds, parents = node.behaviour.random_state, {x: values[x] for x in node.parents}
        with repeating(seeds) if seeds else contextlib.nullcontext():
            values[node] = replay([node], parents, space, cuts)[node]
    return values


def is_saturated(values: Mapping[Node, Tensor]) -> bool:
    """Whether the graph has an exact logarithm of a probability that torch would round or clamp."""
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
    """The total size of all that the graph adds up, whose rounding stays if the terms cancel."""
    sums = (node for node in values if node.meaning.op in (Op.ADD, Op.SUB))
    operands = (x for node in sums for x in node.meaning.operands if isinstance(x, (Node, Tensor)))
    tensors = (values[x] if isinstance(x, Node) else x for x in operands)
    return sum(float(x.detach().nan_to_num(0.0, 0.0, 0.0).abs().sum()) for x in tensors)
