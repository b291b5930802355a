"""Expand a mean that multiplies latents together, so that its square has a closed expectation.

Two kinds are recognized: sums of positive scales times affine forms (``mu + tau * z``), and an
affine form plus one inner product of two others (``u @ v``).
"""

import math
from collections.abc import Callable, Iterator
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

_MAX_DEPTH = 24
_MAX_SCALED_TERMS = 4


@dataclass(frozen=True, eq=False)
class Side:
    table: Affine  # (vectors, E)
    row: Tensor  # which of the vectors each element uses


@dataclass(frozen=True, eq=False)
class Product:
    """coef · ⟨left, right⟩."""

    coef: Tensor
    left: Side
    right: Side

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Product":
        left, right = (replace(side, row=move(side.row)) for side in (self.left, self.right))
        return Product(move(self.coef), left, right)


@dataclass(frozen=True)
class Expansion:
    """rest + Σ exp(exponent) · factor + product, each part broadcastable to the node's shape."""

    rest: Affine
    scaled: tuple[tuple[Affine, Affine], ...] = ()  # (exponent, factor)
    product: Product | None = None

    def __add__(self, other: "Expansion") -> "Expansion | None":
        scaled, product = self.scaled + other.scaled, self.product or other.product
        if (self.product and other.product) or len(scaled) > (0 if product else _MAX_SCALED_TERMS):
            return None
        return Expansion(self.rest + other.rest, scaled, product)

    def times(self, scale: Monomial) -> "Expansion | None":
        rest = self.rest.times(scale.coef)
        scaled = [(exponent, factor.times(scale.coef)) for exponent, factor in self.scaled]
        if not scale.latents:
            product = self.product and replace(self.product, coef=self.product.coef * scale.coef)
            return Expansion(rest, tuple(scaled), product)
        scaled = [(exponent + scale.exponent, factor) for exponent, factor in scaled]
        if rest.parts or rest.offset.any():
            scaled.append((scale.exponent, rest))
        return (
            None
            if self.product
            else Expansion(Affine((), rest.offset.new_zeros(())), tuple(scaled))
        )

    def taken(self, shape: Shape, positions: Tensor) -> "Expansion":
        def form(affine: Affine) -> Affine:
            return affine.expanded(shape).taken(positions)

        def tensor(values: Tensor) -> Tensor:
            return form(Affine(shape, values)).offset

        scaled = tuple((form(exponent), form(factor)) for exponent, factor in self.scaled)
        return Expansion(form(self.rest), scaled, self.product and self.product.moved(tensor))

    def square_terms(self) -> Iterator[tuple[Tensor, Affine, Affine | None, bool]]:
        """The square as (weight, exponent, predictor, whether the predictor is squared)."""
        terms = [(Affine((), self.rest.offset.new_zeros(())), self.rest), *self.scaled]
        for first, (own_exponent, own) in enumerate(terms):
            for second, (other_exponent, other) in enumerate(terms[: first + 1]):
                exponent = own_exponent + other_exponent
                times = own.offset.new_full((), 1 if first == second else 2)
                if not own.parts or not other.parts:
                    constant, variable = (other, own) if own.parts else (own, other)
                    yield times * constant.offset, exponent, variable, False
                elif first == second:
                    yield times, exponent, own, True
                else:  # 2 a b = ((a + b)² - (a - b)²) / 2
                    for sign in (times / 2, -times / 2):
                        yield sign / 2, exponent, own + other.times(sign), True


def _distinct(side: Side) -> Side:
    """Merge equal vectors, of which ``u[user]`` has one for each rating."""
    table = side.table
    if len(table.parts) != 1 or len(key := table.parts[0].index[:, 0, 0]) < 2:
        return side
    values, row = key.unique(return_inverse=True)
    sample = row.new_zeros(len(values)).scatter_(0, row, torch.arange(len(row), device=row.device))
    tensors = (table.offset, table.parts[0].coef, table.parts[0].index)
    if len(values) == len(key) or not all(
        len(t) == 1 or torch.equal(t[sample][row], t) for t in tensors
    ):
        return side
    return Side(table.vectors(sample), row[side.row])


def _side(form: Affine, labels: Labels, inner: dict[Any, int], output: Labels) -> Side:
    own = form.compacted().shape
    sizes = dict(zip(labels, [1] * (len(labels) - len(own)) + list(own), strict=True))
    positions = torch.arange(math.prod(own), device=form.offset.device).reshape([*sizes.values()])
    order = [label for label in (*output, *inner) if label in sizes]
    positions = positions.permute([labels.index(label) for label in order])
    outer = [sizes.get(label, 1) for label in output]
    positions = positions.reshape([*outer, *(sizes.get(label, 1) for label in inner)])
    positions = positions.expand([*outer, *inner.values()]).reshape(math.prod(outer), -1)
    row = torch.arange(len(positions), device=positions.device).reshape(outer)
    return _distinct(Side(form.expanded(own).taken(positions).vectors(None), row))


def _factors(node: Node) -> tuple[tuple[Any, ...], list[Labels], Labels] | None:
    """The two operands and the labels, if the node is a sum of their products."""
    op, operands, detail = node.meaning
    if op is Op.MATMUL:
        return operands, *matmul_labels(*map(shape_of, operands))
    if op is Op.EINSUM and len(operands) == 2:
        return operands, *einsum_labels(detail, list(map(shape_of, operands)))
    product, summed = (operands[0], detail[0]) if op is Op.SUM else (node, [])
    if product.meaning.op is not Op.MUL:
        return None
    axes, pair = list(range(len(product.shape))), product.meaning.operands
    keeps = op is Op.SUM and detail[1]
    output = [("kept", a) if a in summed else a for a in axes if keeps or a not in summed]
    return pair, [axes[len(axes) - len(shape_of(operand)) :] for operand in pair], output


def _product(forms: Forms, node: Node) -> Expansion | None:
    if (found := _factors(node)) is None:
        return None
    operands, inputs, output = found
    left, right = (forms.affine(x) if isinstance(x, Node) else None for x in operands)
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
        second = second.times(minus) if second and op is Op.SUB else second
        return first and second and first + second
    for one, other in scaling_pairs(node):
        if scale := forms.monomial(other):
            inner = expand(forms, one, depth + 1)
            return inner and inner.times(
                scale if op is Op.MUL else scale.power(forms.space.real(-1))
            )
    if op not in (Op.COPY, Op.EXPAND, Op.RESHAPE, Op.MOVE):
        return _product(forms, node)
    inner = expand(forms, operands[0], depth + 1) if len(operands) == 1 else None
    if inner is None or op in (Op.COPY, Op.EXPAND):
        return inner
    if op is Op.RESHAPE:
        return inner.taken(operands[0].shape, forms.space.arange(node.numel).reshape(node.shape))
    return inner.taken(operands[0].shape, next(sources(node, forms.space)).positions)
