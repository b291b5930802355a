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
from pyro_cvi.compiler.forms.recognition import Recognizer
from pyro_cvi.compiler.forms.routes import sources
from pyro_cvi.compiler.forms.specialization import Specializer
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import REARRANGING, Op
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.utils.numerics import compact

Shares = Iterable[tuple[Any, Multiplier]]

# With more rows than this, a piece for each state is quicker, since its arrays stay in cache.
_MAX_PICKED_AT_ONCE = 4096


class Splitter:
    """``states`` gives the number of states of each discrete latent.

    With ``expands``, a function of several predictors will be expanded, and not integrated.
    """

    def __init__(
        self,
        forms: Forms,
        states: Mapping[str, int],
        *,
        kernels: bool = True,
        expands: bool = False,
    ) -> None:
        self.forms, self.space, self.kernels, self.expands = forms, forms.space, kernels, expands
        self.recognizer = Recognizer(forms)
        self.owners = Owners(states, forms.space)
        self.specialize = Specializer(self.owners, forms)
        # A node is closed if it splits without any kernel or opaque body.
        self.closed: set[Node] = set()

    def prepare(self, root: Node) -> None:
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
        """The split again with cubatures over ``gaussians``, if that leaves nothing opaque."""
        opaque = {piece.node for piece in split.pieces if piece.node}
        if not self.kernels or not opaque or any(not node.latents <= gaussians for node in opaque):
            return None

        @functools.cache
        def reaches_opaque(node: Node) -> bool:
            below = () if node in self.closed else self.recognizer.summands(node) or ()
            return node in opaque or any(map(reaches_opaque, below))

        def is_cut(node: Node) -> bool:
            """Parts are kept together, unless all but one are plain terms or scales."""
            if not node.latents <= gaussians or not reaches_opaque(node):
                return False
            bent = [x for x in self.recognizer.summands(node) or () if not self.forms.affine(x)]
            is_sum = node.meaning.op in (Op.ADD, Op.SUB) and len(bent) > 1
            return node in opaque or node.func is pick or is_sum

        try:
            again = self.split(density, is_cut=is_cut)
        except RecursionError:
            return None
        return None if any(piece.node for piece in again.pieces) else again

    def split(
        self,
        density: Node | Tensor,
        *,
        whole: bool = False,
        is_cut: Callable[[Node], bool] | None = None,
    ) -> Split:
        """With ``whole``, only enumerate the discrete latents, and leave the rest opaque.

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
                    x for x in multipliers if not emitter.emit_cubatures(node, x, self.expands)
                ]
            steps = (self.step(node, each, emitter, whole) for each in multipliers)
            for operand, share in itertools.chain.from_iterable(steps):
                if not isinstance(operand, Node):
                    emitter.emit(Body.ONE, share.times(self.forms.constant(operand)), None)
                    continue
                if operand not in pending:
                    heapq.heappush(queue, (-operand.order, operand))
                shares, share = pending.setdefault(operand, {}), share.reduced(operand.shape)
                if share.key in shares:
                    share = replace(share, weight=share.weight + shares[share.key].weight)
                shares[share.key] = share
        opaque = any(piece.body is Body.OPAQUE for piece in emitter.result.pieces)
        if (
            opaque
            and self.kernels
            and not whole
            and (kernel := scalar_integrand(self.forms, density))
        ):
            piece = Piece(
                Body.FUNCTION,
                self.space.ones(1),
                predictor=kernel.predictor,
                function=kernel.function,
            )
            return Split(self.space.zeros(), [piece])
        return emitter.result

    def entangled(self, density: Node) -> Split:
        """The term as one opaque piece, whose discrete latents are drawn too."""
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
            shares = self.shares(node, multiplier) if node in self.closed else None
            # A kernel is tried before its sums are taken apart, whose parts may have kinks.
            if shares is None and self.kernels and emitter.emit_integrands(node, multiplier):
                return ()
            if shares is None and emitter.emit_expanded(node, multiplier):
                return ()
            shares = shares or self.shares(node, multiplier)
        if shares is None:
            emitter.emit_opaque(node, multiplier)
        return shares or ()

    def enumerate(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """Sum over the states of the node's slots; None if it is entangled."""
        masks = node.meaning.op in (Op.MUL, Op.WHERE, Op.EXPAND) and len(node.parents) == 1
        picks = node.meaning.op is Op.SUB and node.parents[0].func is pick  # less a normalizer
        if (masks or picks) and (shares := self.shares(node, multiplier)):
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

    def shares(self, node: Node, multiplier: Multiplier) -> Shares | None:
        """The multiplier of each operand: the adjoint of a linear operation."""
        op, operands, detail = node.meaning
        if self.recognizer.summands(node) is None:
            return None
        if scaled := self.recognizer.scaled_operand(node):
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
