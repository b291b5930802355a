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
_MAX_DEPTH = 8


def _shape(value: Value) -> Shape:
    return tuple(getattr(value, "shape", ()))


def _is_steady(value: Value, axis: int) -> bool:
    """Whether it is the same along the axis, which counts from the right."""
    while isinstance(value, Node) and value.meaning.op is Op.EXPAND:
        value = value.parents[0]
    return len(_shape(value)) < -axis or _shape(value)[axis] == 1


def _combined(op: Op, first: Value, second: Value, like: Node) -> Node:
    shape = broadcast_shapes(_shape(first), _shape(second))
    return call_node(_ARITHMETIC[op], (first, second), {}, Spec(shape, like.dtype))


def _plain_sum(value: Value, like: Node, axis: int, device: torch.device) -> Value:
    if not isinstance(value, Node):
        return (
            torch.as_tensor(value, dtype=like.dtype, device=device).expand(like.shape).cumsum(axis)
        )
    if value.shape != like.shape:
        value = call_node(Tensor.expand, (value, like.shape), {}, like)
    return call_node(Tensor.cumsum, (value, axis), {}, like)


def _moved_out(node: Value, axis: int, device: torch.device, depth: int) -> Node | None:
    """The running sum of the node, if some latent scale can be taken out of it."""
    if not isinstance(node, Node) or _is_steady(node, axis) or depth == _MAX_DEPTH:
        return None
    op, operands, _ = node.meaning

    def summed(value: Value) -> Value:
        return _moved_out(value, axis, device, depth + 1) or _plain_sum(value, node, axis, device)

    if op in (Op.ADD, Op.SUB):
        moved = [_moved_out(each, axis, device, depth + 1) for each in operands]
        if any(moved):
            first, second = (own or summed(each) for own, each in zip(moved, operands, strict=True))
            return _combined(op, first, second, node)
    for steps, scale in {Op.MUL: (operands, operands[::-1]), Op.DIV: (operands,)}.get(op, ()):
        if not _is_steady(scale, axis):
            continue
        if isinstance(scale, Node) and isinstance(steps, Node):
            return _combined(op, summed(steps), scale, node)
        if inner := _moved_out(steps, axis, device, depth + 1):
            return _combined(op, inner, scale, node)
    return None


def with_scales_outside(node: Node, device: torch.device) -> Node:
    if node.meaning.op is not Op.CUMSUM or not node.shape or not node.dtype.is_floating_point:
        return node
    axis = node.meaning.detail % len(node.shape) - len(node.shape)
    return _moved_out(node.parents[0], axis, device, 0) or node
