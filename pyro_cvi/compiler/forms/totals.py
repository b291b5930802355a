"""Rewrite a long sum so that each of its rows can be recognized by itself.

``d @ d`` is a sum of squares, and ``weights @ x`` a weighted sum. ``rho * (d**2).sum()`` is a
function of thousands of predictors, but once ``rho`` is moved inside, each row is one of two.
"""

from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.recognition import Recognizer, scaling_pairs
from pyro_cvi.tracing.graph import Node, Spec, call_node
from pyro_cvi.tracing.operations import Op

_LEAST_ROWS = 64  # a shorter sum is as well served whole


def _product(first: Any, second: Any, like: Node) -> Node:
    return call_node(torch.mul, (first, second), {}, like)


def _without_number(node: Node) -> tuple[Node, Any]:
    """Return x and c if the node is x times a Python number c, and else the node and one."""
    if node.meaning.op is Op.MUL:
        for operand, other in scaling_pairs(node):
            if isinstance(other, (int, float)):
                return operand, other
    return node, 1


def _rows_of(node: Any) -> Node | None:
    """Return the node of which a single number is the sum, if that has many elements."""
    if not isinstance(node, Node) or node.numel > 1:
        return None
    op, operands, _ = node.meaning
    first = node.parents[0] if op in (Op.SUM, Op.MATMUL) else None
    if first is None or first.numel < _LEAST_ROWS or first.dtype != node.dtype:
        return None
    if op is Op.SUM:
        return first
    if len(first.shape) > 1 or any(operand.shape != first.shape for operand in operands):
        return None
    for weights in operands:
        if isinstance(weights, Tensor):
            return _product(weights, first, first) if weights.layout == torch.strided else None
    (left, left_number), (right, right_number) = map(_without_number, operands)
    if left.latents != right.latents:
        return None
    rows = _product(left, right, first)
    number = left_number * right_number
    return rows if number == 1 else _product(rows, number, rows)


def _rows_with_factor(recognizer: Recognizer, node: Node) -> Node | None:
    """Return the rows of a sum times a scalar, where no multiplier could carry that scalar."""
    if node.meaning.op is not Op.MUL or node.numel > 1:
        return None
    for total, factor in scaling_pairs(node):
        if not isinstance(factor, Node) or factor.shape or recognizer.scale(factor):
            continue
        rows = _rows_of(total)
        if rows and rows.dtype == node.dtype and rows.latents.isdisjoint(factor.latents):
            return _product(factor, rows, rows)
    return None


def as_sum_of_rows(recognizer: Recognizer, node: Node) -> Node | None:
    """Return an equal node that is a plain sum over many rows, or None if there is no such gain."""
    rows = _rows_of(node) if node.meaning.op is Op.MATMUL else _rows_with_factor(recognizer, node)
    if rows is None:
        return None
    total = call_node(torch.sum, (rows,), {}, Spec((), node.dtype))
    return call_node(torch.reshape, (total, node.shape), {}, node) if node.shape else total
