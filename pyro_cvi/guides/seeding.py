"""Start the components of a mixture apart, since from equal ones they would never separate.

Nothing here knows what the data is. Distance is measured by the model itself, as how badly the
components so far explain a row.
"""

import copy
import math
from collections.abc import Callable, Collection, Iterator

import torch
from torch import Tensor

from pyro_cvi.errors import NumericalError
from pyro_cvi.families.dirichlet import Dirichlet
from pyro_cvi.families.factor import Factor
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.blocks import CATEGORICAL
from pyro_cvi.updates.mirror import sweep

_MAX_CANDIDATES = 5
_ROWS_FOR_CANDIDATES = 2**19  # over all candidates and pieces
_TRIAL_SWEEPS = 10
_EM_SWEEPS = 60


class _Mixture:
    def __init__(self, estimate: Estimate, assignments: list[int], components: list[int]) -> None:
        self.start, self.assignments, self.components = estimate.redrawn(), assignments, components

    def assigned(self, number: int, weights: Tensor) -> Factor:
        """A stand-in for a discrete factor, through which others see these ``(U, K)`` weights."""
        factor = copy.copy(self.start.factors[number])
        factor.mean = self.start.plan.trace.workspace.zeros(self.start.plan.blocks[number].size)
        factor.mean[: weights.numel()] = weights.reshape(-1)
        return factor

    def shape(self, number: int) -> tuple[int, int]:
        block = self.start.plan.blocks[number]
        return block.free_size, block.latents[0].states

    def fitted(self, estimate: Estimate) -> Estimate:
        return sweep(estimate, self.components, measured=False)[0]

    def reassigned(self, estimate: Estimate) -> Estimate:
        restored = estimate.replace(
            {number: self.start.factors[number] for number in self.assignments}
        )
        return sweep(restored, self.assignments, measured=False)[0]

    def fits(self, estimate: Estimate, number: int) -> Tensor:
        units, states = self.shape(number)
        return estimate.messages(number).linear[: units * states].reshape(units, states)

    def seeded(self, power: int) -> Estimate:
        """As k-means++ does, found each component on a row that the others explain badly."""
        estimate = self.start
        for number in self.assignments:
            units, states = self.shape(number)
            before, weights = estimate, self.start.plan.trace.workspace.zeros(units, states)
            chances = torch.ones_like(weights[:, 0])
            for state in range(states):
                weights[torch.multinomial(chances, 1), state] = units / states
                estimate = self.fitted(before.replace({number: self.assigned(number, weights)}))
                best = self.fits(estimate, number)[:, : state + 1].amax(-1)
                deficit = best.max() - best
                chances = (deficit / deficit.max()).nan_to_num(1.0) ** power + 1e-12
        return self.reassigned(estimate)

    def by_em(self) -> Estimate:
        """From random assignments, with log E[θ] for E[log θ].

        E[log θ] punishes small counts so hard that the first assignments would stick for good.
        """
        space = self.start.plan.trace.workspace
        draws = {n: space.zeros(*self.shape(n)).exponential_() for n in self.assignments}
        estimate = self.start.replace(
            {n: self.assigned(n, x.div_(x.sum(-1, True))) for n, x in draws.items()}
        )
        del draws
        for _ in range(_EM_SWEEPS):
            factors = (estimate := self.fitted(estimate)).factors
            own = {
                n: factor for n in self.components if isinstance(factor := factors[n], Dirichlet)
            }
            estimate = estimate.replace(
                {number: factor.at_its_mean() for number, factor in own.items()}
            )
            estimate = self.reassigned(estimate).replace(own)
        return estimate

    def tried(self, make: Callable[[], Estimate]) -> tuple[float, Estimate]:
        """A start, after enough steps to judge it by its loss."""
        try:
            estimate = make()
            for _ in range(_TRIAL_SWEEPS):
                estimate = sweep(self.fitted(estimate), self.assignments, measured=False)[0]
            loss = estimate.loss()
        except NumericalError:
            return math.inf, self.start  # the first step says what is wrong
        return loss if math.isfinite(loss) else math.inf, estimate

    def candidates(self, counts_only: bool) -> Iterator[Callable[[], Estimate]]:
        rows = sum(len(bound.weight) for bound in self.start.plan.pieces)
        count = max(1, min(_MAX_CANDIDATES, _ROWS_FOR_CANDIDATES // rows))
        for index in range(count):
            yield self.by_em if counts_only else lambda power=2 - index % 2: self.seeded(power)  # type: ignore[misc]
        if count > 1:  # the priors may tell the components apart, and seeds may contradict them
            yield lambda: self.reassigned(self.start)


def break_symmetry(estimate: Estimate, new: Collection[int], chosen: bool) -> Estimate:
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
        if n in new and n in selected and block.family != CATEGORICAL
    ]
    assignments = [
        number
        for number, block in enumerate(plan.blocks)
        if number in new and block.family == CATEGORICAL and number not in plan.sampled_blocks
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
        mixture.fits(mixture.start, n).diff(dim=-1).std(0, correction=0).amin() > 1e-6
        for n in assignments
    ):
        return mixture.reassigned(mixture.start)
    counts_only = all(isinstance(estimate.factors[number], Dirichlet) for number in components)
    return min(map(mixture.tried, mixture.candidates(counts_only)), key=lambda pair: pair[0])[1]
