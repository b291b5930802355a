"""What multiplies a node on its way to the total, and how it passes through linear operations."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.pieces import Body, Condition, Piece
from pyro_cvi.compiler.forms.routes import Source, shape_of, take_rows
from pyro_cvi.compiler.recording.recorder import changes_between_calls, unrecorded
from pyro_cvi.utils.numerics import Shape, broadcast_shapes, compact


@dataclass(frozen=True, eq=False)
class Multiplier:
    """weight · [conditions hold] · exp(exponent). The weight has the shape of the whole frame."""

    weight: Tensor
    exponent: Affine | None = None
    conditions: tuple[Condition, ...] = ()

    @property
    def key(self) -> Hashable:
        """Multipliers with one key differ only in their weights, and so can be added."""
        return id(self.exponent), *map(id, self.conditions)

    def frame(self, shape: Shape) -> Shape:
        own = self.exponent.shape if self.exponent else ()
        return broadcast_shapes(shape, own, *(each.shape for each in self.conditions))

    def times(self, factor: Tensor) -> "Multiplier":
        weight, shape = compact(self.weight), broadcast_shapes(self.weight.shape, factor.shape)
        # Masked data may hold NaN, which must not come back to life.
        return replace(self, weight=torch.where(weight == 0, 0.0, weight * factor).expand(shape))

    def masked(self, keep: Tensor) -> "Multiplier":
        return replace(self, weight=torch.where(keep, self.weight, 0.0))

    def given(self, *conditions: Condition) -> "Multiplier":
        return replace(self, conditions=self.conditions + conditions)

    def times_monomial(self, monomial: Monomial) -> "Multiplier":
        exponent = monomial.exponent.compacted()
        if not exponent.parts:
            return self.times(monomial.coef * exponent.offset.exp())
        exponent = exponent if self.exponent is None else exponent + self.exponent
        if math.prod(exponent.shape) == 1:
            exponent = exponent.reshaped(())
        return replace(self.times(monomial.coef), exponent=exponent)

    def reduced(self, shape: Shape) -> "Multiplier":
        """Sum the weight over the axes along which an operand of this shape is broadcast."""
        frame = self.frame(shape)
        weight = self.weight.expand(broadcast_shapes(self.weight.shape, frame))
        return replace(self, weight=weight.sum_to_size(frame))

    def _moved(self, weight: Tensor, move: Callable[[Affine], Affine]) -> "Multiplier":
        exponent = move(self.exponent) if self.exponent and self.exponent.shape else self.exponent
        conditions = tuple(
            each.moved(lambda index: move(Affine(tuple(index.shape), index)).offset)
            for each in self.conditions
        )
        return Multiplier(weight, exponent, conditions)

    def before_sum(
        self, result: Shape, operand: Shape, summed: list[int], keepdim: bool
    ) -> "Multiplier":
        def unsummed(shape: Shape) -> Shape:
            sizes = [1] * (len(result) - len(shape)) + list(shape)
            extra = len(sizes) - len(result)
            for axis in () if keepdim else summed:
                sizes.insert(extra + axis, 1)
            return tuple(sizes)

        weight = self.weight.reshape(unsummed(tuple(self.weight.shape)))
        weight = weight.expand(broadcast_shapes(weight.shape, operand))
        return self._moved(weight, lambda form: form.reshaped(unsummed(form.shape)))

    def before_reshape(self, result: Shape, operand: Shape) -> "Multiplier | None":
        if self.weight.numel() != math.prod(result):
            return None
        frame = tuple(self.weight.shape)
        return self._moved(
            self.weight.reshape(operand), lambda x: x.expanded(frame).reshaped(operand)
        )

    def before_move(self, source: Source) -> "Multiplier | None":
        """None if an element is used twice, under different conditions or exponents."""
        shape, frame = shape_of(source.operand), tuple(self.weight.shape)
        if math.prod(frame) != source.positions.numel():
            return None
        rows = torch.arange(math.prod(frame), device=self.weight.device)
        rows = rows if source.chosen is None else rows[source.chosen.reshape(-1)]
        positions = source.positions.reshape(-1)[rows]
        weight = self.weight.new_zeros(math.prod(shape))
        weight = weight.index_add_(0, positions, self.weight.reshape(-1)[rows]).reshape(shape)
        if math.prod(self.frame(())) == 1:
            return self._moved(weight, lambda form: form.reshaped(()))
        origins = rows.new_zeros(math.prod(shape)).scatter_(0, positions, rows)
        if not torch.equal(origins[positions], rows):
            return None
        return self._moved(weight, lambda form: form.expanded(frame).taken(origins.reshape(shape)))

    def live_rows(self, shape: Shape) -> "Rows":
        """The rows that have a weight, for a body of the given shape."""
        frame, weight = self.frame(shape), self.reduced(shape).weight
        with unrecorded():
            has_zeros = not compact(weight).all()
        if has_zeros and changes_between_calls(weight) and weight.any():
            is_live = weight.reshape(-1) != 0
            # So that each batch has the same shapes, a live row stands in for the others.
            every = torch.arange(len(is_live), device=weight.device)
            first = torch.where(is_live, every, len(every)).min()
            return Rows(self, frame, torch.where(is_live, every, first), weight, is_live)
        rows = None if compact(weight).all() else weight.reshape(-1).nonzero().squeeze(-1)
        return Rows(self, frame, rows, weight)


@dataclass(frozen=True)
class Rows:
    multiplier: Multiplier
    frame: Shape
    index: Tensor | None  # flat, into the frame; None for all
    frame_weight: Tensor
    is_live: Tensor | None = None  # for each entry of the index; the others weigh nothing

    def __len__(self) -> int:
        return math.prod(self.frame) if self.index is None else len(self.index)

    def subset(self, chosen: Tensor | None) -> "Rows":
        if chosen is None:
            return self
        index = chosen if self.index is None else self.index[chosen]
        is_live = None if self.is_live is None else self.is_live[chosen]
        return replace(self, index=index, is_live=is_live)

    def of(self, tensor: Tensor) -> Tensor:
        if compact(tensor).numel() == 1:
            return compact(tensor).reshape(1).expand(len(self))
        return take_rows(tensor, self.frame, self.index)

    def form(self, form: Affine | None) -> Affine | None:
        return form and form.expanded(self.frame).rows(self.index)

    def piece(self, body: Body, **details: Any) -> Piece:
        multiplier = self.multiplier
        conditions = tuple(each.moved(self.of) for each in multiplier.conditions)
        weight = self.of(self.frame_weight)
        if self.is_live is not None:
            weight = weight * self.is_live
        return Piece(body, weight, self.form(multiplier.exponent), conditions, **details)
