"""Turn a node under its multiplier into pieces, if it is of a kind that has an expectation."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.algebra import precision
from pyro_cvi.compiler.forms.contraction import TooLarge, check_size
from pyro_cvi.compiler.forms.expansion import expand
from pyro_cvi.compiler.forms.integrands import find_integrands
from pyro_cvi.compiler.forms.matrices import ScaledPrecision, WishartPrecision
from pyro_cvi.compiler.forms.multiplier import Multiplier
from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE, Body, Piece, Split
from pyro_cvi.compiler.forms.predictors import find_cubatures
from pyro_cvi.compiler.forms.recognition import Recognizer, squared_operand
from pyro_cvi.compiler.forms.routes import broadcast_positions
from pyro_cvi.compiler.forms.row_program import RowProgram
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils.numerics import broadcast_shapes, compact

# Rows are grouped by their matrix once a matrix for each row would take this many elements.
_MAX_GATHERED_MATRICES = 2**18


def _finite_offset(form: Affine) -> Affine:
    offset = compact(form.offset).clamp(IMPOSSIBLE, -IMPOSSIBLE)
    return replace(form, offset=offset.expand(form.offset.shape))


def _with_impossible_states(piece: Piece) -> Piece:
    """A piece under conditions, with ``IMPOSSIBLE`` wherever its body is minus infinity."""
    if piece.predictor and piece.body in (Body.LINEAR, Body.FUNCTION):
        piece = replace(piece, predictor=_finite_offset(piece.predictor))
    program = piece.cubature.function if piece.cubature else piece.function
    if isinstance(program, RowProgram):
        program.result = program.call(torch.clamp_min, program.result, IMPOSSIBLE)
    return piece


class Emitter:
    """Collects one term's pieces. A method that can fail says whether it took the node."""

    def __init__(self, recognizer: Recognizer) -> None:
        self.recognizer, self.forms, self.space = recognizer, recognizer.forms, recognizer.space
        self.result = Split(self.space.zeros())

    def add(self, piece: Piece) -> None:
        self.result.pieces.append(_with_impossible_states(piece) if piece.conditions else piece)

    def emit(self, body: Body, multiplier: Multiplier, predictor: Affine | None) -> None:
        if predictor and not predictor.parts:
            multiplier = multiplier.times(predictor.offset ** (2 if body is Body.SQUARE else 1))
            body, predictor = Body.ONE, None
        if predictor is None and multiplier.exponent is None:
            if not multiplier.conditions:
                self.result.constant = self.result.constant + multiplier.weight.sum()
                return
            weight = (
                compact(multiplier.weight).clamp(min=IMPOSSIBLE).expand(multiplier.weight.shape)
            )
            multiplier = replace(multiplier, weight=weight)
        predictor = predictor and predictor.compacted()
        if len(rows := multiplier.live_rows(predictor.shape if predictor else ())):
            self.add(rows.piece(body, predictor=rows.form(predictor)))

    def emit_closed(self, node: Node, multiplier: Multiplier) -> bool:
        op, operands, _ = node.meaning
        if form := self.forms.affine(node):
            self.emit(Body.LINEAR, multiplier, form)
        elif scale := self.recognizer.scale(node):
            self.emit(Body.ONE, multiplier.times_monomial(scale), None)
        elif square := self.recognizer.square(node):
            base, scale = square
            self.emit(Body.SQUARE, multiplier.times_monomial(scale) if scale else multiplier, base)
        elif op is Op.XLOGY and (scale := self.recognizer.scale(operands[0])):
            argument = self.forms.monomial(operands[1])
            if argument is None or argument.latents & scale.latents:
                return False
            self.emit(Body.LINEAR, multiplier.times_monomial(scale), argument.log())
        else:
            return op is Op.MAHALANOBIS and self.emit_quadratic(node, multiplier)
        return True

    def emit_quadratic(self, node: Node, multiplier: Multiplier) -> bool:
        matrix, vector = node.meaning.operands
        found, form = precision(self.forms, matrix, node.meaning.detail), self.forms.affine(vector)
        try:
            if form and isinstance(found, WishartPrecision):
                self.emit_wishart(found, form, multiplier.times(found.coef))
                return True
            white = found.whitened(form) if form and isinstance(found, ScaledPrecision) else None
        except TooLarge:
            return False
        if (
            white is None
            or not isinstance(found, ScaledPrecision)
            or white.latents & found.exponent.latents
        ):
            return False
        each = multiplier.before_sum(
            node.shape, (*node.shape, white.shape[-1]), [len(node.shape)], False
        )
        self.emit(
            Body.SQUARE, each.times_monomial(Monomial(self.space.ones(), found.exponent)), white
        )
        return True

    def emit_wishart(
        self, matrix: WishartPrecision, vector: Affine, multiplier: Multiplier
    ) -> None:
        rows = multiplier.live_rows(
            broadcast_shapes(vector.compacted().shape[:-1], matrix.which.shape)
        )
        which, order = compact(rows.of(matrix.which)), matrix.order
        groups: list[Tensor | None] = [None] if len(rows) else []
        if len(which) * order**2 > _MAX_GATHERED_MATRICES:
            ordered, positions = which.sort(stable=True)
            groups = list(
                positions.split(ordered.unique_consecutive(return_counts=True)[1].tolist())
            )
        pieces = []
        for group in groups:
            own, number = rows.subset(group), which if group is None else which[group[:1]]
            predictor = vector.expanded((*rows.frame, order)).vectors(own.index)
            varying = max(
                (len(t) for part in predictor.parts for t in (part.coef, part.index)), default=1
            )
            check_size(varying * (order * predictor.slots) ** 2)
            pieces.append(
                own.piece(Body.QUADRATIC, predictor=predictor, matrix=(matrix.part.latent, number))
            )
        self.result.pieces += pieces

    def emit_expanded(self, node: Node, multiplier: Multiplier) -> bool:
        operand = squared_operand(node)
        expansion = None if operand is None else expand(self.forms, operand)
        if expansion is None:
            return False
        if product := expansion.product:
            sides = product.left.table.latents | product.right.table.latents
            if expansion.rest.latents & sides:
                return False
            if len(rows := multiplier.live_rows(node.shape)):
                details = {
                    "predictor": rows.form(expansion.rest),
                    "product": product.moved(rows.of),
                }
                self.add(rows.piece(Body.PRODUCT, **details))
            return True
        scales = frozenset().union(*(exponent.latents for exponent, _ in expansion.scaled))
        factors = expansion.rest.latents.union(*(factor.latents for _, factor in expansion.scaled))
        if scales & factors or not scales.isdisjoint(self.forms.statistics.simplices):
            return False
        pieces, first = self.result.pieces, len(self.result.pieces)
        for weight, exponent, predictor, squared in expansion.square_terms():
            share = multiplier.times_monomial(Monomial(weight, exponent))
            self.emit(Body.SQUARE if squared else Body.LINEAR, share, predictor)
        pieces[first:] = [replace(x, scales=scales & x.exponent_latents) for x in pieces[first:]]
        return True

    def emit_integrands(self, node: Node, multiplier: Multiplier) -> bool:
        rows = multiplier.live_rows(node.shape)
        if not len(rows):
            return True
        positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
        found = find_integrands(self.forms, node, positions)
        for subset, kernel in found or ():
            self.add(rows.subset(subset).piece(Body.FUNCTION, **vars(kernel)))
        return found is not None

    def emit_cubatures(self, node: Node, multiplier: Multiplier, expands: bool) -> bool:
        rows = multiplier.live_rows(node.shape)
        positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
        found = find_cubatures(self.forms, node, positions, expands) if len(rows) else []
        for subset, cubature in found or ():
            own = rows.subset(subset)
            if len(cubature.columns) == 1 and not cubature.shared:
                details = {"predictor": cubature.columns[0], "function": cubature.of_one_column()}
                self.add(own.piece(Body.FUNCTION, **details))
            else:
                self.add(own.piece(Body.CUBATURE, cubature=cubature))
        return found is not None

    def emit_opaque(self, node: Node, multiplier: Multiplier) -> None:
        if len(rows := multiplier.live_rows(node.shape)):
            positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
            self.add(rows.piece(Body.OPAQUE, node=node, positions=positions))
