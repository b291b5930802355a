"""Start the components of a mixture apart, since from equal ones they would never separate.

Nothing here knows what the data is. Distance is measured by the model itself, as how badly the
components so far explain a row.
"""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.errors import NumericalError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.supports import SIMPLEX, UNIT
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# Each candidate chooses its seeds with chances in proportion to one of these powers of the
# distance. High ones find every cluster, but outliers too.
_POWERS = (4, 2, 1, 4, 1)
_LEAST_CHANCE = 1e-12  # so that a seed can be chosen even if no row is explained badly
_ROWS_FOR_CANDIDATES = 2**19  # over all candidates and pieces, so that large data gets fewer
_TRIAL_SWEEPS = 10  # after which the loss of a candidate is taken to show how good it is
_FRUGAL_WORK = 15  # of SVI's steps, that seeding may take where a step stands in for SVI's
# From nearly equal components, the directions that the data supports grow first. A wide start
# finds worse optima, and momentum makes up for the slow growth of a narrow one.
_EM_SPREAD = 0.1  # the standard deviation of the noise in the log counts
_EM_MOMENTUM = 0.95
_EM_SWEEPS = 30
# Two components count as equal if the difference of their scores varies less than this over rows.
_LEAST_CONTRAST = 1e-6


def _holds_counts(factor: Factor) -> bool:
    """Return whether the factor is of probabilities, whose natural parameters are counts."""
    return factor.support in (UNIT, SIMPLEX)


def _ahead(now: Any, last: Any) -> Factor:
    """Return the factor ``now``, carried on by momentum in the direction away from ``last``.

    Counts move in their logarithms, and a Gaussian in its mean. Other factors stay as they are.
    """
    if _holds_counts(now):
        return type(now)(now.eta * (now.eta / last.eta) ** _EM_MOMENTUM).at_its_mean()
    if now.is_gaussian:
        return now.at(now.mean.lerp(last.mean, -_EM_MOMENTUM))
    return now


class _Mixture:
    """Makes candidate starts for a mixture, and tries them.

    ``assignments`` has the indices of the discrete blocks, and ``components`` those of the blocks
    among which they select. In shapes, K is the number of states and U that of a block's units.
    """

    def __init__(
        self, estimate: ElboEstimate, assignments: list[int], components: list[int]
    ) -> None:
        self.start = estimate.redrawn()
        self.assignments = assignments
        self.components = components

    def assigned(self, block_index: int, weights: Tensor) -> Factor:
        """Return a stand-in for a discrete factor, whose mean is these ``(K, U)`` weights.

        It serves only to send messages. The pairs of states in a chain get no weight.
        """
        factor = copy.copy(self.start.factors[block_index])
        pairs = self.start.plan.blocks[block_index].size - weights.numel()
        mean = weights.reshape(-1)
        factor.mean = functional.pad(mean, (0, pairs)) if pairs else mean
        return factor

    def shape(self, block_index: int) -> tuple[int, int]:
        """Return K and U of a discrete block."""
        block = self.start.plan.blocks[block_index]
        return block.latents[0].states, block.free_size

    def ranks_of(self, block_index: int) -> Ranks:
        """Return the ranks over which the block's rows are spread."""
        return self.start.plan.ranks if self.start.plan.blocks[block_index].is_sharded else ALONE

    def shared(self, block_index: int, noise: Tensor) -> Tensor:
        """Return the first rank's noise, or this rank's own if the block is sharded."""
        plan = self.start.plan
        return noise if plan.blocks[block_index].is_sharded else plan.ranks.first(noise)

    def spread(self, block_index: int, factor: Dirichlet) -> Dirichlet:
        """Return the factor with a little random noise in the logarithms of its counts."""
        noise = self.shared(block_index, torch.randn_like(factor.eta))
        return type(factor)(factor.eta * (_EM_SPREAD * noise).exp())

    def fitted(self, estimate: ElboEstimate) -> ElboEstimate:
        """Return the estimate after one step of the components."""
        return sweep(estimate, self.components, measured=False)[0]

    def reassigned(self, estimate: ElboEstimate) -> ElboEstimate:
        """Return the estimate after a step of the assignments, which also ends any stand-ins."""
        restored = estimate.replace(
            {index: self.start.factors[index] for index in self.assignments}
        )
        return sweep(restored, self.assignments, measured=False)[0]

    def scores(self, estimate: ElboEstimate, block_index: int) -> Tensor:
        """Return the ``(K, U)`` messages to a discrete block: how well each state suits a unit."""
        states, units = self.shape(block_index)
        return estimate.messages(block_index).linear[: states * units].reshape(states, units)

    def is_distinct(self, block_index: int) -> bool:
        """Return whether, at the start, the rows tell each state's component from the next."""
        differences = self.scores(self.start, block_index).diff(dim=0)
        contrast = differences.std(-1, correction=0).amin()
        return self.start.plan.ranks.any(bool(contrast > _LEAST_CONTRAST))

    def seeded(self, power: int) -> ElboEstimate:
        """Return a start in which each component is fitted to one row, as in k-means++.

        Each row's chance is in proportion to this ``power`` of how badly the components so far
        explain it.
        """
        plan = self.start.plan
        estimate = self.start
        for block_index in self.assignments:
            states, units = self.shape(block_index)
            ranks = self.ranks_of(block_index)
            before = estimate
            weights = plan.trace.workspace.zeros(states, units)
            chances = torch.ones_like(weights[0])
            for state in range(states):
                # The greatest chance over an exponential variate picks a row in proportion to its
                # chance, and needs only one number from each rank.
                waits = self.shared(block_index, torch.empty_like(chances).exponential_())
                key, row = (chances / waits).max(0)
                (keys,) = ranks.gathered(float(key))
                if ranks.own == max(range(ranks.count), key=keys.__getitem__):
                    # The seed stands for an equal share of all the rows.
                    weights[state, row] = plan.free_size(block_index) / states
                stand_in = self.assigned(block_index, weights)
                estimate = self.fitted(before.replace({block_index: stand_in}))
                best = self.scores(estimate, block_index)[: state + 1].amax(0)
                deficit = ranks.max(float(best.max())) - best
                deficit = deficit / ranks.max(float(deficit.max()))
                chances = deficit.nan_to_num(1.0) ** power + _LEAST_CHANCE
        return self.fitted(self.reassigned(estimate))

    def by_em(self) -> ElboEstimate:
        """Return a start by EM with momentum, from nearly equal random components.

        EM takes log E[θ] for E[log θ], which punishes small counts so hard that the first
        assignments would stick for good.
        """
        estimate = self.fitted(self.start)
        factors: dict[int, Any] = {index: estimate.factors[index] for index in self.components}
        factors = {
            index: self.spread(index, factor) if _holds_counts(factor) else factor
            for index, factor in factors.items()
        }
        last = factors
        for _ in range(_EM_SWEEPS):
            ahead = {index: _ahead(factor, last[index]) for index, factor in factors.items()}
            estimate = estimate.replace(ahead)
            estimate = self.fitted(self.reassigned(estimate))
            last = factors
            factors = {index: estimate.factors[index] for index in self.components}
        return estimate

    def tried(self, make: Callable[[], ElboEstimate], sweeps: int) -> tuple[float, ElboEstimate]:
        """Make a start and take some ``sweeps`` from it. Return the loss then, and the estimate.

        The loss is infinite if the start has failed.
        """
        try:
            with self.start.plan.ranks.together():
                estimate = make()
                for _ in range(sweeps):
                    estimate = self.fitted(sweep(estimate, self.assignments, measured=False)[0])
                loss = estimate.loss()
        except NumericalError:
            return math.inf, self.start  # the first step says what is wrong
        return loss if math.isfinite(loss) else math.inf, estimate

    def scattered(self) -> ElboEstimate:
        """Return a start from random soft assignments, which is the cheapest kind."""
        changed = {}
        for block_index in self.assignments:
            like = self.start.plan.trace.workspace.zeros(*self.shape(block_index))
            weights = self.shared(block_index, torch.randn_like(like)).softmax(0)
            changed[block_index] = self.assigned(block_index, weights)
        return self.fitted(self.reassigned(self.fitted(self.start.replace(changed))))

    def candidates(self, counts_only: bool) -> Iterator[Callable[[], ElboEstimate]]:
        """Yield a function for each start to try: as many as are affordable, and at least one.

        ``counts_only`` says that the components are all probabilities, which are started by EM.
        """
        plan = self.start.plan
        rows = int(plan.ranks.total(sum(len(piece.weight) for piece in plan.pieces)))
        count = max(1, min(len(_POWERS), _ROWS_FOR_CANDIDATES // rows))
        if plan.method.is_frugal:
            states = sum(self.shape(block_index)[0] for block_index in self.assignments)
            sweeps = _EM_SWEEPS if counts_only else states
            affordable = _FRUGAL_WORK * plan.svi_work / plan.sweep_work
            if sweeps > affordable:
                yield self.scattered
                return
            count = max(1, min(count, int(affordable / (sweeps + _TRIAL_SWEEPS)) - 1))
        for index in range(count):
            yield self.by_em if counts_only else partial(self.seeded, _POWERS[index])
        if count > 1:  # the priors may tell the components apart, and seeds may contradict them
            yield lambda: self.reassigned(self.start)


def _blocks_in(piece: BlockPiece) -> frozenset[int]:
    """Return the blocks that the piece reads apart from its conditions."""
    return piece.body_blocks | piece.exponent_blocks


def _is_assignment(plan: Plan, block_index: int, components: Collection[int]) -> bool:
    """Return whether the block is discrete, is not sampled, and selects among the components."""
    block = plan.blocks[block_index]
    if not block.family.is_discrete or block_index in plan.sampled_blocks:
        return False
    # With fewer units than states, as at a change point, the states are no components.
    if plan.free_size(block_index) < block.latents[0].states:
        return False
    # A prior's weights alone are no components: their terms are the same in every row.
    return any(
        piece.site not in block.names and not _blocks_in(piece).isdisjoint(components)
        for piece in plan.touching[block_index]
        if piece.conditions
    )


def break_symmetry(estimate: ElboEstimate, new: Collection[int], chosen: bool) -> ElboEstimate:
    """Return the estimate with the ``new`` blocks of any mixture at the best of a few starts.

    Locations that the user has ``chosen`` are kept if they tell the components apart.
    """
    plan = estimate.plan
    conditioned = [piece for piece in plan.pieces if piece.conditions]
    selected = frozenset().union(*map(_blocks_in, conditioned))
    components = [
        index
        for index, block in enumerate(plan.blocks)
        if index in new and index in selected and not block.family.is_discrete
    ]
    assignments = [
        index
        for index in range(len(plan.blocks))
        if index in new and _is_assignment(plan, index, components)
    ]
    if not assignments:
        return estimate
    mixture = _Mixture(estimate, assignments, components)
    if chosen and all(map(mixture.is_distinct, assignments)):
        return mixture.reassigned(mixture.start)
    assigned = {name for index in assignments for name in plan.blocks[index].names}
    emissions = (piece for piece in conditioned if piece.site not in assigned)
    emitting = frozenset().union(*map(_blocks_in, emissions)).intersection(components)
    counts_only = all(_holds_counts(estimate.factors[index]) for index in emitting)
    candidates = list(mixture.candidates(counts_only))
    sweeps = _TRIAL_SWEEPS if len(candidates) > 1 else 0
    tried = (mixture.tried(make, sweeps) for make in candidates)
    _, best = min(tried, key=lambda loss_and_estimate: loss_and_estimate[0])
    return best
