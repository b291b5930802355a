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

from pyro_cvi.errors import NumericalError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.supports import SIMPLEX, UNIT
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# Of the distance, in each candidate's choice of seeds. High ones find every cluster, and outliers.
_POWERS = (4, 2, 1, 4, 1)
_ROWS_FOR_CANDIDATES = 2**19  # over all candidates and pieces
_TRIAL_SWEEPS = 10
_FRUGAL_WORK = 15  # of SVI's steps, that seeding may take where a step stands in for SVI's
# From nearly equal components, the directions that the data supports grow first. A wide start
# finds worse optima, and momentum makes up for the slow growth of a narrow one.
_EM_SWEEPS, _EM_SPREAD, _EM_MOMENTUM = 30, 0.1, 0.95


def _holds_counts(factor: Factor) -> bool:
    """Whether the factor is of probabilities, whose natural parameters are counts."""
    return factor.support in (UNIT, SIMPLEX)


def _ahead(now: Any, last: Any) -> Factor:
    if _holds_counts(now):
        return type(now)(now.eta * (now.eta / last.eta) ** _EM_MOMENTUM).at_its_mean()
    return now.at(now.mean.lerp(last.mean, -_EM_MOMENTUM)) if now.is_gaussian else now


class _Mixture:
    def __init__(
        self, estimate: ElboEstimate, assignments: list[int], components: list[int]
    ) -> None:
        self.start, self.assignments, self.components = estimate.redrawn(), assignments, components

    def assigned(self, number: int, weights: Tensor) -> Factor:
        """A stand-in for a discrete factor, through which others see these ``(K, U)`` weights."""
        factor = copy.copy(self.start.factors[number])
        pairs = self.start.plan.blocks[number].size - weights.numel()
        factor.mean = (
            functional.pad(weights.reshape(-1), (0, pairs)) if pairs else weights.reshape(-1)
        )
        return factor

    def shape(self, number: int) -> tuple[int, int]:
        block = self.start.plan.blocks[number]
        return block.latents[0].states, block.free_size

    def ranks_of(self, number: int) -> Ranks:
        """Those over which the block's rows are spread."""
        return self.start.plan.ranks if self.start.plan.blocks[number].is_sharded else ALONE

    def shared(self, number: int, noise: Tensor) -> Tensor:
        plan = self.start.plan
        return noise if plan.blocks[number].is_sharded else plan.ranks.first(noise)

    def spread(self, number: int, factor: Dirichlet) -> Dirichlet:
        noise = self.shared(number, torch.randn_like(factor.eta))
        return type(factor)(factor.eta * (_EM_SPREAD * noise).exp())

    def fitted(self, estimate: ElboEstimate) -> ElboEstimate:
        return sweep(estimate, self.components, measured=False)[0]

    def reassigned(self, estimate: ElboEstimate) -> ElboEstimate:
        restored = estimate.replace(
            {number: self.start.factors[number] for number in self.assignments}
        )
        return sweep(restored, self.assignments, measured=False)[0]

    def fits(self, estimate: ElboEstimate, number: int) -> Tensor:
        states, units = self.shape(number)
        return estimate.messages(number).linear[: states * units].reshape(states, units)

    def seeded(self, power: int) -> ElboEstimate:
        """As k-means++ does, found each component on a row that the others explain badly."""
        estimate = self.start
        for number in self.assignments:
            states, units = self.shape(number)
            before, weights = estimate, self.start.plan.trace.workspace.zeros(states, units)
            chances, ranks = torch.ones_like(weights[0]), self.ranks_of(number)
            for state in range(states):
                waits = self.shared(number, torch.empty_like(chances).exponential_())
                key, row = (chances / waits).max(0)
                (keys,) = ranks.gathered(float(key))
                if ranks.own == max(range(ranks.count), key=keys.__getitem__):
                    weights[state, row] = self.start.plan.free_size(number) / states
                estimate = self.fitted(before.replace({number: self.assigned(number, weights)}))
                best = self.fits(estimate, number)[: state + 1].amax(0)
                deficit = ranks.max(float(best.max())) - best
                deficit = deficit / ranks.max(float(deficit.max()))
                chances = deficit.nan_to_num(1.0) ** power + 1e-12
        return self.fitted(self.reassigned(estimate))

    def by_em(self) -> ElboEstimate:
        """From random components, with log E[θ] for E[log θ].

        E[log θ] punishes small counts so hard that the first assignments would stick for good.
        """
        estimate = self.fitted(self.start)
        own: dict[int, Any] = {number: estimate.factors[number] for number in self.components}
        last = own = {n: self.spread(n, x) if _holds_counts(x) else x for n, x in own.items()}
        for _ in range(_EM_SWEEPS):
            estimate = estimate.replace({n: _ahead(x, last[n]) for n, x in own.items()})
            estimate = self.fitted(self.reassigned(estimate))
            last, own = own, {number: estimate.factors[number] for number in self.components}
        return estimate

    def tried(self, make: Callable[[], ElboEstimate], sweeps: int) -> tuple[float, ElboEstimate]:
        """A start, after enough steps to judge it by its loss."""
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
        """From soft assignments at random, which takes a single sweep."""
        changed = {}
        for block_index in self.assignments:
            like = self.start.plan.trace.workspace.zeros(*self.shape(block_index))
            weights = self.shared(block_index, torch.randn_like(like)).softmax(0)
            changed[block_index] = self.assigned(block_index, weights)
        return self.fitted(self.reassigned(self.fitted(self.start.replace(changed))))

    def candidates(self, counts_only: bool) -> Iterator[Callable[[], ElboEstimate]]:
        """The starts to try: as many as the rows and the budget allow, and at least one."""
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


def break_symmetry(estimate: ElboEstimate, new: Collection[int], chosen: bool) -> ElboEstimate:
    """Start the ``new`` blocks of any mixture. Locations that the user has ``chosen`` are kept
    if they tell the components apart."""
    plan = estimate.plan
    conditioned = [bound for bound in plan.pieces if bound.conditions]
    selected = frozenset().union(
        *(bound.body_blocks | bound.exponent_blocks for bound in conditioned)
    )
    components = [
        n
        for n, block in enumerate(plan.blocks)
        if n in new and n in selected and not block.family.is_discrete
    ]
    assignments = [
        number
        for number, block in enumerate(plan.blocks)
        if number in new and block.family.is_discrete and number not in plan.sampled_blocks
        # With fewer units than states, as at a change point, the states are no components.
        if plan.free_size(number) >= block.latents[0].states
        # A prior's weights alone are no components: their terms are the same in every row.
        if any(
            bound.site not in block.names
            and (bound.body_blocks | bound.exponent_blocks) & set(components)
            for bound in plan.touching[number]
            if bound.conditions
        )
    ]
    if not assignments:
        return estimate
    mixture = _Mixture(estimate, assignments, components)
    if chosen and all(
        plan.ranks.any(bool(differences.std(-1, correction=0).amin() > 1e-6))
        for differences in (mixture.fits(mixture.start, n).diff(dim=0) for n in assignments)
    ):
        return mixture.reassigned(mixture.start)
    assigned = {name for number in assignments for name in plan.blocks[number].names}
    emitting = (x.body_blocks | x.exponent_blocks for x in conditioned if x.site not in assigned)
    own = frozenset().union(*emitting).intersection(components)
    counts_only = all(_holds_counts(estimate.factors[number]) for number in own)
    candidates = list(mixture.candidates(counts_only))
    tried = (
        mixture.tried(make, _TRIAL_SWEEPS if len(candidates) > 1 else 0) for make in candidates
    )
    return min(tried, key=lambda pair: pair[0])[1]
