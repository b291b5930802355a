"""The log joint with the discrete latents summed out, and their states given the other latents.

The plan's pieces are linear in the indicators of a discrete block. So at each value of the
continuous latents, the block is a set of independent units or a Markov chain with known potentials.
"""

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.families.markov_chain import MarkovChain, chain_order
from pyro_cvi.fitting.checking.graphs import graph_values
from pyro_cvi.fitting.checking.pieces import PieceValues
from pyro_cvi.posterior.log_joint import Draws, LogJoint, in_model_type, log_jacobian
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work

_CALLS_PER_PIECE, _ELEMENTS_PER_ROW = 12, 8  # for counting work


def _discrete_blocks(plan: Plan) -> list[int]:
    return [index for index, block in enumerate(plan.blocks) if block.family.is_discrete]


def can_be_summed(plan: Plan) -> bool:
    """Return whether each row of the plan reads at most one unit, or one step of a chain."""
    discrete = _discrete_blocks(plan)
    trace = plan.trace
    if trace.escape or plan.has_products or len(discrete) == len(plan.blocks):
        return False
    if any(not bound.latents.isdisjoint(trace.discrete) for bound in plan.bounds):
        return False
    for block in (plan.blocks[index] for index in discrete):
        has_weight = isinstance(block.weight, Tensor) or block.weight != 1
        if has_weight and block.structure.is_markov:
            return False
    return all(
        len(piece.conditions) <= 1
        and (piece.body_blocks | piece.exponent_blocks).isdisjoint(discrete)
        for piece in plan.pieces
    )


def _unit_logits(block: Block, potentials: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``(S, U, K)`` logits of independent units, and the weight of each unit's sum."""
    logits = potentials.unflatten(-1, (block.latents[0].states, -1)).mT
    weight = torch.as_tensor(block.weight).to(logits)
    return logits / torch.where(weight > 0, weight, 1.0).unsqueeze(-1), weight


def _chain_parts(block: Block, potentials: Tensor) -> tuple[Tensor, Tensor]:
    """Return a chain's ``(S, K, U)`` potentials of states, and ``(S, U, K, K)`` ones of pairs."""
    states, units = block.latents[0].states, block.free_size
    singles, pairs = potentials.split([states * units, units * states**2], -1)
    return singles.reshape(-1, states, units), pairs.reshape(-1, units, states, states)


def _log_sum(block: Block, potentials: Tensor) -> Tensor:
    """Return the ``(S,)`` log of the sum over all states, given the ``(S, D)`` potentials."""
    if not block.structure.is_markov:
        logits, weight = _unit_logits(block, potentials)
        return (weight * logits.logsumexp(-1)).sum(-1)
    assert block.pattern is not None
    singles, pairs = _chain_parts(block, potentials)
    matrices = (pairs + singles.mT.unsqueeze(-2))[:, chain_order(block.pattern)]
    # Each pass multiplies neighbours, in log space. An odd matrix at the end waits for the next.
    while (count := matrices.shape[1]) > 1:
        left, right = matrices[:, 0 : count - 1 : 2], matrices[:, 1::2]
        products = (left.unsqueeze(-1) + right.unsqueeze(-3)).logsumexp(-2)
        matrices = torch.cat([products, matrices[:, count - count % 2 :]], 1)
    return matrices[:, 0, 0].logsumexp(-1)  # the first unit's rows are all equal


def _drawn_states(block: Block, potentials: Tensor) -> Tensor:
    """Return ``(S, U)`` states, one draw for each row of the ``(S, D)`` potentials."""
    if not block.structure.is_markov:
        logits, _ = _unit_logits(block, potentials)
        return (logits - torch.empty_like(logits).exponential_().log()).argmax(-1)
    assert block.pattern is not None
    singles, pairs = _chain_parts(block, potentials)
    # The chains of all the draws are laid end to end, as one factor.
    starts = block.free_size * torch.arange(len(pairs), device=pairs.device)[:, None]
    previous = torch.where(block.pattern < 0, -1, block.pattern + starts).reshape(-1)
    linear = torch.cat([singles.transpose(0, 1).reshape(-1), pairs.reshape(-1)])
    chains = MarkovChain(pairs.flatten(0, 1), previous).step(Messages(linear), 1.0)
    assert isinstance(chains, MarkovChain)
    return chains.sample(()).reshape(len(pairs), -1)


class SummedLogJoint(LogJoint):
    """The density of the continuous latents alone, for a plan that ``can_be_summed``."""

    def __init__(self, plan: Plan) -> None:
        trace: Trace = plan.trace
        super().__init__(trace)
        self.plan = plan
        self.latents = {name: x for name, x in trace.latents.items() if not x.states}
        self.constant = sum((x.detach() for x in plan.constants.values()), self.space.zeros())
        self.conditioned = [piece for piece in plan.pieces if piece.conditions]
        blocks = [plan.blocks[index] for index in _discrete_blocks(plan)]
        self.elements = 1 + _ELEMENTS_PER_ROW * sum(len(piece.weight) for piece in plan.pieces)
        self.elements += sum(block.size * block.latents[0].states for block in blocks)
        self.calls = _CALLS_PER_PIECE * len(plan.pieces)
        self.arithmetic = work.operations(0, self.elements)
        if plan.opaque:
            self.arithmetic += arithmetic_in(self.program)

    def _potentials(self, free: Draws) -> tuple[Tensor, dict[int, Tensor]]:
        """Return the ``(S,)`` terms that read no state, and each block's ``(S, D)`` potentials."""
        plan, trace = self.plan, self.trace
        sides = [node for bound in self.bounds for node in bound.nodes]

        def at_one_draw(*given: Tensor) -> list[Tensor]:
            point = dict(zip(free, given, strict=True))
            pieces = PieceValues(trace, plan.blocks, point)
            totals = [pieces.rows(x).sum() for x in plan.pieces if not x.conditions]
            total = sum(totals, self.constant)
            total = self._within_bounds(total, graph_values(trace, sides, point))
            return [total, *map(pieces.unconditional_rows, self.conditioned)]

        totals, *all_rows = self.batch_map(at_one_draw, *free.values())
        for block in plan.blocks:
            if not (block.family.has_jacobian or block.family.is_discrete):
                totals = totals + sum(log_jacobian(x, free[x.name]) for x in block.latents)
        potentials = {
            index: totals.new_zeros(len(totals), plan.blocks[index].size)
            for index in _discrete_blocks(plan)
        }
        for piece, rows in zip(self.conditioned, all_rows, strict=True):
            ((index, design),) = piece.conditions
            places = design.apply(self.space.arange(plan.blocks[index].size))
            rows = functional.threshold(rows, IMPOSSIBLE, IMPOSSIBLE).expand(-1, len(places))
            potentials[index].index_add_(1, places, rows)
        return totals, potentials

    def _evaluate(self, free: Draws) -> Tensor:
        totals, potentials = self._potentials(free)
        return sum((_log_sum(self.plan.blocks[i], x) for i, x in potentials.items()), totals)

    @torch.no_grad()
    def summed_states(self, draws: Draws) -> dict[str, Tensor]:
        free = {name: in_model_type(latent, draws[name]) for name, latent in self.latents.items()}
        states: dict[str, Tensor] = {}
        for index, potentials in self._potentials(free)[1].items():
            block = self.plan.blocks[index]
            states |= {x.name: own for x, own in block.unpack(_drawn_states(block, potentials))}
        return states
