"""Write a sparse quadratic form, such as ``phi @ Q @ phi``, as weighted squares.

    Σ cᵢⱼ uᵢ uⱼ = Σᵢ dᵢ uᵢ² - Σ cᵢⱼ (uᵢ - uⱼ)² / 2,    where dᵢ = Σⱼ (cᵢⱼ + cⱼᵢ) / 2

For a graph's Laplacian d is zero, so the result is the sum over the edges that a model might also
have been written with.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial, Part
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.forms.recognition import Recognizer, scaling_pairs
from pyro_cvi.tracing.graph import Node, with_arguments
from pyro_cvi.tracing.operations import Op

# A latent with fewer coordinates is as well served by a cubature or by draws.
_LEAST_SIZE = 32
# The form may always have this many nonzeros, and beyond that this many for each coordinate.
_FREE_NONZEROS, _NONZEROS_PER_COORDINATE = 2**16, 64
_DEEPEST_SCALE = 4  # the most products within which a scale is looked for


class Summand(NamedTuple):
    """The sum over R rows of ``weight`` times a body of the ``(R,)`` predictor."""

    body: Body
    weight: Tensor
    predictor: Affine


def without_scales(
    recognizer: Recognizer, node: Any, depth: int = _DEEPEST_SCALE
) -> tuple[Any, list[Monomial]]:
    """Return a chain of products without its latent scalar factors, and those factors.

    Python reads ``tau * phi @ Q @ phi`` from the left, which puts ``tau`` inside the form.
    """
    if not isinstance(node, Node) or not depth or recognizer.forms.affine(node):
        return node, []
    op, operands, _ = node.meaning
    for operand, other in scaling_pairs(node):
        is_scalar = isinstance(other, Node) and other.numel == 1
        keeps_shape = getattr(operand, "shape", None) == node.shape
        if is_scalar and keeps_shape and (scale := recognizer.scale(other)):
            rest, scales = without_scales(recognizer, operand, depth - 1)
            return rest, [
                *scales,
                scale if op is Op.MUL else scale.power(recognizer.space.real(-1)),
            ]
    if op not in (Op.MUL, Op.MATMUL):
        return node, []
    found = [without_scales(recognizer, operand, depth - 1) for operand in operands]
    scales = [scale for _, some in found for scale in some]
    if not scales or not any(isinstance(rest, Node) for rest, _ in found):
        return node, []
    rests = {id(operand): rest for operand, (rest, _) in zip(operands, found, strict=True)}
    return with_arguments(node, lambda x: rests.get(id(x), x), node.shape), scales


def bilinear_sides(forms: Forms, node: Node) -> tuple[Affine, Affine] | None:
    """Return the forms a and b if the node is ``a * b``, or ``a @ b`` for vectors, in one latent.

    Each element of a reads a single coordinate.
    """
    op, operands, _ = node.meaning
    if op not in (Op.MUL, Op.MATMUL) or len(node.parents) < 2 or len(node.latents) > 1:
        return None
    forms.extend(node)
    first, second = map(forms.affine, operands)
    if not (first and second and first.parts and second.parts) or first.shape != second.shape:
        return None
    if (op is Op.MATMUL and len(first.shape) > 1) or first.parts[0].size < _LEAST_SIZE:
        return None
    first, second = sorted((first, second), key=lambda form: form.slots)
    return (first, second) if first.slots == 1 else None


def _nonzeros(own: Part, other: Part, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return i, j and cᵢⱼ for the products of two parts' slots, in rows with these weights."""
    shape = (len(weight), other.slots)
    rows, slots = (other.coef.expand(shape) != 0).nonzero(as_tuple=True)
    values = (weight * own.coef[..., 0])[rows] * other.coef.expand(shape)[rows, slots]
    return (
        own.index[..., 0].expand(len(weight))[rows],
        other.index.expand(shape)[rows, slots],
        values,
    )


def _summands(first: Affine, second: Affine, weight: Tensor) -> Iterator[Summand]:
    (own,) = first.parts
    found = (_nonzeros(own, other, weight) for other in second.parts)
    row, column, values = map(torch.cat, zip(*found, strict=True))
    zero = weight.new_zeros(())
    ends = torch.stack([row, column], -1)
    differences = Part(own.latent, own.size, weight.new_tensor([1.0, -1.0]), ends)
    yield Summand(
        Body.SQUARE, values * (row != column) / -2, Affine((len(row),), zero, (differences,))
    )
    sums = weight.new_zeros(own.size).index_add(0, row, values).index_add(0, column, values)
    coordinates = torch.arange(own.size, device=row.device)[:, None]
    itself = Part(own.latent, own.size, weight.new_ones(1), coordinates, unit=True)
    yield Summand(Body.SQUARE, sums / 2, Affine((own.size,), zero, (itself,)))
    yield Summand(Body.LINEAR, weight * first.offset, second)
    yield Summand(Body.LINEAR, weight * second.offset, replace(first, offset=zero))


def as_squares(first: Affine, second: Affine, weight: Tensor) -> list[Summand] | None:
    """Return the summands of Σ weight · a · b for ``bilinear_sides``, or None if too dense."""
    rows = math.prod(first.shape)
    weight = weight.expand(first.shape).reshape(-1)
    first, second = first.rows(None), second.rows(None)
    counts = (part.coef.expand(rows, part.slots).count_nonzero() for part in second.parts)
    most = max(_FREE_NONZEROS, _NONZEROS_PER_COORDINATE * first.parts[0].size)
    return list(_summands(first, second, weight)) if sum(map(int, counts)) <= most else None
