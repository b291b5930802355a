"""Split a log-density into pieces whose expectations are known.

    log p = constant + Σ_pieces Σ_rows weight · exp(exponent) · body

The split reads only the recorded arithmetic, never a distribution's class, so a user's own
density or ``pyro.factor`` gets the treatment that a built-in one does.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.forms.affine import Affine, Monomial
from pyro_cvi.forms.algebra import Forms
from pyro_cvi.forms.kernel import RowFunction, find_kernels, scalar_kernel
from pyro_cvi.forms.routes import broadcast_positions, shape_of, sources, take_rows
from pyro_cvi.numerics import Shape, broadcast_shapes
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op


class Body(Enum):
    ONE = auto()
    LINEAR = auto()  # the predictor
    SQUARE = auto()  # its square
    KERNEL = auto()  # any function of it
    OPAQUE = auto()  # elements of a node


@dataclass(frozen=True, eq=False)
class Piece:
    body: Body
    weight: Tensor  # (rows,), nowhere zero
    exponent: Affine | None = None  # (rows,), of other latents than the body's
    predictor: Affine | None = None  # (rows,)
    function: RowFunction | None = None
    node: Node | None = None  # what a kernel or an opaque body stands for
    positions: Tensor | None = None  # of an opaque body's rows in its node; None for all


@dataclass
class Split:
    constant: Tensor
    pieces: list[Piece] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Factor:
    """What multiplies a node on its way to the total: ``weight * exp(exponent)``."""

    weight: Tensor
    exponent: Affine | None = None

    def frame(self, shape: Shape) -> Shape:
        return broadcast_shapes(shape, self.exponent.shape) if self.exponent else shape

    def times(self, factor: Tensor) -> "_Factor":
        # Masked data may hold NaN, which must not come back to life.
        return replace(self, weight=torch.where(self.weight == 0, 0.0, self.weight * factor))

    def times_monomial(self, monomial: Monomial) -> "_Factor":
        exponent = monomial.exponent.compacted()
        if not exponent.parts:
            return self.times(monomial.coef * exponent.offset.exp())
        exponent = exponent if self.exponent is None else exponent + self.exponent
        if math.prod(exponent.shape) == 1:
            exponent = exponent.reshaped(())
        return _Factor(self.times(monomial.coef).weight, exponent)

    def reduced(self, shape: Shape) -> "_Factor":
        """Sum the weight over the axes along which an operand of this shape is broadcast."""
        frame = self.frame(shape)
        weight = self.weight.expand(broadcast_shapes(self.weight.shape, frame))
        return replace(self, weight=weight.sum_to_size(frame))


class Splitter:
    """Splits the log-densities of one trace, from the total down towards the latents."""

    def __init__(self, forms: Forms, *, kernels: bool = True) -> None:
        self.forms, self.space, self.kernels = forms, forms.space, kernels
        # A node is closed if it splits without any kernel or opaque body.
        self.closed: set[Node] = set()
        for node in forms.nodes:
            summands = self.summands(node)
            splits = summands is not None and self.closed.issuperset(summands)
            if splits or forms.get(node) or self.square(node):
                self.closed.add(node)

    def split(self, density: Node | Tensor) -> Split:
        if not isinstance(density, Node):
            return Split(self.space.real(density).sum())
        result = Split(self.space.zeros())
        # Newest first, so that all paths to a shared node meet before it is split.
        pending = {density: {0: _Factor(self.space.ones().expand(density.shape))}}
        queue = [(-density.order, density)]
        while queue:
            _, node = heapq.heappop(queue)
            for factor in pending.pop(node).values():
                for operand, share in self.step(node, factor, result):
                    if operand not in pending:
                        heapq.heappush(queue, (-operand.order, operand))
                    shares = pending.setdefault(operand, {})
                    key = id(share.exponent) if share.exponent else 0
                    if key in shares:
                        share = replace(share, weight=share.weight + shares[key].weight)
                    shares[key] = share
        opaque = any(piece.body is Body.OPAQUE for piece in result.pieces)
        if opaque and self.kernels and (kernel := scalar_kernel(self.forms, density)):
            weight = self.space.ones(1)
            piece = Piece(Body.KERNEL, weight, None, kernel.predictor, kernel.function, density)
            return Split(self.space.zeros(), [piece])
        return result

    def whole(self, density: Node) -> Split:
        """The term as one opaque piece."""
        weight = self.space.ones().expand(density.numel)
        return Split(self.space.zeros(), [Piece(Body.OPAQUE, weight, node=density)])

    def step(self, node: Node, factor: _Factor, result: Split) -> Iterator[tuple[Node, _Factor]]:
        """Emit the node as a piece, or pass the factor on to its operands."""
        form = self.forms.get(node)
        if isinstance(form, Affine):
            self.emit(Body.LINEAR, factor, form, result)
        elif isinstance(form, Monomial):
            self.emit(Body.ONE, factor.times_monomial(form), None, result)
        elif square := self.square(node):
            base, scale = square
            self.emit(Body.SQUARE, factor.times_monomial(scale) if scale else factor, base, result)
        elif node in self.closed or not self.emit_kernels(node, factor, result):
            shares = self.shares(node, factor)
            if shares is None:
                self.emit_opaque(node, factor, result)
            for operand, share in shares or ():
                if isinstance(operand, Node):
                    yield operand, share.reduced(operand.shape)
                else:
                    self.emit(Body.ONE, share.times(self.forms.constant(operand)), None, result)

    def scaled_operand(self, node: Node) -> tuple[Node, Monomial] | None:
        """``(x, m)`` if the node is ``x * m`` for a constant or independent monomial ``m``."""
        op, operands, _ = node.meaning
        if op not in (Op.MUL, Op.DIV):
            return None
        for operand, other in (operands, operands[::-1]) if op is Op.MUL else (operands,):
            if not isinstance(operand, Node):
                continue
            independent = not isinstance(other, Node) or other.latents.isdisjoint(operand.latents)
            if independent and (scale := self.forms.monomial(other)):
                return operand, scale if op is Op.MUL else scale.power(self.space.real(-1))
        return None

    def square(self, node: Node) -> tuple[Affine, Monomial | None] | None:
        """``(a, m)`` if the node is ``a² m`` for an affine ``a``."""
        op, operands, _ = node.meaning
        if op is Op.POW:
            squared = isinstance(operands[1], (int, float)) and operands[1] == 2
        else:
            squared = op is Op.MUL and operands[0] is operands[1]
        if not squared:
            return None
        if base := self.forms.affine(operands[0]):
            return base, None
        scaled = self.scaled_operand(operands[0])
        if scaled and (base := self.forms.affine(scaled[0])):
            return base, scaled[1].power(self.space.real(2))
        return None

    def summands(self, node: Node) -> list[Node] | None:
        """The operands in which the node is linear, if it is linear in all that have no form."""
        op, operands, _ = node.meaning
        if not node.dtype.is_floating_point:
            return None
        if scaled := self.scaled_operand(node):
            return [scaled[0]]
        selects = op is Op.WHERE and not isinstance(operands[0], Node)
        linear = op in (Op.ADD, Op.SUB, Op.COPY, Op.SUM) or op in REARRANGING
        return list(node.parents) if selects or linear else None

    def shares(self, node: Node, factor: _Factor) -> list[tuple[Any, _Factor]] | None:
        """The factor of each operand: the adjoint of a linear operation."""
        op, operands, _ = node.meaning
        weight = factor.weight
        if self.summands(node) is None:
            return None
        if scaled := self.scaled_operand(node):
            return [(scaled[0], factor.times_monomial(scaled[1]))]
        if op in (Op.ADD, Op.COPY, Op.EXPAND):
            return [(operand, factor) for operand in operands]
        if op is Op.SUB:
            return [(operands[0], factor), (operands[1], replace(factor, weight=-weight))]
        if op is Op.WHERE:
            keep = operands[0].to(weight.device, torch.bool)
            return [
                (operand, replace(factor, weight=torch.where(chosen, weight, 0.0)))
                for operand, chosen in zip(operands[1:], (keep, ~keep), strict=True)
            ]
        if op is Op.SUM:
            return [(operands[0], self.before_sum(node, factor))]
        if factor.exponent and factor.exponent.shape:
            return None  # the exponent would have to be moved backwards too
        if op is Op.RESHAPE:
            return [(operands[0], replace(factor, weight=weight.reshape(operands[0].shape)))]
        shares = []
        for source in sources(node, self.space):
            shape = shape_of(source.operand)
            own = weight if source.chosen is None else torch.where(source.chosen, weight, 0.0)
            total = self.space.zeros(math.prod(shape))
            total.index_add_(0, source.positions.reshape(-1), own.reshape(-1))
            shares.append((source.operand, replace(factor, weight=total.reshape(shape))))
        return shares

    def before_sum(self, node: Node, factor: _Factor) -> _Factor:
        summed, keepdim = node.meaning.detail
        operand = node.parents[0].shape

        def unsummed(shape: Shape) -> Shape:
            sizes = [1] * (len(node.shape) - len(shape)) + list(shape)
            extra = len(sizes) - len(node.shape)
            for axis in () if keepdim else summed:
                sizes.insert(extra + axis, 1)
            return tuple(sizes)

        weight = factor.weight.reshape(unsummed(tuple(factor.weight.shape)))
        exponent = factor.exponent
        if exponent and exponent.shape:
            exponent = exponent.reshaped(unsummed(exponent.shape))
        return _Factor(weight.expand(broadcast_shapes(weight.shape, operand)), exponent)

    def live_rows(self, factor: _Factor, shape: Shape) -> tuple[Shape, Tensor | None, Tensor]:
        """The frame, its flat rows that have a weight (None for all) and those weights."""
        frame = factor.frame(shape)
        weight = factor.reduced(shape).weight.reshape(-1)
        if weight.all():
            return frame, None, weight
        rows = weight.nonzero().squeeze(-1)
        return frame, rows, weight[rows]

    def emit(self, body: Body, factor: _Factor, predictor: Affine | None, result: Split) -> None:
        if predictor is None and factor.exponent is None:
            result.constant = result.constant + factor.weight.sum()
            return
        predictor = predictor and predictor.compacted()
        frame, rows, weight = self.live_rows(factor, predictor.shape if predictor else ())
        if len(weight):
            exponent = _in_rows(factor.exponent, frame, rows)
            result.pieces.append(Piece(body, weight, exponent, _in_rows(predictor, frame, rows)))

    def emit_kernels(self, node: Node, factor: _Factor, result: Split) -> bool:
        if not self.kernels:
            return False
        frame, rows, weight = self.live_rows(factor, node.shape)
        if not len(weight):
            return True
        positions = broadcast_positions(node.shape, frame, rows, self.space)
        found = find_kernels(self.forms, node, positions)
        exponent = _in_rows(factor.exponent, frame, rows) if found else None
        for subset, kernel in found or ():
            own = take_rows(weight, tuple(weight.shape), subset)
            scale = exponent and exponent.rows(subset)
            piece = Piece(Body.KERNEL, own, scale, kernel.predictor, kernel.function, node)
            result.pieces.append(piece)
        return found is not None

    def emit_opaque(self, node: Node, factor: _Factor, result: Split) -> None:
        frame, rows, weight = self.live_rows(factor, node.shape)
        if len(weight):
            exponent = _in_rows(factor.exponent, frame, rows)
            positions = broadcast_positions(node.shape, frame, rows, self.space)
            piece = Piece(Body.OPAQUE, weight, exponent, node=node, positions=positions)
            result.pieces.append(piece)


def _in_rows(form: Affine | None, frame: Shape, rows: Tensor | None) -> Affine | None:
    return form and form.expanded(frame).rows(rows)
