"""Jump ahead along a slow zig-zag between blocks, by SQUAREM (Varadhan and Roland 2008).

From three successive iterates, with r = x₁ - x₀ and v = x₂ - 2 x₁ + x₀, it goes to
x₀ + 2 a r + a² v for a = ‖r‖ / ‖v‖. Lengths are in the Fisher metric, and x is the factors'
unconstrained fields. Discrete blocks are left out, since the next step derives them anew.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.sweep import distance
from pyro_cvi.messages.estimate import ElboEstimate

Iterate = Mapping[int, Factor]  # by block

_LEAST_REACH = 3.0  # a smaller a means that plain steps are converging quickly
# The limit on a starts at this, and is multiplied or divided by it as jumps succeed or fail.
_LIMIT_STEP = 4.0


def squared_length(plan: Plan, first: Iterate, second: Iterate | Sequence[Factor]) -> float:
    """The squared distance in the Fisher metric between two q, over the blocks of the first."""
    return sum(distance(plan, index, first[index], second[index]) for index in first)


def combined(
    like: Factor, points: Sequence[Mapping[str, Tensor]], weights: Sequence[float]
) -> Factor:
    """A weighted sum of factors' unconstrained fields. The weights add up to one."""
    last = points[-1]
    fields = dict(last)
    for point, weight in zip(points[:-1], weights, strict=False):
        if not weight:
            continue
        for name, field in point.items():
            varies = field.is_floating_point() and name not in like.fixed_fields
            if varies and name in last and field.shape == last[name].shape:
                fields[name] = torch.add(fields[name], field - last[name], alpha=weight)
    return like.with_fields(fields)


@dataclass(frozen=True)
class Extrapolation:
    """What SQUAREM remembers. Checkpoints hold its fields by name."""

    iterates: tuple[Iterate, ...] = ()  # the last three at most
    limit: float = _LIMIT_STEP  # on a
    reach: float = 1.0  # the last a: about how many times its last step q has yet to go

    def after(self, estimate: ElboEstimate) -> "Extrapolation":
        """With the estimate's q as one more iterate."""
        iterate = {
            index: factor for index, factor in enumerate(estimate.factors) if not factor.is_discrete
        }
        return replace(self, iterates=(*self.iterates[-2:], iterate))

    def reach_now(self, plan: Plan) -> float | None:
        """The a for a jump from the last three iterates, or None if no jump is worth a try."""
        if len(self.iterates) < 3:
            return None
        start, middle, end = self.iterates
        first, second = squared_length(plan, start, middle), squared_length(plan, middle, end)
        bend = 2 * first + 2 * second - squared_length(plan, start, end)
        reach = min(math.sqrt(first / bend) if bend > 0 else math.inf, self.limit)
        return reach if first > 0 and reach >= _LEAST_REACH else None

    def ahead(self, reach: float) -> Iterate:
        """The q to which a jump with this a leads."""
        weights = (1 - reach) ** 2, 2 * reach * (1 - reach), reach**2
        return {
            index: combined(
                last, [iterate[index].to_fields() for iterate in self.iterates], weights
            )
            for index, last in self.iterates[-1].items()
        }

    def judged(self, reach: float, succeeded: bool) -> "Extrapolation":
        """The state after a jump, with no iterates and a limit that follows its success."""
        if not succeeded:
            return Extrapolation((), max(_LIMIT_STEP, reach / _LIMIT_STEP), self.reach)
        return Extrapolation((), self.limit * (_LIMIT_STEP if reach == self.limit else 1), reach)
