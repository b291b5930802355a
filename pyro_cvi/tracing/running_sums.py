"""Take a latent scale out of a running sum: ``(s * z).cumsum(0)`` is ``s * z.cumsum(0)``."""

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node, Spec, call_node
from pyro_cvi.tracing.operations import Function, Op
from pyro_cvi.utils.numerics import Shape, broadcast_shapes

Value = Node | Tensor | float

_ARITHMETIC: dict[Op, Function] = {
    Op.ADD: torch.add,
    Op.SUB: torch.sub,
    Op.MUL: torch.mul,
    Op.DIV: torch.div,
}
# How many operations below the running sum a scale is looked for. This bounds the cost of the
# search, which branches at every operation.
_MAX_DEPTH = 8


def _shape(value: Value) -> Shape:
    return tuple(getattr(value, "shape", ()))


def _is_steady(value: Value, axis: int) -> bool:
    """Whether the value's shape shows it to be constant along the axis, which is negative."""
    while isinstance(value, Node) and value.meaning.op is Op.EXPAND:
        value = value.parents[0]
    return len(_shape(value)) < -axis or _shape(value)[axis] == 1


def _combined(op: Op, first: Value, second: Value, like: Node) -> Node:
    """Return the node for ``op(first, second)``, with the type of ``like``."""
    shape = broadcast_shapes(_shape(first), _shape(second))
    return call_node(_ARITHMETIC[op], (first, second), {}, Spec(shape, like.dtype))


def _plain_sum(value: Value, like: Node, axis: int, device: torch.device) -> Value:
    """Return the running sum along the axis of the value, broadcast to the shape of ``like``."""
    if not isinstance(value, Node):
        constant = torch.as_tensor(value, dtype=like.dtype, device=device)
        return constant.expand(like.shape).cumsum(axis)
    if value.shape != like.shape:
        value = call_node(Tensor.expand, (value, like.shape), {}, like)
    return call_node(Tensor.cumsum, (value, axis), {}, like)


def _moved_out(node: Value, axis: int, device: torch.device, depth: int) -> Node | None:
    """Return the node's running sum with a latent scale taken out, or None if there is none.

    The running sum distributes over sums and differences, and commutes with a factor or a divisor
    that is constant along the axis.
    """
    if not isinstance(node, Node) or _is_steady(node, axis) or depth == _MAX_DEPTH:
        return None
    op, operands, _ = node.meaning

    def summed(value: Value) -> Value:
        return _moved_out(value, axis, device, depth + 1) or _plain_sum(value, node, axis, device)

    if op in (Op.ADD, Op.SUB):
        first, second = (_moved_out(operand, axis, device, depth + 1) for operand in operands)
        if not (first or second):
            return None
        return _combined(op, first or summed(operands[0]), second or summed(operands[1]), node)
    if op not in (Op.MUL, Op.DIV):
        return None
    orders = [operands]
    if op is Op.MUL:
        orders.append(operands[::-1])
    for steps, scale in orders:
        if not _is_steady(scale, axis):
            continue
        if isinstance(scale, Node) and isinstance(steps, Node):
            return _combined(op, summed(steps), scale, node)
        inner = _moved_out(steps, axis, device, depth + 1)
        if inner:
            return _combined(op, inner, scale, node)
    return None


def with_scales_outside(node: Node, device: torch.device) -> Node:
    """Return a running sum with its latent scales taken outside, and any other node unchanged."""
    if node.meaning.op is not Op.CUMSUM or not node.shape or not node.dtype.is_floating_point:
        return node
    axis = node.meaning.detail % len(node.shape) - len(node.shape)
    return _moved_out(node.parents[0], axis, device, 0) or node
