"""Split a log-density into pieces, from its total down towards the latents.

The split reads the recorded arithmetic, so a user's own density or ``pyro.factor`` gets the
treatment that a built-in one does.
"""

import functools
import heapq
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.emission import Emitter
from pyro_cvi.compiler.forms.integrands import scalar_integrand
from pyro_cvi.compiler.forms.multiplier import Multiplier
from pyro_cvi.compiler.forms.owners import Owners
from pyro_cvi.compiler.forms.pieces import Body, Condition, Piece, Split
from pyro_cvi.compiler.forms.recognition import Recognizer, squared_operand
from pyro_cvi.compiler.forms.routes import sources
from pyro_cvi.compiler.forms.specialization import Specializer
from pyro_cvi.compiler.forms.totals import as_sum_of_rows
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.utils.numerics import compact

# Operands, which are nodes or constants, each with the multiplier that it has in the total.
Shares = Iterable[tuple[Any, Multiplier]]

# With more rows than this, a piece for each state is quicker, since its arrays stay in cache.
_MAX_PICKED_AT_ONCE = 4096


class Splitter:
    """Splits log-densities into pieces, by passing multipliers from each node to its operands.

    ``states`` gives the number of states of each discrete latent. ``kernels`` allows pieces that
    need quadrature or cubature. With ``expands``, a function of several predictors will be
    expanded, and not integrated.
    """

    def __init__(
        self,
        forms: Forms,
        states: Mapping[str, int],
        *,
        kernels: bool = True,
        expands: bool = False,
    ) -> None:
        self.forms = forms
        self.space = forms.space
        self.kernels = kernels
        self.expands = expands
        self.recognizer = Recognizer(forms)
        self.owners = Owners(states, forms.space)
        self.specialize = Specializer(self.owners, forms)
        # A node is closed if it splits without any quadrature or opaque body.
        self.closed: set[Node] = set()
        self.rewritten: dict[Node, Node | None] = {}  # kept, so that all splits meet the same nodes

    def prepare(self, root: Node) -> None:
        """Derive the form, the slots and the closedness of each new node up to ``root``."""
        for node in self.forms.extend(root):
            self.owners.add(node)
            summands = self.recognizer.summands(node)
            splits = summands is not None and self.closed.issuperset(summands)
            if (
                splits
                or self.forms.affine(node)
                or self.recognizer.scale(node)
                or self.recognizer.square(node)
            ):
                self.closed.add(node)

    def integrated(self, density: Node, split: Split, gaussians: Set[str]) -> Split | None:
        """Split the density again, with cubatures in the place of the opaque pieces of ``split``.

        Returns None if there are no opaque pieces, if they read latents other than ``gaussians``,
        or if some would remain.
        """
        opaque = {piece.node for piece in split.pieces if piece.node}
        if not self.kernels or not opaque or any(not node.latents <= gaussians for node in opaque):
            return None

        @functools.cache
        def reaches_opaque(node: Node) -> bool:
            """Return whether the node is opaque, or is linear in a node that is."""
            if node in opaque:
                return True
            if node in self.closed:
                return False
            if equal := self.rewritten.get(node):
                return reaches_opaque(equal)
            return any(map(reaches_opaque, self.recognizer.summands(node) or ()))

        def is_cut(node: Node) -> bool:
            """Return whether to try a cubature at this node, and not further down.

            The parts of a sum are kept together, unless all but one of them are affine.
            """
            if not node.latents <= gaussians or not reaches_opaque(node):
                return False
            summands = self.recognizer.summands(node) or ()
            nonlinear = [summand for summand in summands if not self.forms.affine(summand)]
            is_sum = node.meaning.op in (Op.ADD, Op.SUB) and len(nonlinear) > 1
            return node in opaque or node.func is pick or is_sum

        try:
            again = self.split(density, is_cut=is_cut)
        except RecursionError:
            return None
        return None if any(piece.node for piece in again.pieces) else again

    def nested(self, density: Node) -> Split | None:
        """Split the density with nested cubatures for its squares, or return None if it has none.

        The expansion of a square of K scaled terms has K (K + 3) / 2 pieces, and this has one.
        """

        def is_cut(node: Node) -> bool:
            return node not in self.closed and squared_operand(node) is not None

        split = self.split(density, is_cut=is_cut)
        cubatures = [piece.cubature for piece in split.pieces if piece.cubature]
        is_nested = cubatures and all(cubature.nesting for cubature in cubatures)
        return split if is_nested and not any(piece.node for piece in split.pieces) else None

    def split(
        self,
        density: Node | Tensor,
        *,
        whole: bool = False,
        is_cut: Callable[[Node], bool] | None = None,
    ) -> Split:
        """Write the sum of the elements of ``density`` as a constant plus pieces.

        With ``whole``, only the discrete latents are enumerated, and the rest is left opaque.
        ``is_cut`` says at which nodes to try a cubature.
        """
        if not isinstance(density, Node):
            return Split(self.space.real(density).sum())
        emitter = Emitter(self.recognizer)
        self.prepare(density)
        # Newest first, so that all paths to a shared node meet before it is split.
        start = Multiplier(self.space.ones().expand(density.shape))
        pending: dict[Node, dict[Hashable, Multiplier]] = {density: {start.key: start}}
        queue = [(-density.order, density)]
        while queue:
            _, node = heapq.heappop(queue)
            multipliers = list(pending.pop(node).values())
            if is_cut and is_cut(node):
                multipliers = [
                    multiplier
                    for multiplier in multipliers
                    if not emitter.emit_cubatures(node, multiplier, self.expands)
                ]
            steps = (self.step(node, multiplier, emitter, whole) for multiplier in multipliers)
            for operand, share in itertools.chain.from_iterable(steps):
                if not isinstance(operand, Node):
                    emitter.emit(Body.ONE, share.times(self.forms.constant(operand)), None)
                    continue
                if operand not in pending:
                    heapq.heappush(queue, (-operand.order, operand))
                shares = pending.setdefault(operand, {})
                share = share.reduced(operand.shape)
                if share.key in shares:
                    share = replace(share, weight=share.weight + shares[share.key].weight)
                shares[share.key] = share
        has_opaque = any(piece.body is Body.OPAQUE for piece in emitter.result.pieces)
        if has_opaque and self.kernels and not whole:
            # A term in one scalar latent can be integrated whole, whatever its operations.
            integrand = scalar_integrand(self.forms, density)
            if integrand:
                piece = Piece(
                    Body.FUNCTION,
                    self.space.ones(1),
                    predictor=integrand.predictor,
                    function=integrand.function,
                )
                return Split(self.space.zeros(), [piece])
        return emitter.result

    def entangled(self, density: Node) -> Split:
        """Return the term as one opaque piece, whose discrete latents are drawn too."""
        weight = self.space.ones().expand(density.numel)
        return Split(self.space.zeros(), [Piece(Body.OPAQUE, weight, node=density)])

    def step(self, node: Node, multiplier: Multiplier, emitter: Emitter, whole: bool) -> Shares:
        """Emit the node as pieces, or pass the multiplier on to its operands."""
        shares: Shares | None = None
        if self.owners.is_discrete(node):
            shares = self.enumerate(node, multiplier)
        elif not whole:
            if emitter.emit_closed(node, multiplier):
                return ()
            if node in self.closed:
                shares = self.shares(node, multiplier)
            # Quadrature is tried before a sum is taken apart, since its parts may have kinks.
            if shares is None and self.kernels and emitter.emit_integrands(node, multiplier):
                return ()
            if shares is None and emitter.emit_expanded(node, multiplier):
                return ()
            if shares is None and emitter.emit_bilinear(node, multiplier):
                return ()
            shares = shares or self.shares(node, multiplier) or self.by_rows(node, multiplier)
        if shares is None:
            emitter.emit_opaque(node, multiplier)
        return shares or ()

    def by_rows(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Pass the multiplier to an equal node that is a sum over rows, if there is one."""
        if node not in self.rewritten:
            self.rewritten[node] = as_sum_of_rows(self.recognizer, node)
        equal = self.rewritten[node]
        if equal is None:
            return None
        self.prepare(equal)
        return [(equal, multiplier)]

    def enumerate(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Write a node that depends on discrete latents as a sum over the states of its slots.

        Each joint state gives a specialized copy of the node, under the conditions of that state.
        Masks are passed through first. If the node is entangled, or one of its latents already has
        a condition, the result is that of ``shares``, which may be None.
        """
        masks = node.meaning.op in (Op.MUL, Op.WHERE, Op.EXPAND) and len(node.parents) == 1
        # This is an entry picked from a table, less a normalizer.
        picks = node.meaning.op is Op.SUB and node.parents[0].func is pick
        if (masks or picks) and (shares := self.shares(node, multiplier)):
            return shares
        if node.func is pick and (shares := self.all_states_at_once(node, multiplier)):
            return shares
        ownership = self.owners.get(node)
        conditioned = {condition.latent for condition in multiplier.conditions}
        if ownership is None or any(slot.latent in conditioned for slot in ownership.slots):
            return self.shares(node, multiplier)
        options = []
        for slot in ownership.slots:
            states = self.space.arange(self.owners.states[slot.latent])
            options.append([Condition(slot.latent, slot.elements, state) for state in states])
        shares = []
        for chosen in itertools.product(*map(enumerate, options)):
            value = self.specialize(node, tuple(state for state, _ in chosen))
            if isinstance(value, Node):
                self.prepare(value)
            shares.append((value, multiplier.given(*(condition for _, condition in chosen))))
        return shares

    def all_states_at_once(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Write ``table[..., z]`` as Σₖ [z = k] · table[..., k], with all states in one share.

        Returns None unless the node is small, z only rearranges a discrete latent, and the table
        has a column for each state and does not itself depend on that latent.
        """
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
        (slot,) = ownership.slots
        count = table.shape[-1]
        if slot.latent in getattr(table, "latents", ()) or count != self.owners.states[slot.latent]:
            return None
        share = multiplier.before_sum(node.shape, (*node.shape, count), [len(node.shape)], False)
        condition = Condition(slot.latent, slot.elements.unsqueeze(-1), self.space.arange(count))
        return [(table, share.given(condition))]

    def shares(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Return the multiplier of each operand, by the adjoint of the node's linear operation.

        Returns None if the node is not linear, or if the multiplier cannot pass through it.
        """
        op, operands, detail = node.meaning
        if self.recognizer.summands(node) is None:
            return None
        scaled = self.recognizer.scaled_operand(node)
        if scaled:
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
                (source.operand, multiplier.before_move(source))
                for source in sources(node, self.space)
            ]
        shares = [(operand, share) for operand, share in found if share]
        return shares if len(shares) == len(found) else None
