"""Cut the graph of a large term into small sides and the arithmetic on all its entries.

In ``Poisson(gain * (a @ b))`` the sides are ``gain``, ``a`` and ``b``. The *predictors* are
``gain``, as every entry reads it, and ``a @ b``, in which each entry is an inner product. The
*tail* leads from the predictors to the log-density. Only shapes and operations are read here.
"""

import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import ELEMENTWISE, REARRANGING, Op
from pyro_cvi.utils.numerics import with_rank


@dataclass(frozen=True, eq=False)
class Operand:
    """What a predictor reads: one number for each entry, or one vector of an inner product."""

    value: Node | Tensor
    # From the value's shape to ``(..., K)``, where the leading axes broadcast to the predictor's.
    align: Callable[[Tensor], Tensor]
    width: int = 1  # K


def is_rearrangement(node: Node) -> bool:
    """Return whether each of the node's elements is an element of its one parent."""
    return node.meaning.op in REARRANGING and len(node.meaning.operands) == 1


def base_of(node: Node) -> Node:
    """Return the node of which this one only selects, repeats or reorders the elements."""
    while is_rearrangement(node):
        node = node.parents[0]
    return node


def _in_order(own: str, wanted: str, tensor: Tensor) -> Tensor:
    """Bring axes with the labels ``own`` into the ``wanted`` order, with size one for the rest."""
    tensor = tensor.permute([own.index(label) for label in wanted if label in own])
    return tensor[tuple(slice(None) if label in own else None for label in wanted)]


def _labelled(operands: Sequence[Any], labels: Sequence[str], result: str) -> list[Operand] | None:
    """Return the operands of an einsum, or None unless it sums over one axis that both have."""
    summed = set("".join(labels)) - set(result)
    if len(operands) != 2 or len(summed) != 1 or any(len(set(own)) < len(own) for own in labels):
        return None
    (inner,) = summed
    pairs = list(zip(operands, labels, strict=True))
    widths = {operand.shape[own.index(inner)] if inner in own else 0 for operand, own in pairs}
    if len(widths) > 1:
        return None
    (width,) = widths
    return [Operand(x, partial(_in_order, own, result + inner), width) for x, own in pairs]


def _einsum(equation: str, operands: Sequence[Any], rank: int) -> list[Operand] | None:
    """As ``_labelled``, for an equation that may have ellipses. Its result has this ``rank``."""
    inputs, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        once = sorted(x for x in inputs if x.isalpha() and inputs.count(x) == 1)
        result = "..." * ("..." in inputs) + "".join(once)
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)

    def spelled(labels: str, length: int) -> str:
        hidden = length - len(labels.replace("...", ""))
        return labels.replace("...", spare[len(spare) - hidden :])

    pairs = zip(inputs.split(","), operands, strict=True)
    labels = [spelled(own, len(operand.shape)) for own, operand in pairs]
    return _labelled(operands, labels, spelled(result, rank))


def _matrix_product(node: Node) -> list[Operand] | None:
    left, right = operands = node.meaning.operands
    row, column = "i" * (len(left.shape) > 1), "j" * (len(right.shape) > 1)
    return _einsum(f"...{row}k,...k{column}->...{row}{column}", operands, len(node.shape))


def _axis_last(rank: int, axis: int, keeps_axis: bool, tensor: Tensor) -> Tensor:
    moved = with_rank(tensor, rank).movedim(axis, -1)
    return moved.unsqueeze(axis) if keeps_axis else moved


def _summed_product(node: Node) -> list[Operand] | None:
    """Return the operands of ``(x * y).sum(axis)``, if each latent one repeats a smaller tensor."""
    (product,), (axes, keeps_axis) = node.meaning.operands, node.meaning.detail
    if product.meaning.op is not Op.MUL or len(axes) != 1:
        return None
    rank, (axis,) = len(product.shape), axes
    width, operands = product.shape[axis], product.meaning.operands
    for operand in operands:
        shape = getattr(operand, "shape", ())
        if len(shape) < rank - axis or shape[axis - rank] != width:
            return None
        if isinstance(operand, Node) and base_of(operand).numel >= product.numel:
            return None
    return [Operand(x, partial(_axis_last, rank, axis, keeps_axis), width) for x in operands]


def inner_product(node: Node) -> list[Operand] | None:
    """Return the two operands if each of the node's elements is an inner product, or else None."""
    op, operands, detail = node.meaning
    if op is Op.SUM:
        found = _summed_product(node)
    elif op is Op.MATMUL:
        found = _matrix_product(node)
    elif op is Op.EINSUM:
        found = _einsum(detail, operands, len(node.shape))
    else:
        return None
    if found is None or not all(x.value.dtype == node.dtype for x in found):
        return None
    is_sparse = any(isinstance(x.value, Tensor) and "sparse" in str(x.value.layout) for x in found)
    return None if is_sparse else found


def _without_outer_sums(density: Node) -> tuple[Node, list[Any]]:
    """Return the node whose total, times the returned constant scalars, is that of the density."""
    scales = []
    while True:
        op, operands, _ = density.meaning
        others = [operand for operand in operands if not isinstance(operand, Node)]
        is_fixed_scalar = len(others) == 1 and not (
            getattr(others[0], "shape", ()) or getattr(others[0], "requires_grad", False)
        )
        if op is Op.MUL and is_fixed_scalar:
            scales += others
        elif op not in (Op.SUM, Op.RESHAPE) or inner_product(density):
            return density, scales
        density = density.parents[0]


def _keeps_rows(node: Node, rows: int, predictors: Mapping[Node, Any]) -> bool:
    """Return whether each slice of the node along its first axis needs only that of its parents."""
    op, _, detail = node.meaning
    if node.shape[:1] != (rows,):
        return False
    if op in ELEMENTWISE or op is Op.EXPAND:
        return all(x in predictors or len(x.shape) == len(node.shape) for x in node.parents)
    parent = node.parents[0]
    if parent.shape[:1] != (rows,):
        return False
    if op is Op.LOGSUMEXP:
        return isinstance(detail, int) and detail % len(parent.shape) != 0
    return op is Op.RESHAPE or (op is Op.SUM and 0 not in detail[0])


@dataclass(frozen=True, eq=False)
class Cut:
    """A term as scales × Σ top, where the ``tail`` computes ``top`` from the ``predictors``."""

    top: Node
    scales: list[Any]  # numbers and constant scalar tensors
    tail: list[Node]  # in order
    predictors: dict[Node, list[Operand]]  # one operand, or the two of an inner product
    entries: int  # the number of elements of its largest node

    @cached_property
    def readers(self) -> dict[Node, list[Node]]:
        """The nodes of the tail that read each predictor, and each other node of the tail."""
        readers: dict[Node, list[Node]] = {node: [] for node in (*self.predictors, *self.tail)}
        for node in self.tail:
            for parent in node.parents:
                readers[parent].append(node)
        return readers

    def ranks(self, predictor: Node) -> set[int]:
        """Return the numbers of axes to which the tail broadcasts a predictor."""
        return {
            len(node.shape if node.meaning.op in (*ELEMENTWISE, Op.EXPAND) else predictor.shape)
            for node in self.readers[predictor]
        } or {len(predictor.shape)}

    @cached_property
    def rows(self) -> int | None:
        """The length of the first axis, if the tail can be computed in slices along it."""
        if not self.top.shape or any(len(self.ranks(node)) > 1 for node in self.predictors):
            return None
        rows = self.top.shape[0]
        return rows if all(_keeps_rows(x, rows, self.predictors) for x in self.tail) else None


def cut_term(density: Node) -> Cut:
    """Cut a log-density at its inner products, and wherever it reads a smaller tensor."""
    top, scales = _without_outer_sums(density)
    products: dict[Node, list[Operand]] = {}
    largest: dict[Node, int] = {}  # the size of each node's largest ancestor since a product
    for node in ancestors([top]):
        operands = inner_product(node)
        if operands:
            products[node] = operands
        inherited = () if operands else (largest[parent] for parent in node.parents)
        largest[node] = max([node.numel, *inherited])

    entries, tail, predictors = largest[top], set(), {}
    pending = [top]
    while pending:
        node = pending.pop()
        if node in tail or node in predictors:
            continue
        base = base_of(node)
        if node.dtype.is_floating_point and (base.func is None or largest[base] < entries):
            predictors[node] = [Operand(node, partial(Tensor.unsqueeze, dim=-1))]
        elif node in products:
            predictors[node] = products[node]
        else:
            tail.add(node)
            pending += node.parents
    ordered = {node: predictors[node] for node in sorted(predictors, key=lambda x: x.order)}
    return Cut(top, scales, sorted(tail, key=lambda node: node.order), ordered, entries)
