"""Expand a mean that multiplies latents together, so that its square has a closed expectation.

Two kinds are recognized: sums of positive scales times affine forms (``mu + tau * z``), and an
affine form plus one inner product of two others (``u @ v``).
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.contraction import Labels, einsum_labels, matmul_labels
from pyro_cvi.compiler.forms.recognition import scaling_pairs
from pyro_cvi.compiler.forms.routes import shape_of, sources
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils.numerics import Shape, broadcast_shapes

# The most operations that are followed below a square, which bounds the recursion.
_MAX_DEPTH = 24
# The most scaled terms in a sum, since its square has pieces for every pair of them.
_MAX_SCALED_TERMS = 4


@dataclass(frozen=True, eq=False)
class Side:
    """One operand of an inner product: a table of vectors of length E, and an index into it."""

    table: Affine  # (vectors, E)
    row: Tensor  # which of the vectors each element uses


@dataclass(frozen=True, eq=False)
class Product:
    """The scaled inner product coef · ⟨left, right⟩, for each element of a node."""

    coef: Tensor
    left: Side
    right: Side

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Product":
        """Return the product with ``move`` applied to the tensors that run over the elements."""
        left, right = (replace(side, row=move(side.row)) for side in (self.left, self.right))
        return Product(move(self.coef), left, right)


@dataclass(frozen=True)
class Expansion:
    """The sum rest + Σ exp(exponent) · factor + product, whose terms broadcast to a node's shape.

    It has scaled terms or a product, but never both.
    """

    rest: Affine
    scaled: tuple[tuple[Affine, Affine], ...] = ()  # (exponent, factor)
    product: Product | None = None

    def __add__(self, other: "Expansion") -> "Expansion | None":
        """Return the sum, or None if it has too many scaled terms or a product is not alone."""
        if self.product and other.product:
            return None
        scaled = self.scaled + other.scaled
        product = self.product or other.product
        max_scaled = 0 if product else _MAX_SCALED_TERMS
        if len(scaled) > max_scaled:
            return None
        return Expansion(self.rest + other.rest, scaled, product)

    def times(self, scale: Monomial) -> "Expansion | None":
        """Multiply by a monomial. Return None if a latent scale would multiply an inner product."""
        rest = self.rest.times(scale.coef)
        scaled = [(exponent, factor.times(scale.coef)) for exponent, factor in self.scaled]
        if not scale.latents:
            product = self.product and replace(self.product, coef=self.product.coef * scale.coef)
            return Expansion(rest, tuple(scaled), product)
        scaled = [(exponent + scale.exponent, factor) for exponent, factor in scaled]
        if rest.parts or rest.offset.any():
            scaled.append((scale.exponent, rest))
        if self.product:
            return None
        return Expansion(Affine((), rest.offset.new_zeros(())), tuple(scaled))

    def taken(self, shape: Shape, positions: Tensor) -> "Expansion":
        """Return the elements at flat ``positions`` of the expansion, broadcast to ``shape``."""

        def form(affine: Affine) -> Affine:
            return affine.expanded(shape).taken(positions)

        def tensor(values: Tensor) -> Tensor:
            return form(Affine(shape, values)).offset

        scaled = tuple((form(exponent), form(factor)) for exponent, factor in self.scaled)
        return Expansion(form(self.rest), scaled, self.product and self.product.moved(tensor))

    def square_terms(self) -> Iterator[tuple[Tensor, Affine, Affine | None, bool]]:
        """Yield the terms of (rest + Σ exp(exponent) · factor)².

        A term (weight, exponent, predictor, is_squared) stands for weight · exp(exponent) times the
        predictor or its square.
        """
        terms = [(Affine((), self.rest.offset.new_zeros(())), self.rest), *self.scaled]
        for i, (left_exponent, left) in enumerate(terms):
            for j, (right_exponent, right) in enumerate(terms[: i + 1]):
                exponent = left_exponent + right_exponent
                multiplicity = left.offset.new_full((), 1 if i == j else 2)
                if not left.parts or not right.parts:
                    constant, variable = (right, left) if left.parts else (left, right)
                    yield multiplicity * constant.offset, exponent, variable, False
                elif i == j:
                    yield multiplicity, exponent, left, True
                else:  # 2 a b = ((a + b)² - (a - b)²) / 2
                    for sign in (multiplicity / 2, -multiplicity / 2):
                        yield sign / 2, exponent, left + right.times(sign), True


def _distinct(side: Side) -> Side:
    """Merge the equal vectors of a side's table, or return the side as it is.

    For example, ``u[user]`` has a vector for each rating, but only one distinct vector for each
    user.
    """
    table = side.table
    if len(table.parts) != 1:
        return side
    (part,) = table.parts
    # Vectors are grouped by the first coordinate that they read, and then compared in full.
    keys = part.index[:, 0, 0]
    if len(keys) < 2:
        return side
    distinct_keys, row = keys.unique(return_inverse=True)
    representatives = row.new_zeros(len(distinct_keys))
    representatives.scatter_(0, row, torch.arange(len(row), device=row.device))
    tensors = (table.offset, part.coef, part.index)
    if len(distinct_keys) == len(keys):
        return side
    for tensor in tensors:
        if len(tensor) != 1 and not torch.equal(tensor[representatives][row], tensor):
            return side
    return Side(table.vectors(representatives), row[side.row])


def _side(form: Affine, labels: Labels, inner: dict[Any, int], output: Labels) -> Side:
    """Lay out one operand of an einsum as a table of vectors over the summed axes.

    ``labels`` names the operand's axes, ``inner`` gives the size of each summed label, and
    ``output`` names the axes of the result.
    """
    shape = form.compacted().shape
    sizes = dict(zip(labels, [1] * (len(labels) - len(shape)) + list(shape), strict=True))
    positions = torch.arange(math.prod(shape), device=form.offset.device).reshape([*sizes.values()])
    order = [label for label in (*output, *inner) if label in sizes]
    positions = positions.permute([labels.index(label) for label in order])
    outer = [sizes.get(label, 1) for label in output]
    positions = positions.reshape([*outer, *(sizes.get(label, 1) for label in inner)])
    positions = positions.expand([*outer, *inner.values()]).reshape(math.prod(outer), -1)
    row = torch.arange(len(positions), device=positions.device).reshape(outer)
    return _distinct(Side(form.expanded(shape).taken(positions).vectors(None), row))


def _factors(node: Node) -> tuple[tuple[Any, ...], list[Labels], Labels] | None:
    """Return the two operands, their labels and the result's, if the node sums their products.

    A plain elementwise product counts as a sum over no axes.
    """
    op, operands, detail = node.meaning
    if op is Op.MATMUL:
        return operands, *matmul_labels(*map(shape_of, operands))
    if op is Op.EINSUM and len(operands) == 2:
        return operands, *einsum_labels(detail, list(map(shape_of, operands)))
    if op is Op.SUM:
        product = operands[0]
        summed, keepdim = detail
    else:
        product = node
        summed = []
        keepdim = False
    if product.meaning.op is not Op.MUL:
        return None
    axes = list(range(len(product.shape)))
    pair = product.meaning.operands
    output: list[Hashable] = []
    for axis in axes:
        if axis not in summed:
            output.append(axis)
        elif keepdim:
            output.append(("kept", axis))  # a new label, so that the axis itself is still summed
    return pair, [axes[len(axes) - len(shape_of(operand)) :] for operand in pair], output


def _product(forms: Forms, node: Node) -> Expansion | None:
    """Expand a node that is an inner product of two affine forms in different latents."""
    found = _factors(node)
    if found is None:
        return None
    operands, inputs, output = found
    left, right = (
        forms.affine(operand) if isinstance(operand, Node) else None for operand in operands
    )
    if not left or not right or left.latents & right.latents:
        return None
    if any(len(set(labels)) < len(labels) for labels in inputs):
        return None
    inner: dict[Any, int] = {}
    for form, labels in zip((left, right), inputs, strict=True):
        for label, size in zip(labels, form.shape, strict=True):
            if label not in output:
                inner[label] = broadcast_shapes([size], [inner.get(label, 1)])[0]
    sides = (
        _side(form, labels, inner, output)
        for form, labels in zip((left, right), inputs, strict=True)
    )
    return Expansion(Affine((), forms.space.zeros()), (), Product(forms.space.ones(), *sides))


def expand(forms: Forms, node: Any, depth: int = 0) -> Expansion | None:
    """Write a node or constant as an ``Expansion``, or return None if it is of neither kind."""
    if affine := forms.affine(node):
        return Expansion(affine)
    if monomial := forms.monomial(node):
        return Expansion(Affine((), forms.space.ones())).times(monomial)
    op, operands, _ = node.meaning
    if depth == _MAX_DEPTH or not node.dtype.is_floating_point:
        return None
    if op in (Op.ADD, Op.SUB):
        first = expand(forms, operands[0], depth + 1)
        second = first and expand(forms, operands[1], depth + 1)
        minus = Monomial(forms.space.real(-1), Affine((), forms.space.zeros()))
        if second and op is Op.SUB:
            second = second.times(minus)
        return first and second and first + second
    for operand, scaling in scaling_pairs(node):
        if scale := forms.monomial(scaling):
            inner = expand(forms, operand, depth + 1)
            if inner is None:
                return None
            if op is Op.DIV:
                scale = scale.power(forms.space.real(-1))
            return inner.times(scale)
    if op not in (Op.COPY, Op.EXPAND, Op.RESHAPE, Op.MOVE):
        return _product(forms, node)
    inner = expand(forms, operands[0], depth + 1) if len(operands) == 1 else None
    if inner is None or op in (Op.COPY, Op.EXPAND):
        return inner
    if op is Op.RESHAPE:
        return inner.taken(operands[0].shape, forms.space.arange(node.numel).reshape(node.shape))
    return inner.taken(operands[0].shape, next(sources(node, forms.space)).positions)
