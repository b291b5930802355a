"""Affine functions of the latents, and exponentials of them.

    value = offset + Σ_parts (coef * latent.flatten()[index]).sum(-1)

``offset`` broadcasts against the value's shape; ``coef`` and ``index`` against that shape plus
one last axis of slots. So ``X @ w`` is ``coef = X`` with one shared row of ``index``, and
``a[group]`` has one slot: no Jacobian is ever laid out.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.utils.numerics import (
    Shape,
    Workspace,
    broadcast_shapes,
    compact,
    shrunk,
    widened,
    with_rank,
)

# Beyond this many elements, checking whether a summand is zero is cheaper than copying the data.
_MAX_COPIED_ELEMENTS = 4096
# Of one latent in a form. Each later rule takes calls for each, and a wavelet transform would
# double their number at every level.
_MAX_PARTS = 16


@dataclass(frozen=True, eq=False)
class Part:
    """One linear term in one latent: ``(coef * latent.flatten()[index]).sum(-1)``.

    The last axis holds the slots. Each slot reads one coordinate of the latent.
    """

    latent: str
    size: int  # the number of coordinates of the latent
    stored: Tensor  # (..., slots); the coefficients, which may be data in a narrower type
    index: Tensor  # (..., slots)
    unit: bool = False  # coef is all ones, so a factor can replace it without a copy
    # (..., 1); a pending multiplier of float32 data, kept apart since the product is rarely needed.
    factor: Tensor | None = None

    @property
    def coef(self) -> Tensor:
        """The ``(..., slots)`` coefficients in the working type, including any pending factor."""
        return widened(self.stored) if self.factor is None else self.stored * self.factor

    @property
    def narrow_coef(self) -> Tensor:
        """The coefficients in the stored type, or in the working type if that would round them."""
        if self.factor is None:
            return self.stored
        is_sign = torch.equal(self.factor, self.factor.sign())
        return self.stored * self.factor.to(self.stored.dtype) if is_sign else self.coef

    @property
    def slots(self) -> int:
        return self.index.shape[-1]

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.stored, self.index, *(() if self.factor is None else (self.factor,))

    @property
    def is_zero(self) -> bool:
        """Whether the coefficients vanish. With a pending factor, only that factor is tested."""
        if self.factor is not None:
            return not self.factor.any()
        return not self.unit and not self.stored.any()

    def holding(self, coef: Tensor, index: Tensor | None = None) -> "Part":
        """Return a part of the same latent with new coefficients, and optionally a new index."""
        return Part(self.latent, self.size, coef, self.index if index is None else index)

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Part":
        """Return the part with ``move`` applied to its coefficients, index and pending factor."""
        stored, index, *factor = map(move, self.tensors)
        return Part(self.latent, self.size, stored, index, self.unit, *factor)

    def times(self, factor: Tensor) -> "Part":
        """Multiply by a constant without a slot axis, deferring the product if the types differ."""
        factor = factor.unsqueeze(-1)
        if self.unit:
            return self.holding(factor.expand(*factor.shape[:-1], self.slots))
        if self.stored.dtype == factor.dtype:
            return self.holding(self.stored * factor)
        return replace(self, factor=factor if self.factor is None else self.factor * factor)

    def masked(self, keep: Tensor) -> "Part":
        """Return the part with zero coefficients wherever ``keep`` is false."""
        return self.holding(torch.where(keep.unsqueeze(-1), self.narrow_coef, 0.0))

    def densified(self) -> "Part":
        """Return the same function with one slot for each coordinate of the latent."""
        shape = broadcast_shapes(self.coef.shape, self.index.shape)
        coef = self.coef.new_zeros(*shape[:-1], self.size)
        coef.scatter_add_(-1, self.index.expand(shape), self.coef.expand(shape))
        return Part(self.latent, self.size, coef, torch.arange(self.size, device=coef.device))


def _side_by_side(parts: list[Part]) -> Part:
    """Return the sum of some parts of one latent, as one part with all their slots."""
    rows = broadcast_shapes(*(x.shape[:-1] for part in parts for x in (part.stored, part.index)))
    coef = torch.cat([part.coef.expand(*rows, part.slots) for part in parts], -1)
    index = torch.cat([part.index.expand(*rows, part.slots) for part in parts], -1)
    return Part(parts[0].latent, parts[0].size, coef, index)


def _merged(parts: list[Part]) -> list[Part]:
    """Combine the parts of one latent, so that they have no more slots than it has coordinates.

    A pair of parts with the same index is always summed into one.
    """
    if len(parts) == 2:
        first, second = parts
        if first.index is second.index or torch.equal(first.index, second.index):
            return [first.holding(first.coef + second.coef)]
    if sum(part.slots for part in parts) <= parts[0].size:
        return parts if len(parts) <= _MAX_PARTS else [_side_by_side(parts)]
    first, *rest = (part.densified() for part in parts)
    return [first.holding(sum((part.coef for part in rest), first.coef))]


def _plus(first: Tensor, second: Tensor) -> Tensor:
    """Add two tensors, without copying a large one only to add a scalar zero to it."""
    for data, other in ((first, second), (second, first)):
        if (
            data.numel() > _MAX_COPIED_ELEMENTS
            and other.numel() == 1
            and other.dim() <= data.dim()
            and not other.any()
        ):
            return data
    return first + second


def _at_most_one(reads: list[Tensor]) -> bool:
    """Return whether each element has at most one true slot in all the ``(..., slots)`` masks."""
    return bool((sum((read.sum(-1) for read in reads[1:]), reads[0].sum(-1)) <= 1).all())


@dataclass(frozen=True, eq=False)
class Affine:
    """A tensor of the given ``shape`` that is affine in the latents: ``offset + Σ parts``.

    The offset and the parts need only broadcast to the shape.
    """

    shape: Shape
    offset: Tensor
    parts: tuple[Part, ...] = ()

    @staticmethod
    def of_latent(name: str, shape: Shape, space: Workspace) -> "Affine":
        """Return the form of a latent itself, in which each element reads its own coordinate."""
        size = math.prod(shape)
        part = Part(name, size, space.ones(1), space.arange(size).reshape(*shape, 1), unit=True)
        return Affine(shape, space.zeros(), (part,) if size else ())

    @staticmethod
    def total(summands: Iterable["Affine"]) -> "Affine":
        """Return the broadcast sum of one or more forms, merging the parts of each latent."""
        first, *rest = summands
        by_latent: dict[str, list[Part]] = {}
        for summand in (first, *rest):
            for part in summand.parts:
                by_latent.setdefault(part.latent, []).append(part)
        groups = (group if len(group) == 1 else _merged(group) for group in by_latent.values())
        return Affine(
            broadcast_shapes(first.shape, *(summand.shape for summand in rest)),
            functools.reduce(_plus, (summand.offset for summand in rest), first.offset),
            tuple(part for group in groups for part in group),
        )

    @property
    def slots(self) -> int:
        return sum(part.slots for part in self.parts)

    @property
    def latents(self) -> frozenset[str]:
        return frozenset(part.latent for part in self.parts)

    @property
    def is_uniform(self) -> bool:
        """Whether all the elements are stored as one."""
        tensors = [self.offset[..., None], *(x for part in self.parts for x in part.tensors)]
        return all(compact(tensor).shape[:-1].numel() == 1 for tensor in tensors)

    def __add__(self, other: "Affine") -> "Affine":
        return Affine.total((self, other))

    def times(self, factor: Tensor) -> "Affine":
        shape = broadcast_shapes(self.shape, factor.shape)
        return Affine(shape, self.offset * factor, tuple(part.times(factor) for part in self.parts))

    def masked(self, keep: Tensor) -> "Affine":
        """Return the form with zeros wherever ``keep`` is false, even where it is not finite."""
        parts = tuple(part.masked(keep) for part in self.parts)
        shape = broadcast_shapes(self.shape, keep.shape)
        return Affine(shape, torch.where(keep, self.offset, 0.0), parts)

    def _rearranged(self, shape: Shape, move: Callable[[Tensor], Tensor]) -> "Affine":
        """Return the form of shape ``shape`` that results from moving the elements about.

        ``move`` maps a ``(*self.shape, slots)`` tensor to one that broadcasts to
        ``(*shape, slots)``.
        """

        def apply(tensor: Tensor) -> Tensor:
            slots = tensor.shape[-1]
            if tensor.numel() == slots:
                return tensor.reshape(slots)  # the same everywhere, and it stays so
            return move(tensor.expand(*self.shape, slots))

        parts = tuple(part.moved(apply) for part in self.parts)
        return Affine(shape, apply(self.offset.unsqueeze(-1)).squeeze(-1), parts)

    def reshaped(self, shape: Shape) -> "Affine":
        return self._rearranged(shape, lambda tensor: tensor.reshape(*shape, tensor.shape[-1]))

    def expanded(self, shape: Shape) -> "Affine":
        return replace(self, shape=shape)

    def taken(self, positions: Tensor) -> "Affine":
        """Return the elements at the flat ``positions``, in the shape of ``positions``."""
        distinct = compact(positions)
        return self._rearranged(
            tuple(positions.shape), lambda tensor: tensor.reshape(-1, tensor.shape[-1])[distinct]
        )

    def column(self, positions: Tensor) -> "Affine":
        """Return the ``(R,)`` form of the elements at R flat ``positions``.

        Unlike ``taken``, this keeps a single row of any tensor that all the positions share.
        """

        def take(tensor: Tensor) -> Tensor:
            """Return a tensor's ``(R, slots)`` rows at the positions, or one row if all agree."""
            distinct = compact(with_rank(tensor, len(self.shape) + 1))
            rows = torch.zeros_like(positions[:1])
            for axis, size in enumerate(distinct.shape[:-1]):
                if size > 1:
                    rows = rows * size + positions // math.prod(self.shape[axis + 1 :]) % size
            flat = distinct.reshape(-1, distinct.shape[-1]).expand(-1, tensor.shape[-1])
            rows = shrunk(rows)
            is_identity = len(rows) == len(flat) and torch.equal(
                rows, torch.arange(len(rows), device=rows.device)
            )
            return flat if is_identity else flat[rows]

        parts = tuple(part.moved(take) for part in self.parts)
        return Affine((len(positions),), take(self.offset.unsqueeze(-1))[:, 0], parts)

    def selected(self, axis: int, position: int) -> "Affine":
        """Return the slice at ``position`` along ``axis``, as ``Tensor.select`` does."""
        axis %= len(self.shape)
        shape = self.shape[:axis] + self.shape[axis + 1 :]

        def select(tensor: Tensor) -> Tensor:
            distinct = compact(tensor.select(axis, position))
            return distinct.expand(*distinct.shape[:-1], tensor.shape[-1])

        return self._rearranged(shape, select)

    def rows(self, positions: Tensor | None) -> "Affine":
        """Return the one-dimensional form of the elements at flat ``positions``, or of them all."""
        flat = (math.prod(self.shape),)
        return self.reshaped(flat) if positions is None else self.taken(positions)

    def vectors(self, rows: Tensor | None) -> "Affine":
        """Return the ``(R, E)`` form of R of the vectors of length E on the last axis.

        ``rows`` are flat positions in the leading axes, or None for all. A tensor that is the same
        for all the vectors keeps a single row.
        """
        *frame, length = self.shape

        def move(tensor: Tensor) -> Tensor:
            """Lay a tensor out as ``(R, E, slots)``, with a single row if all vectors agree."""
            tensor = with_rank(tensor, len(self.shape) + 1)
            if math.prod(tensor.shape[:-2]) == 1:
                return tensor.reshape(1, *tensor.shape[-2:]).expand(1, length, -1)
            flat = tensor.expand(*self.shape, -1).reshape(-1, length, tensor.shape[-1])
            return shrunk(flat if rows is None else flat[rows], [0])

        parts = (part.moved(move) for part in self.parts)
        count = math.prod(frame) if rows is None else len(rows)
        return Affine((count, length), move(self.offset.unsqueeze(-1)).squeeze(-1), tuple(parts))

    def pruned(self) -> "Affine":
        """Drop the parts whose coefficients are all zero, as they may be after a selection."""
        return replace(self, parts=tuple(part for part in self.parts if not part.is_zero))

    def packed(self) -> "Affine":
        """Give a single slot to each latent of which no element reads more than one coordinate."""
        parts: list[Part] = []
        for latent in dict.fromkeys(part.latent for part in self.parts):
            group = [part for part in self.parts if part.latent == latent]
            reads = [part.coef != 0 for part in group]
            if sum(part.slots for part in group) > 1 and _at_most_one(reads):
                coefs = (part.coef.sum(-1, True) for part in group)
                indices = (
                    (part.index * read).sum(-1, True)
                    for part, read in zip(group, reads, strict=True)
                )
                coef = functools.reduce(torch.add, coefs)
                index = functools.reduce(torch.add, indices)
                group = [Part(latent, group[0].size, coef, index)]
            parts += group
        return replace(self, parts=tuple(parts))

    def compacted(self) -> "Affine":
        """Shrink the shape to that of the stored tensors, dropping repeats made by broadcasting."""
        shapes = (tensor.shape[:-1] for part in self.parts for tensor in part.tensors)
        return replace(self, shape=broadcast_shapes(self.offset.shape, *shapes))


@dataclass(frozen=True, eq=False)
class Monomial:
    """The form ``coef * exp(exponent)``: a product of powers of positive latents, or a log link."""

    coef: Tensor
    exponent: Affine

    @property
    def latents(self) -> frozenset[str]:
        return self.exponent.latents

    def times(self, other: "Monomial") -> "Monomial":
        return Monomial(self.coef * other.coef, self.exponent + other.exponent)

    def power(self, power: Tensor) -> "Monomial":
        return Monomial(self.coef**power, self.exponent.times(power))

    def log(self) -> Affine:
        return self.exponent + Affine(tuple(self.coef.shape), self.coef.log())


Form = Affine | Monomial
