"""Recognize link functions, so that ``probs=sigmoid(a)`` and ``logits=a`` are one model.

Torch turns probabilities into logits as log p - log(1 - p) with p clamped to [eps, 1 - eps].
The clamp only guards against rounding, but it flattens the likelihood beyond |a| = 16 in float32.
Where p is a known link of a predictor, the exact logit takes the place of that expression.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import Node, call_node, map_nested
from pyro_cvi.tracing.operations import POINTWISE, Function, Meaning, Op, functions

_SIGMOID = functions("sigmoid expit")
_NDTR = functions("ndtr")
_ERF = functions("erf")
# The label of a logit or a log-probability that torch itself computes from a rounded probability.
EXACT = "exact logarithm"


def moves_one_tensor(node: Node) -> bool:
    op, operands, _ = node.meaning
    return op in (Op.COPY, Op.RESHAPE, Op.EXPAND, Op.MOVE) and len(operands) == 1


def moved_like(move: Node, operand: Node) -> Node:
    """A node that moves one tensor, applied to another of the same shape."""
    assert move.func is not None
    args = map_nested(lambda x: operand if isinstance(x, Node) else x, move.args)
    meaning = move.meaning._replace(operands=(operand,))
    return call_node(move.func, args, move.kwargs, move, output=move.output, meaning=meaning)


def _unchanged(value: Tensor) -> Tensor:
    return value


def as_exact(node: Node) -> Node:
    """The node, marked as one from which a plain run differs where probabilities saturate."""
    return call_node(_unchanged, (node,), {}, node, meaning=Meaning(Op.COPY, (node,)), label=EXACT)


def is_positive(node: Node) -> bool:
    """Whether the node is an exponential, or a power of one."""
    while True:
        # Torch's bijection onto the positive numbers multiplies by one and adds zero.
        is_same = moves_one_tensor(node) or _beside(node, Op.ADD, 0) or _beside(node, Op.MUL, 1)
        is_power = node.meaning.op is Op.POW and isinstance(node.meaning.operands[1], (int, float))
        if not (is_same or is_power):
            return node.meaning.op is Op.EXP
        node = node.parents[0]


def _argument(value: Any, of: frozenset[Function] | Op) -> Node | None:
    """``x``, if the value is the given function of ``x`` alone."""
    if not isinstance(value, Node):
        return None
    matches = value.meaning.op is of if isinstance(of, Op) else value.func in of
    return value.parents[0] if matches else None


def _beside(value: Any, op: Op, number: float) -> Node | None:
    """``x``, if the value is ``op(x, number)``, in either order where that is the same."""
    if not isinstance(value, Node) or value.meaning.op is not op:
        return None
    operands = value.meaning.operands
    for node, other in (operands, operands[::-1]) if op in (Op.ADD, Op.MUL) else (operands,):
        if isinstance(node, Node) and isinstance(other, (int, float)) and other == number:
            return node
    return None


def _probit_logit(predictor: Tensor) -> Tensor:
    return torch.special.log_ndtr(predictor) - torch.special.log_ndtr(-predictor)


def _times(node: Node, factor: float) -> Node:
    return call_node(torch.mul, (node, factor), {}, node)


def _probit(node: Node) -> Node:
    return call_node(_probit_logit, (node,), {}, node, meaning=POINTWISE, label="probit")


def _logit_of(probability: Node) -> Node | None:
    if moves_one_tensor(probability):
        inner = _logit_of(probability.parents[0])
        return inner and moved_like(probability, inner)
    if predictor := _argument(probability, _SIGMOID):
        return predictor
    if predictor := _argument(probability, _NDTR):
        return _probit(predictor)
    halved = _beside(probability, Op.MUL, 0.5) or _beside(probability, Op.DIV, 2)
    if scaled := _argument(_beside(halved, Op.ADD, 1), _ERF):
        return _probit(_times(scaled, math.sqrt(2)))
    top, bottom = 1, _beside(probability, Op.POW, -1)
    if probability.meaning.op is Op.DIV:
        top, bottom = probability.meaning.operands
    if exponent := _argument(_beside(bottom, Op.ADD, 1), Op.EXP):
        if isinstance(top, (int, float)) and top == 1:
            return _times(exponent, -1)
        if _argument(top, Op.EXP) is exponent:
            return exponent
    return None


def simplified(node: Node) -> Node:
    """The exact logit, if the node is torch's clamped logit of a known link; else the node."""
    if node.meaning.op is not Op.SUB:
        return node
    success, failure = node.meaning.operands
    clamped = _argument(success, Op.LOG)
    if clamped is None or _beside(_argument(failure, Op.LOG1P), Op.MUL, -1) is not clamped:
        return node
    if clamped.func is not Tensor.clamp or any(
        not isinstance(bound, float) for bound in clamped.kwargs.values()
    ):
        return node
    eps = torch.finfo(clamped.dtype).eps
    if clamped.kwargs != {"min": eps, "max": 1 - eps}:
        return node
    logit = _logit_of(clamped.parents[0])
    return as_exact(logit) if logit else node
