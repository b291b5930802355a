"""Split a log-density into pieces, from its total down towards the latents.

The split reads the recorded arithmetic, so a user's own density or ``pyro.factor`` gets the
treatment that a built-in one does.
"""

import heapq
import itertools
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.forms.affine import Affine, Monomial
from pyro_cvi.forms.algebra import Forms, precision
from pyro_cvi.forms.contraction import TooLarge, check_size
from pyro_cvi.forms.expansion import expand
from pyro_cvi.forms.kernel import find_kernels, scalar_kernel
from pyro_cvi.forms.matrices import ScaledPrecision, WishartPrecision
from pyro_cvi.forms.multiplier import Multiplier
from pyro_cvi.forms.owners import Owners
from pyro_cvi.forms.pieces import Body, Condition, Piece, Split
from pyro_cvi.forms.routes import broadcast_positions, sources
from pyro_cvi.forms.specialization import Specializer
from pyro_cvi.numerics import broadcast_shapes, compact
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op
from pyro_cvi.tracing.primitives import pick

Shares = Iterable[tuple[Any, Multiplier]]

# An impossible state's log-density, made finite so that its vanishing probability can multiply it.
_IMPOSSIBLE = -1e30
# Rows are grouped by their matrix once a matrix for each row would take this many elements.
_MAX_GATHERED_MATRICES = 2**18
# With more rows than this, a piece for each state is quicker, since its arrays stay in cache.
_MAX_PICKED_AT_ONCE = 4096


def _squared_operand(node: Node) -> Any:
    op, operands, _ = node.meaning
    if op is Op.POW:
        return operands[0] if isinstance(operands[1], (int, float)) and operands[1] == 2 else None
    return operands[0] if op is Op.MUL and operands[0] is operands[1] else None


class Splitter:
    """``states`` gives the number of states of each discrete latent."""

    def __init__(self, forms: Forms, states: Mapping[str, int], *, kernels: bool = True) -> None:
        self.forms, self.space, self.kernels = forms, forms.space, kernels
        self.owners = Owners(states, forms.space)
        self.specialize = Specializer(self.owners, forms)
        # A node is closed if it splits without any kernel or opaque body.
        self.closed: set[Node] = set()

    def prepare(self, root: Node) -> None:
        for node in self.forms.extend(root):
            self.owners.add(node)
            summands = self.summands(node)
            splits = summands is not None and self.closed.issuperset(summands)
            if splits or self.forms.affine(node) or self.scale(node) or self.square(node):
                self.closed.add(node)

    def split(self, density: Node | Tensor, *, whole: bool = False) -> Split:
        """With ``whole``, only enumerate the discrete latents, and leave the rest opaque."""
        if not isinstance(density, Node):
            return Split(self.space.real(density).sum())
        result = Split(self.space.zeros())
        self.prepare(density)
        # Newest first, so that all paths to a shared node meet before it is split.
        start = Multiplier(self.space.ones().expand(density.shape))
        pending: dict[Node, dict[Hashable, Multiplier]] = {density: {start.key: start}}
        queue = [(-density.order, density)]
        while queue:
            _, node = heapq.heappop(queue)
            steps = (self.step(node, each, result, whole) for each in pending.pop(node).values())
            for operand, share in itertools.chain.from_iterable(steps):
                if not isinstance(operand, Node):
                    self.emit(Body.ONE, share.times(self.forms.constant(operand)), None, result)
                    continue
                if operand not in pending:
                    heapq.heappush(queue, (-operand.order, operand))
                shares, share = pending.setdefault(operand, {}), share.reduced(operand.shape)
                if share.key in shares:
                    share = replace(share, weight=share.weight + shares[share.key].weight)
                shares[share.key] = share
        opaque = any(piece.body is Body.OPAQUE for piece in result.pieces)
        if opaque and self.kernels and not whole and (kernel := scalar_kernel(self.forms, density)):
            details = {"predictor": kernel.predictor, "function": kernel.function}
            return Split(self.space.zeros(), [Piece(Body.KERNEL, self.space.ones(1), **details)])
        return result

    def entangled(self, density: Node) -> Split:
        """The term as one opaque piece, whose discrete latents are drawn too."""
        weight = self.space.ones().expand(density.numel)
        return Split(self.space.zeros(), [Piece(Body.OPAQUE, weight, node=density)])

    def step(self, node: Node, multiplier: Multiplier, result: Split, whole: bool) -> Shares:
        """Emit the node as pieces, or pass the multiplier on to its operands."""
        shares: Shares | None = None
        if self.owners.is_discrete(node):
            shares = self.enumerate(node, multiplier)
        elif not whole:
            if self.emit_closed(node, multiplier, result):
                return ()
            if node in self.closed:
                shares = self.shares(node, multiplier)
            if shares is None and (
                self.emit_kernels(node, multiplier, result)
                or self.emit_expanded(node, multiplier, result)
            ):
                return ()
            shares = shares or self.shares(node, multiplier)
        if shares is None and len(rows := multiplier.live_rows(node.shape)):
            positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
            result.pieces.append(rows.piece(Body.OPAQUE, node=node, positions=positions))
        return shares or ()

    def enumerate(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Sum over the states of the node's slots; None if it is entangled."""
        masks = node.meaning.op in (Op.MUL, Op.WHERE, Op.EXPAND) and len(node.parents) == 1
        if masks and (shares := self.shares(node, multiplier)):
            return shares
        if node.func is pick and (shares := self.all_states_at_once(node, multiplier)):
            return shares
        ownership = self.owners.get(node)
        conditioned = {condition.latent for condition in multiplier.conditions}
        if ownership is None or any(slot.latent in conditioned for slot in ownership.slots):
            return self.shares(node, multiplier)
        options = [
            [Condition(slot.latent, slot.elements, state) for state in self.space.arange(count)]
            for slot in ownership.slots
            for count in [self.owners.states[slot.latent]]
        ]
        shares = []
        for chosen in itertools.product(*map(enumerate, options)):
            value = self.specialize(node, tuple(state for state, _ in chosen))
            if isinstance(value, Node):
                self.prepare(value)
            shares.append((value, multiplier.given(*(condition for _, condition in chosen))))
        return shares

    def all_states_at_once(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """A table picked by a latent is the sum of all its entries, each under its condition."""
        table, state = node.args
        if node.numel > _MAX_PICKED_AT_ONCE:
            return None
        source = state
        while isinstance(source, Node) and source.meaning.op in REARRANGING:
            if len(source.meaning.operands) > 1:
                return None
            source = source.parents[0]
        ownership = self.owners.get(state) if isinstance(state, Node) else None
        if ownership is None or source.func is not None:
            return None
        (slot,), count = ownership.slots, table.shape[-1]
        if slot.latent in getattr(table, "latents", ()) or count != self.owners.states[slot.latent]:
            return None
        share = multiplier.before_sum(node.shape, (*node.shape, count), [len(node.shape)], False)
        condition = Condition(slot.latent, slot.elements.unsqueeze(-1), self.space.arange(count))
        return [(table, share.given(condition))]

    def scale(self, operand: Any) -> Monomial | None:
        """The operand as a monomial, unless it is a probability, which has no closed E[exp]."""
        monomial = self.forms.monomial(operand)
        return (
            monomial
            if monomial and monomial.latents.isdisjoint(self.forms.statistics.simplices)
            else None
        )

    def scaled_operand(self, node: Node) -> tuple[Node, Monomial] | None:
        """``(x, m)`` if the node is ``x * m`` for a constant or independent monomial ``m``."""
        op, operands, _ = node.meaning
        for operand, other in {Op.MUL: [operands, operands[::-1]], Op.DIV: [operands]}.get(op, []):
            if not isinstance(operand, Node):
                continue
            independent = not isinstance(other, Node) or other.latents.isdisjoint(operand.latents)
            if independent and (scale := self.scale(other)):
                return operand, scale if op is Op.MUL else scale.power(self.space.real(-1))
        return None

    def square(self, node: Node) -> tuple[Affine, Monomial | None] | None:
        """``(a, m)`` if the node is ``a² m`` for an affine ``a``."""
        if (operand := _squared_operand(node)) is None:
            return None
        if base := self.forms.affine(operand):
            return base, None
        scaled = self.scaled_operand(operand)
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

    def shares(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """The multiplier of each operand: the adjoint of a linear operation."""
        op, operands, detail = node.meaning
        if self.summands(node) is None:
            return None
        if scaled := self.scaled_operand(node):
            return [(scaled[0], multiplier.times_monomial(scaled[1]))]
        if op in (Op.ADD, Op.COPY, Op.EXPAND):
            return [(operand, multiplier) for operand in operands]
        if op is Op.SUB:
            return [(operands[0], multiplier), (operands[1], multiplier.times(self.space.real(-1)))]
        if op is Op.WHERE:
            keep = compact(operands[0]).to(self.space.device, torch.bool)
            return [(operands[1], multiplier.masked(keep)), (operands[2], multiplier.masked(~keep))]
        if op is Op.SUM:
            return [(operands[0], multiplier.before_sum(node.shape, operands[0].shape, *detail))]
        if op is Op.RESHAPE:
            found = [(operands[0], multiplier.before_reshape(node.shape, operands[0].shape))]
        else:
            found = [
                (each.operand, multiplier.before_move(each)) for each in sources(node, self.space)
            ]
        shares = [(operand, share) for operand, share in found if share]
        return shares if len(shares) == len(found) else None

    def emit(
        self, body: Body, multiplier: Multiplier, predictor: Affine | None, result: Split
    ) -> None:
        if predictor and not predictor.parts:
            multiplier = multiplier.times(predictor.offset ** (2 if body is Body.SQUARE else 1))
            body, predictor = Body.ONE, None
        if predictor is None and multiplier.exponent is None:
            if not multiplier.conditions:
                result.constant = result.constant + multiplier.weight.sum()
                return
            weight = (
                compact(multiplier.weight).clamp(min=_IMPOSSIBLE).expand(multiplier.weight.shape)
            )
            multiplier = replace(multiplier, weight=weight)
        predictor = predictor and predictor.compacted()
        if len(rows := multiplier.live_rows(predictor.shape if predictor else ())):
            result.pieces.append(rows.piece(body, predictor=rows.form(predictor)))

    def emit_closed(self, node: Node, multiplier: Multiplier, result: Split) -> bool:
        op, operands, _ = node.meaning
        if form := self.forms.affine(node):
            self.emit(Body.LINEAR, multiplier, form, result)
        elif scale := self.scale(node):
            self.emit(Body.ONE, multiplier.times_monomial(scale), None, result)
        elif square := self.square(node):
            base, scale = square
            self.emit(
                Body.SQUARE, multiplier.times_monomial(scale) if scale else multiplier, base, result
            )
        elif op is Op.XLOGY and (scale := self.scale(operands[0])):
            argument = self.forms.monomial(operands[1])
            if argument is None or argument.latents & scale.latents:
                return False
            self.emit(Body.LINEAR, multiplier.times_monomial(scale), argument.log(), result)
        else:
            return op is Op.MAHALANOBIS and self.emit_quadratic(node, multiplier, result)
        return True

    def emit_quadratic(self, node: Node, multiplier: Multiplier, result: Split) -> bool:
        matrix, vector = node.meaning.operands
        found, form = precision(self.forms, matrix, node.meaning.detail), self.forms.affine(vector)
        try:
            if form and isinstance(found, WishartPrecision):
                self.emit_wishart(found, form, multiplier.times(found.coef), result)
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
            Body.SQUARE,
            each.times_monomial(Monomial(self.space.ones(), found.exponent)),
            white,
            result,
        )
        return True

    def emit_wishart(
        self, matrix: WishartPrecision, vector: Affine, multiplier: Multiplier, result: Split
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
        result.pieces += pieces

    def emit_expanded(self, node: Node, multiplier: Multiplier, result: Split) -> bool:
        operand = _squared_operand(node)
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
                result.pieces.append(rows.piece(Body.PRODUCT, **details))
            return True
        scales = frozenset().union(*(exponent.latents for exponent, _ in expansion.scaled))
        factors = expansion.rest.latents.union(*(factor.latents for _, factor in expansion.scaled))
        if scales & factors or not scales.isdisjoint(self.forms.statistics.simplices):
            return False
        for weight, exponent, predictor, squared in expansion.square_terms():
            share = multiplier.times_monomial(Monomial(weight, exponent))
            self.emit(Body.SQUARE if squared else Body.LINEAR, share, predictor, result)
        return True

    def emit_kernels(self, node: Node, multiplier: Multiplier, result: Split) -> bool:
        if not self.kernels:
            return False
        rows = multiplier.live_rows(node.shape)
        if not len(rows):
            return True
        positions = broadcast_positions(node.shape, rows.frame, rows.index, self.space)
        found = find_kernels(self.forms, node, positions)
        for subset, kernel in found or ():
            details = {"predictor": kernel.predictor, "function": kernel.function}
            result.pieces.append(rows.subset(subset).piece(Body.KERNEL, **details))
        return found is not None
