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
# The label of an exact logit or log-probability, which torch computes from a rounded probability.
EXACT = "exact logarithm"


def moves_one_tensor(node: Node) -> bool:
    """Whether the node only copies, reshapes, expands or rearranges a single operand."""
    op, operands, _ = node.meaning
    return op in (Op.COPY, Op.RESHAPE, Op.EXPAND, Op.MOVE) and len(operands) == 1


def moved_like(move: Node, operand: Node) -> Node:
    """Return a node that rearranges ``operand`` in the way that ``move`` rearranges its parent.

    ``move`` must satisfy ``moves_one_tensor``, and ``operand`` must have its parent's shape.
    """
    assert move.func is not None
    args = map_nested(lambda leaf: operand if isinstance(leaf, Node) else leaf, move.args)
    meaning = move.meaning._replace(operands=(operand,))
    return call_node(move.func, args, move.kwargs, move, output=move.output, meaning=meaning)


def _unchanged(value: Tensor) -> Tensor:
    return value


def as_exact(node: Node) -> Node:
    """Return a copy of the node with the label ``EXACT``.

    The label says that a plain run of the model differs from the node where probabilities saturate.
    """
    return call_node(_unchanged, (node,), {}, node, meaning=Meaning(Op.COPY, (node,)), label=EXACT)


def is_positive(node: Node) -> bool:
    """Whether the node is an exponential, or a power of one."""
    while True:
        # Torch's bijection onto the positive numbers multiplies by one and adds zero.
        is_same = moves_one_tensor(node) or _operand(node, Op.ADD, 0) or _operand(node, Op.MUL, 1)
        is_power = node.meaning.op is Op.POW and isinstance(node.meaning.operands[1], (int, float))
        if not (is_same or is_power):
            return node.meaning.op is Op.EXP
        node = node.parents[0]


def _argument(value: Any, of: frozenset[Function] | Op) -> Node | None:
    """Return ``x`` if the value is the node ``f(x)``, and otherwise None.

    ``of`` gives ``f``, as an operation or as the set of torch functions that spell it.
    """
    if not isinstance(value, Node):
        return None
    matches = value.meaning.op is of if isinstance(of, Op) else value.func in of
    return value.parents[0] if matches else None


def _operand(value: Any, op: Op, constant: float) -> Node | None:
    """Return ``x`` if the value is the node ``op(x, constant)``, and otherwise None.

    The operands of a sum or a product may come in either order.
    """
    if not isinstance(value, Node) or value.meaning.op is not op:
        return None
    operands = value.meaning.operands
    orders = [operands]
    if op in (Op.ADD, Op.MUL):
        orders.append(operands[::-1])
    for node, other in orders:
        if isinstance(node, Node) and isinstance(other, (int, float)) and other == constant:
            return node
    return None


def _probit_logit(predictor: Tensor) -> Tensor:
    """Return logit Φ(a) = log Φ(a) - log Φ(-a), for the standard Normal's cdf Φ."""
    return torch.special.log_ndtr(predictor) - torch.special.log_ndtr(-predictor)


def _times(node: Node, factor: float) -> Node:
    return call_node(torch.mul, (node, factor), {}, node)


def _probit(node: Node) -> Node:
    return call_node(_probit_logit, (node,), {}, node, meaning=POINTWISE, label="probit")


def _logit_of(probability: Node) -> Node | None:
    """Return a node for the exact logit of a logistic or probit link, and otherwise None."""
    if moves_one_tensor(probability):
        inner = _logit_of(probability.parents[0])
        return inner and moved_like(probability, inner)
    predictor = _argument(probability, _SIGMOID)
    if predictor:
        return predictor
    predictor = _argument(probability, _NDTR)
    if predictor:
        return _probit(predictor)

    # (1 + erf(a)) / 2 is Φ(√2 a).
    doubled = _operand(probability, Op.MUL, 0.5) or _operand(probability, Op.DIV, 2)
    erf_argument = _argument(_operand(doubled, Op.ADD, 1), _ERF)
    if erf_argument:
        return _probit(_times(erf_argument, math.sqrt(2)))

    # 1 / (1 + exp(a)) has the logit -a, and exp(a) / (1 + exp(a)) has the logit a.
    if probability.meaning.op is Op.DIV:
        numerator, denominator = probability.meaning.operands
    else:
        numerator = 1
        denominator = _operand(probability, Op.POW, -1)
    exponent = _argument(_operand(denominator, Op.ADD, 1), Op.EXP)
    if exponent:
        if isinstance(numerator, (int, float)) and numerator == 1:
            return _times(exponent, -1)
        if _argument(numerator, Op.EXP) is exponent:
            return exponent
    return None


def simplified(node: Node) -> Node:
    """Return the exact logit if the node is torch's clamped logit of a known link, or the node.

    Torch's spelling is ``log(p) - log1p(-p)``, with ``p`` clamped to [eps, 1 - eps].
    """
    if node.meaning.op is not Op.SUB:
        return node
    success, failure = node.meaning.operands
    clamped = _argument(success, Op.LOG)
    if clamped is None or _operand(_argument(failure, Op.LOG1P), Op.MUL, -1) is not clamped:
        return node
    if clamped.func is not Tensor.clamp:
        return node
    if any(not isinstance(bound, float) for bound in clamped.kwargs.values()):
        return node
    eps = torch.finfo(clamped.dtype).eps
    if clamped.kwargs != {"min": eps, "max": 1 - eps}:
        return node
    logit = _logit_of(clamped.parents[0])
    return as_exact(logit) if logit else node
