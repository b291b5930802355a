"""Take the logarithm of a tail probability without forming the probability.

``log(1 - cdf)`` is minus infinity as soon as the cdf rounds to one. Where all that stands between
the logarithm and a known sigmoid or exponential is arithmetic with numbers, the exact expression
takes its place.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.tracing.graph import Node, call_node
from pyro_cvi.tracing.links import as_exact, moved_like, moves_one_tensor
from pyro_cvi.tracing.operations import POINTWISE, Function, Op, functions
from pyro_cvi.utils.numerics import compact

# (factor, logarithm, slope) stands for ``log(factor) + logarithm(slope * x)``. A logarithm of None
# is the identity.
_Form = tuple[float, Function | None, float]


def _log_one_minus_exp(x: Tensor) -> Tensor:
    return torch.log(-torch.expm1(x))


_log_ndtr = torch.special.log_ndtr
_log_sigmoid = functional.logsigmoid
# For each function, the exact forms of ``log(level + sign * function(x))``, by (level, sign).
_FORMS_BY_NAME: dict[str, dict[tuple[int, int], _Form]] = {
    "exp": {(0, 1): (1, None, 1), (1, -1): (1, _log_one_minus_exp, 1)},
    "expm1": {(1, 1): (1, None, 1)},
    "sigmoid expit": {(0, 1): (1, _log_sigmoid, 1), (1, -1): (1, _log_sigmoid, -1)},
    "tanh": {(1, 1): (2, _log_sigmoid, 2), (1, -1): (2, _log_sigmoid, -2)},
    "ndtr": {(0, 1): (1, _log_ndtr, 1), (1, -1): (1, _log_ndtr, -1)},
    "erf": {(1, 1): (2, _log_ndtr, math.sqrt(2)), (1, -1): (2, _log_ndtr, -math.sqrt(2))},
    "erfc": {(0, 1): (2, _log_ndtr, -math.sqrt(2)), (2, -1): (2, _log_ndtr, math.sqrt(2))},
}
_FORMS = {func: forms for names, forms in _FORMS_BY_NAME.items() for func in functions(names)}
_ARITHMETIC = (Op.ADD, Op.SUB, Op.MUL, Op.DIV)


def _is_linear_step(node: Node) -> bool:
    """Whether the node only rearranges one other node, or combines it linearly with a constant."""
    op, operands, _ = node.meaning
    if op not in _ARITHMETIC:
        return moves_one_tensor(node)
    is_traced = [isinstance(operand, Node) for operand in operands]
    return is_traced == [True, False] or (is_traced == [False, True] and op is not Op.DIV)


def _number(constant: Any) -> float:
    """Return the value that all elements of a constant share, or NaN if there is none.

    The constant may be a tensor, since torch gives a transform's sign for each element.
    """
    if not isinstance(constant, Tensor):
        return float(constant)
    if not constant.numel():
        return math.nan
    least, most = torch.stack(compact(constant.detach()).aminmax()).tolist()
    return least if least == most else math.nan


def _line_in_parent(node: Node, level: float, slope: float) -> tuple[float, float]:
    """Express ``level + slope * node`` in the node's parent, and return the new level and slope.

    The node is arithmetic on its parent and a constant. If that constant is not one number, or if
    the node divides by zero, the level or the slope is NaN, which matches no form.
    """
    op, (first, second), _ = node.meaning
    parent_is_first = isinstance(first, Node)
    constant = _number(second if parent_is_first else first)
    if op is Op.ADD:
        return level + slope * constant, slope
    if op is Op.SUB:
        if parent_is_first:
            return level - slope * constant, slope
        return level + slope * constant, -slope
    if op is Op.MUL:
        return level, slope * constant
    if constant == 0:
        return level, math.nan
    return level, slope / constant


def _exact_log(function: Node, level: float, slope: float) -> Node | None:
    """Return an exact node for log(level + slope * function), or None if no form matches.

    ``function`` is a node of one of the functions in ``_FORMS``.
    """
    if not abs(slope) > 0 or function.func is None:
        return None
    form = _FORMS[function.func].get((level / abs(slope), slope / abs(slope)))  # type: ignore[arg-type]
    if form is None:
        return None
    factor, logarithm, inner_slope = form
    result = call_node(torch.mul, (function.parents[0], inner_slope), {}, function)
    if logarithm is not None:
        result = call_node(logarithm, (result,), {}, function, meaning=POINTWISE)
    return call_node(torch.add, (result, math.log(factor * abs(slope))), {}, function)


def with_exact_tail(node: Node) -> Node:
    """Return the exact form if the node is the log of a known tail probability, or the node.

    The linear steps between the logarithm and the known function are collected into one line,
    ``level + slope * function``. Any rearrangement among them is then applied to the exact form.
    """
    if node.meaning.op not in (Op.LOG, Op.LOG1P):
        return node
    steps = []
    function = node.parents[0]
    while _is_linear_step(function):
        steps.append(function)
        function = function.parents[0]
    if function.func not in _FORMS or function.dtype != node.dtype:
        return node
    # The logarithm of a plain exponential, as every positive latent is, has a rule of its own.
    if function.meaning.op is Op.EXP and not any(step.meaning.op is Op.SUB for step in steps):
        return node
    level = 1.0 if node.meaning.op is Op.LOG1P else 0.0
    slope = 1.0
    for step in steps:
        if step.meaning.op in _ARITHMETIC:
            level, slope = _line_in_parent(step, level, slope)
    result = _exact_log(function, level, slope)
    if result is None:
        return node
    for step in reversed(steps):
        if step.meaning.op not in _ARITHMETIC:
            result = moved_like(step, result)
        elif step.shape != result.shape:
            result = call_node(Tensor.expand, (result, step.shape), {}, step)
    return as_exact(result)
