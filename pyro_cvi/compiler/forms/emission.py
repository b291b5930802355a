"""Turn a node under its multiplier into pieces, if it is of a kind that has an expectation."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Monomial
from pyro_cvi.compiler.forms.algebra import precision
from pyro_cvi.compiler.forms.bilinear import as_squares, bilinear_sides, without_scales
from pyro_cvi.compiler.forms.contraction import TooLarge, check_size
from pyro_cvi.compiler.forms.expansion import expand
from pyro_cvi.compiler.forms.integrands import find_integrands
from pyro_cvi.compiler.forms.matrices import WishartPrecision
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
    """Return the form with its offset clamped to the magnitude of ``IMPOSSIBLE``."""
    offset = compact(form.offset).clamp(IMPOSSIBLE, -IMPOSSIBLE)
    return replace(form, offset=offset.expand(form.offset.shape))


def _with_impossible_states(piece: Piece) -> Piece:
    """Make a conditioned piece's body ``IMPOSSIBLE`` wherever it would be minus infinity.

    The piece's row program, if it has one, is edited in place.
    """
    if piece.predictor and piece.body in (Body.LINEAR, Body.FUNCTION):
        piece = replace(piece, predictor=_finite_offset(piece.predictor))
    program = piece.cubature.function if piece.cubature else piece.function
    if isinstance(program, RowProgram):
        program.result = program.call(torch.clamp_min, program.result, IMPOSSIBLE)
    if piece.cubature and piece.cubature.nesting:
        tail = piece.cubature.nesting.tail
        tail.result = tail.call(torch.clamp_min, tail.result, IMPOSSIBLE)
    return piece


class Emitter:
    """Collects the pieces of one term in ``result``.

    An ``emit_*`` method that can fail returns whether it has accounted for the node.
    """

    def __init__(self, recognizer: Recognizer) -> None:
        self.recognizer = recognizer
        self.forms = recognizer.forms
        self.space = recognizer.space
        self.result = Split(self.space.zeros())

    def add(self, piece: Piece) -> None:
        self.result.pieces.append(_with_impossible_states(piece) if piece.conditions else piece)

    def emit(self, body: Body, multiplier: Multiplier, predictor: Affine | None) -> None:
        """Add ``multiplier`` times a body that is one, the predictor or its square.

        A product that depends on no latent is added to the result's constant instead.
        """
        if predictor and not predictor.parts:
            multiplier = multiplier.times(predictor.offset ** (2 if body is Body.SQUARE else 1))
            body = Body.ONE
            predictor = None
        if predictor is None and multiplier.exponent is None:
            if not multiplier.conditions:
                self.result.constant = self.result.constant + multiplier.weight.sum()
                return
            weight = (
                compact(multiplier.weight).clamp(min=IMPOSSIBLE).expand(multiplier.weight.shape)
            )
            multiplier = replace(multiplier, weight=weight)
        predictor = predictor and predictor.compacted()
        rows = multiplier.live_rows(predictor.shape if predictor else ())
        if len(rows):
            self.add(rows.piece(body, predictor=rows.form(predictor)))

    def emit_closed(self, node: Node, multiplier: Multiplier) -> bool:
        """Emit the node if its expectation has a closed form.

        That covers an affine form, a monomial, a scaled square of an affine form, x log y for
        independent monomials, and a quadratic form in a known precision.
        """
        op, operands, _ = node.meaning
        if form := self.forms.affine(node):
            self.emit(Body.LINEAR, multiplier, form)
        elif scale := self.recognizer.scale(node):
            self.emit(Body.ONE, multiplier.times_monomial(scale), None)
        elif square := self.recognizer.square(node):
            base, scale = square
            if scale:
                multiplier = multiplier.times_monomial(scale)
            self.emit(Body.SQUARE, multiplier, base)
        elif op is Op.XLOGY and (scale := self.recognizer.scale(operands[0])):
            argument = self.forms.monomial(operands[1])
            if argument is None or argument.latents & scale.latents:
                return False
            self.emit(Body.LINEAR, multiplier.times_monomial(scale), argument.log())
        else:
            return op is Op.MAHALANOBIS and self.emit_quadratic(node, multiplier)
        return True

    def emit_quadratic(self, node: Node, multiplier: Multiplier) -> bool:
        """Emit vᵀ P v for an affine v, if P is a Wishart latent or a scaled constant matrix.

        For P = R diag(exp(s)) Rᵀ, this is the sum of squares Σᵢ exp(sᵢ) (Rᵀ v)ᵢ².
        """
        matrix, vector = node.meaning.operands
        found = precision(self.forms, matrix, node.meaning.detail)
        form = self.forms.affine(vector)
        if found is None or form is None:
            return False
        try:
            if isinstance(found, WishartPrecision):
                self.emit_wishart(found, form, multiplier.times(found.coef))
                return True
            white = found.whitened(form)
        except TooLarge:
            return False
        if white is None or white.latents & found.exponent.latents:
            return False
        share = multiplier.before_sum(
            node.shape, (*node.shape, white.shape[-1]), [len(node.shape)], False
        )
        scale = Monomial(self.space.ones(), found.exponent)
        self.emit(Body.SQUARE, share.times_monomial(scale), white)
        return True

    def emit_wishart(
        self, matrix: WishartPrecision, vector: Affine, multiplier: Multiplier
    ) -> None:
        """Emit vᵀ Λ v for a ``(..., D)`` affine v and D × D matrices Λ of a Wishart latent.

        The multiplier must already include ``matrix.coef``. If ``TooLarge`` is raised, nothing has
        been emitted.
        """
        rows = multiplier.live_rows(
            broadcast_shapes(vector.compacted().shape[:-1], matrix.which.shape)
        )
        which = compact(rows.of(matrix.which))
        order = matrix.order
        groups: list[Tensor | None] = [None] if len(rows) else []
        if len(which) * order**2 > _MAX_GATHERED_MATRICES:
            ordered, positions = which.sort(stable=True)
            counts = ordered.unique_consecutive(return_counts=True)[1]
            groups = list(positions.split(counts.tolist()))
        pieces = []
        for group in groups:
            group_rows = rows.subset(group)
            matrix_index = which if group is None else which[group[:1]]
            predictor = vector.expanded((*rows.frame, order)).vectors(group_rows.index)
            distinct_rows = max(
                (len(tensor) for part in predictor.parts for tensor in (part.coef, part.index)),
                default=1,
            )
            check_size(distinct_rows * (order * predictor.slots) ** 2)
            pieces.append(
                group_rows.piece(
                    Body.QUADRATIC, predictor=predictor, matrix=(matrix.part.latent, matrix_index)
                )
            )
        self.result.pieces += pieces

    def emit_bilinear(self, node: Node, multiplier: Multiplier) -> bool:
        """Emit a sparse quadratic form in one latent, if its scale is the same throughout."""
        if multiplier.conditions or math.prod(multiplier.frame(())) > 1:
            return False
        node, scales = without_scales(self.recognizer, node)
        sides = bilinear_sides(self.forms, node) if isinstance(node, Node) else None
        if sides is None or any(scale.latents & node.latents for scale in scales):
            return False
        for scale in scales:
            multiplier = multiplier.times_monomial(scale)
        summands = as_squares(*sides, multiplier.reduced(node.shape).weight.reshape(node.shape))
        for body, weight, predictor in summands or ():
            self.emit(body, replace(multiplier, weight=weight), predictor)
        return summands is not None

    def emit_expanded(self, node: Node, multiplier: Multiplier) -> bool:
        """Emit the square of a mean that multiplies latents, such as ``mu + tau * z``.

        An inner product gives one ``PRODUCT`` piece, and a sum of scaled forms gives pieces for the
        terms of its square. The latents that are multiplied together must be distinct.
        """
        operand = squared_operand(node)
        expansion = None if operand is None else expand(self.forms, operand)
        if expansion is None:
            return False
        product = expansion.product
        if product:
            sides = product.left.table.latents | product.right.table.latents
            if expansion.rest.latents & sides:
                return False
            rows = multiplier.live_rows(node.shape)
            if len(rows):
                rest = rows.form(expansion.rest)
                self.add(rows.piece(Body.PRODUCT, predictor=rest, product=product.moved(rows.of)))
            return True
        scales = frozenset().union(*(exponent.latents for exponent, _ in expansion.scaled))
        factors = expansion.rest.latents.union(*(factor.latents for _, factor in expansion.scaled))
        if scales & factors or not scales.isdisjoint(self.forms.statistics.simplices):
            return False
        pieces = self.result.pieces
        first_new = len(pieces)
        for weight, exponent, predictor, squared in expansion.square_terms():
            share = multiplier.times_monomial(Monomial(weight, exponent))
            self.emit(Body.SQUARE if squared else Body.LINEAR, share, predictor)
        pieces[first_new:] = [
            replace(piece, scales=scales & piece.exponent_latents) for piece in pieces[first_new:]
        ]
        return True

    def emit_integrands(self, node: Node, multiplier: Multiplier) -> bool:
        """Emit the node for quadrature, if each element is a function of one affine predictor."""
        rows = multiplier.live_rows(node.shape)
        if not len(rows):
            return True
        positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
        found = find_integrands(self.forms, node, positions)
        if found is None:
            return False
        for subset, integrand in found:
            self.add(rows.subset(subset).piece(Body.FUNCTION, **vars(integrand)))
        return True

    def emit_cubatures(self, node: Node, multiplier: Multiplier, expands: bool) -> bool:
        """Emit the node for cubature, if each element is a smooth function of a few predictors.

        Rows that turn out to have a single predictor, and no shared one, go to quadrature instead.
        """
        rows = multiplier.live_rows(node.shape)
        positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
        if not len(rows):
            return True
        found = find_cubatures(self.forms, node, positions, expands)
        if found is None:
            return False
        for subset, cubature in found:
            covered = rows.subset(subset)
            if len(cubature.columns) == 1 and not cubature.shared:
                predictor = cubature.columns[0]
                function = cubature.of_one_column()
                self.add(covered.piece(Body.FUNCTION, predictor=predictor, function=function))
            else:
                self.add(covered.piece(Body.CUBATURE, cubature=cubature))
        return True

    def emit_opaque(self, node: Node, multiplier: Multiplier) -> None:
        """Emit the weighted elements of the node as an opaque piece, which has no known form."""
        rows = multiplier.live_rows(node.shape)
        if len(rows):
            positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
            self.add(rows.piece(Body.OPAQUE, node=node, positions=positions))
