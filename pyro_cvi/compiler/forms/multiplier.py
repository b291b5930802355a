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
    """The factor weight · [conditions hold] · exp(exponent) with which a node enters the total.

    The weight has the shape of the whole frame, to which the node, the exponent and the conditions
    broadcast. Each ``before_*`` method turns the multiplier of an operation's result into that of
    its operand.
    """

    weight: Tensor
    exponent: Affine | None = None
    conditions: tuple[Condition, ...] = ()

    @property
    def key(self) -> Hashable:
        """A key that is equal for multipliers that differ only in weight, and so can be added."""
        return id(self.exponent), *map(id, self.conditions)

    def frame(self, shape: Shape) -> Shape:
        """Return the broadcast of ``shape`` with the shapes of the exponent and the conditions."""
        exponent_shape = self.exponent.shape if self.exponent else ()
        return broadcast_shapes(
            shape, exponent_shape, *(condition.shape for condition in self.conditions)
        )

    def times(self, factor: Tensor) -> "Multiplier":
        """Multiply the weight by a constant, keeping its zeros whatever the constant is."""
        weight = compact(self.weight)
        shape = broadcast_shapes(self.weight.shape, factor.shape)
        # Masked data may hold NaN, and 0 · NaN would bring it back into the total.
        return replace(self, weight=torch.where(weight == 0, 0.0, weight * factor).expand(shape))

    def masked(self, keep: Tensor) -> "Multiplier":
        return replace(self, weight=torch.where(keep, self.weight, 0.0))

    def given(self, *conditions: Condition) -> "Multiplier":
        """Return the multiplier under further conditions on discrete latents."""
        return replace(self, conditions=self.conditions + conditions)

    def times_monomial(self, monomial: Monomial) -> "Multiplier":
        """Multiply the weight by the monomial's coefficient, and add its exponent to this one."""
        exponent = monomial.exponent.compacted()
        if not exponent.parts:
            return self.times(monomial.coef * exponent.offset.exp())
        if self.exponent is not None:
            exponent = exponent + self.exponent
        if math.prod(exponent.shape) == 1:
            exponent = exponent.reshaped(())
        return replace(self.times(monomial.coef), exponent=exponent)

    def reduced(self, shape: Shape) -> "Multiplier":
        """Sum the weight over the axes along which an operand of this shape is broadcast."""
        frame = self.frame(shape)
        weight = self.weight.expand(broadcast_shapes(self.weight.shape, frame))
        return replace(self, weight=weight.sum_to_size(frame))

    def _moved(self, weight: Tensor, move: Callable[[Affine], Affine]) -> "Multiplier":
        """Return a multiplier with a new weight, and the exponent and conditions rearranged."""
        exponent = self.exponent
        if exponent and exponent.shape:
            exponent = move(exponent)
        conditions = tuple(
            condition.moved(lambda index: move(Affine(tuple(index.shape), index)).offset)
            for condition in self.conditions
        )
        return Multiplier(weight, exponent, conditions)

    def before_sum(
        self, result: Shape, operand: Shape, summed: list[int], keepdim: bool
    ) -> "Multiplier":
        """Return the multiplier of a sum's operand, which repeats along the ``summed`` axes.

        ``result`` and ``operand`` are the shapes after and before the sum.
        """

        def unsummed(shape: Shape) -> Shape:
            """Return a shape of the result's frame with the summed axes put back, at size one."""
            sizes = [1] * (len(result) - len(shape)) + list(shape)
            extra = len(sizes) - len(result)
            if not keepdim:
                for axis in summed:
                    sizes.insert(extra + axis, 1)
            return tuple(sizes)

        weight = self.weight.reshape(unsummed(tuple(self.weight.shape)))
        weight = weight.expand(broadcast_shapes(weight.shape, operand))
        return self._moved(weight, lambda form: form.reshaped(unsummed(form.shape)))

    def before_reshape(self, result: Shape, operand: Shape) -> "Multiplier | None":
        """Return the multiplier of a reshape's operand, or None if the frame repeats the result."""
        if self.weight.numel() != math.prod(result):
            return None
        frame = tuple(self.weight.shape)
        return self._moved(
            self.weight.reshape(operand), lambda form: form.expanded(frame).reshaped(operand)
        )

    def before_move(self, source: Source) -> "Multiplier | None":
        """Return the multiplier of one operand of a move, adding up the weights of repeated uses.

        Returns None if the frame repeats the move's result, or if an element is used twice while
        the exponent or the conditions vary over the frame.
        """
        shape = shape_of(source.operand)
        frame = tuple(self.weight.shape)
        if math.prod(frame) != source.positions.numel():
            return None
        rows = torch.arange(math.prod(frame), device=self.weight.device)
        if source.chosen is not None:
            rows = rows[source.chosen.reshape(-1)]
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
        """Return the rows of the frame that have a nonzero weight, for a body of this shape.

        If the zeros depend on data that changes between calls, all rows are kept, and
        ``Rows.is_live`` marks those that count.
        """
        frame = self.frame(shape)
        weight = self.reduced(shape).weight
        with unrecorded():
            has_zeros = not compact(weight).all()
        if has_zeros and changes_between_calls(weight) and weight.any():
            is_live = weight.reshape(-1) != 0
            # So that each batch has the same shapes, a live row stands in for the others.
            all_rows = torch.arange(len(is_live), device=weight.device)
            first_live = torch.where(is_live, all_rows, len(all_rows)).min()
            return Rows(self, frame, torch.where(is_live, all_rows, first_live), weight, is_live)
        rows = None if compact(weight).all() else weight.reshape(-1).nonzero().squeeze(-1)
        return Rows(self, frame, rows, weight)


@dataclass(frozen=True)
class Rows:
    """A selection of R elements of a multiplier's frame, which become the rows of a piece."""

    multiplier: Multiplier
    frame: Shape
    index: Tensor | None  # flat, into the frame; None for all
    frame_weight: Tensor
    is_live: Tensor | None = None  # for each entry of the index; the others weigh nothing

    def __len__(self) -> int:
        return math.prod(self.frame) if self.index is None else len(self.index)

    def subset(self, chosen: Tensor | None) -> "Rows":
        """Return the rows at the ``chosen`` positions among these, or all of them for None."""
        if chosen is None:
            return self
        index = chosen if self.index is None else self.index[chosen]
        is_live = None if self.is_live is None else self.is_live[chosen]
        return replace(self, index=index, is_live=is_live)

    def of(self, tensor: Tensor) -> Tensor:
        """Return the ``(R,)`` values in these rows of a tensor that broadcasts to the frame."""
        if compact(tensor).numel() == 1:
            return compact(tensor).reshape(1).expand(len(self))
        return take_rows(tensor, self.frame, self.index)

    def form(self, form: Affine | None) -> Affine | None:
        """Return the ``(R,)`` form of these rows of a form that broadcasts to the frame."""
        return form and form.expanded(self.frame).rows(self.index)

    def piece(self, body: Body, **details: Any) -> Piece:
        """Build a piece on these rows, with ``details`` as the fields that describe its body."""
        multiplier = self.multiplier
        conditions = tuple(condition.moved(self.of) for condition in multiplier.conditions)
        weight = self.of(self.frame_weight)
        if self.is_live is not None:
            weight = weight * self.is_live
        return Piece(body, weight, self.form(multiplier.exponent), conditions, **details)
