"""Sums and matrix products of one affine operand with constants, as a single einsum rule."""

import math
import string
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial, Part
from pyro_cvi.utils.numerics import Shape, compact, widened

Labels = Sequence[Hashable]
Labelled = tuple[Tensor, list[Hashable]]

# A form may always have this many coefficients, and more only in proportion to the data.
_FREE_COEFFICIENTS = 2**26
_MAX_COEFFICIENTS_PER_DATUM = 4
_SLOT = "slot"  # the label of a part's last axis


class TooLarge(Exception):
    """The form exists, but its coefficients would take far more memory than the data."""


def check_size(coefficients: int, data: int = 0) -> None:
    """Raise ``TooLarge`` if there are too many ``coefficients`` for ``data`` elements of data."""
    if coefficients > max(_FREE_COEFFICIENTS, _MAX_COEFFICIENTS_PER_DATUM * data):
        raise TooLarge


def matmul_labels(left: Shape, right: Shape) -> tuple[list[Labels], Labels]:
    """Return the einsum labels of the two operands of ``torch.matmul``, and those of its result.

    Batch axes are labelled by negative integers, so that they line up from the right.
    """

    def batch(rank: int) -> list[Hashable]:
        return list(range(2 - rank, 0))

    row = ["row"] if len(left) > 1 else []
    column = ["column"] if len(right) > 1 else []
    inputs: list[Labels] = [
        [*batch(len(left)), *row, "inner"],
        [*batch(len(right)), "inner", *column],
    ]
    return inputs, [*batch(max(len(left), len(right))), *row, *column]


def einsum_labels(equation: str, shapes: Sequence[Shape]) -> tuple[list[Labels], Labels]:
    """Parse an einsum equation into the labels of each operand and those of the result.

    The axes under an ellipsis are labelled by negative integers, so that they line up from the
    right.
    """

    def labels(term: str, hidden: int) -> list[Hashable]:
        before, dots, after = term.partition("...")
        return [*before, *(range(-hidden, 0) if dots else ()), *after]

    given, arrow, wanted = equation.replace(" ", "").partition("->")
    terms = given.split(",")
    hidden = [
        len(shape) - len(term.replace(".", "")) for term, shape in zip(terms, shapes, strict=True)
    ]
    if not arrow:
        wanted = "..." + "".join(
            sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1)
        )
    return list(map(labels, terms, hidden)), labels(wanted, max(hidden))


def _varying(tensor: Tensor, labels: Labels) -> Labelled:
    """Drop the tensor's axes of size one or stride zero, and return it with the labels left."""
    tensor = compact(tensor)
    trailing = labels[len(labels) - tensor.dim() :]
    return tensor.squeeze(), [
        label for label, size in zip(trailing, tensor.shape, strict=True) if size != 1
    ]


def _einsum(operands: Sequence[Labelled], wanted: Labels, sizes: dict[Hashable, int]) -> Tensor:
    """Contract onto ``wanted``, with size one along the labels in which nothing varies."""
    letters = dict(zip(sizes, string.ascii_letters, strict=False))
    present = {label for _, labels in operands for label in labels}
    shape = [sizes[label] if label in present else 1 for label in wanted]
    check_size(math.prod(shape), max(tensor.numel() for tensor, _ in operands))
    inputs = ",".join("".join(letters[label] for label in labels) for _, labels in operands)
    output = "".join(letters[label] for label in wanted if label in present)
    tensors = [tensor for tensor, _ in operands]
    # A single operand whose axes are only permuted loses nothing by staying in its own type.
    if sorted(inputs) != sorted(output):
        tensors = list(map(widened, tensors))
    return torch.einsum(f"{inputs}->{output}", *tensors).reshape(shape)


def contract(
    form: Affine, labels: Labels, constants: Sequence[tuple[Tensor, Labels]], output: Labels
) -> Affine | None:
    """Return the einsum of ``form`` with ``constants``, or None if it takes the form's diagonal.

    ``labels`` names the axes of the form and ``output`` those of the result. Each constant comes
    with its own labels. Raises ``TooLarge`` if the coefficients would take too much memory.
    """
    if len(set(labels)) < len(labels):
        return None
    sizes: dict[Hashable, int] = {}
    for shape, names in [
        (form.shape, labels),
        *((value.shape, names) for value, names in constants),
    ]:
        for label, size in zip(names, shape, strict=True):
            sizes[label] = size if size != 1 else sizes.get(label, 1)
    factors = [_varying(constant, names) for constant, names in constants]

    def summed(operands: list[Labelled], wanted: Labels, sizes: dict[Hashable, int]) -> Tensor:
        """Contract onto ``wanted``, counting the repeats on summed axes that no operand has."""
        seen = {*wanted, *(label for _, names in operands for label in names)}
        repeats = math.prod(size for label, size in sizes.items() if label not in seen)
        result = _einsum(operands, wanted, sizes)
        return result if repeats == 1 else widened(result) * repeats

    def contracted(part: Part) -> Part:
        """Return the contraction of one part of the form with the constants."""
        with_slots = {**sizes, _SLOT: part.slots}
        index = _varying(part.index, [*labels, _SLOT])
        # Summed axes that change which element is read become slots; the others just sum.
        folded = [label for label in index[1] if label not in output and label != _SLOT] + [_SLOT]
        wanted = [*output, *folded]
        coefs = [] if part.unit and factors else [_varying(part.coef, [*labels, _SLOT])]

        def fold(tensor: Tensor) -> Tensor:
            leading = tensor.shape[: len(output)]
            slots = [with_slots[label] for label in folded]
            return tensor.expand(*leading, *slots).reshape(*leading, math.prod(slots))

        coef = fold(summed(factors + coefs, wanted, with_slots))
        result = part.holding(coef, fold(_einsum([index], wanted, with_slots)))
        return result.densified() if result.slots > part.size else result

    is_narrow = any(constant.dtype != form.offset.dtype for constant, _ in constants)
    # A zero offset stays zero, and contracting it would copy float32 data to the working type.
    if is_narrow and form.parts and not form.offset.requires_grad and not form.offset.any():
        offset = form.offset.new_zeros(())
    else:
        offset = summed([*factors, _varying(form.offset, labels)], output, sizes)
    shape = tuple(sizes[label] for label in output)
    return Affine(shape, offset, tuple(map(contracted, form.parts)))


def contract_selection(
    form: Monomial, labels: Labels, constants: Sequence[tuple[Tensor, Labels]], output: Labels
) -> Monomial | None:
    """Return the einsum of a monomial with constants, or None if some sum has several terms.

    A sum with at most one nonzero term, as with a one-hot constant, only selects an element.
    """
    shape = form.exponent.shape
    used = (form.coef != 0).to(form.coef.dtype)
    indicators = [
        ((compact(constant) != 0).to(constant.dtype).expand(constant.shape), names)
        for constant, names in constants
    ]
    term_counts = contract(Affine(shape, used), labels, indicators, output)
    if term_counts is None or (term_counts.offset > 1).any():
        return None
    coef = contract(Affine(shape, form.coef), labels, constants, output)
    exponent = contract(form.exponent.times(used), labels, indicators, output)
    return Monomial(coef.offset, exponent.packed()) if coef and exponent else None
