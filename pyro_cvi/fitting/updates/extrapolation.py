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

from pyro_cvi.compiler.planning.blocks import CATEGORICAL
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.mirror import distance
from pyro_cvi.messages.estimate import ElboEstimate

Iterate = Mapping[int, Factor]

_LEAST_REACH = 3.0  # a smaller a means that plain steps are converging quickly
_FIRST_LIMIT = 4.0


def squared_length(plan: Plan, first: Iterate, second: Iterate | Sequence[Factor]) -> float:
    return sum(distance(plan, number, first[number], second[number]) for number in first)


def combined(
    like: Factor, points: Sequence[Mapping[str, Tensor]], weights: Sequence[float]
) -> Factor:
    """A weighted sum of factors' unconstrained fields. The weights add up to one."""
    last = points[-1]
    fields = dict(last)
    for point, weight in zip(points[:-1], weights, strict=False):
        for name, field in point.items() if weight else ():
            varies = field.is_floating_point() and name not in like.fixed_fields
            if varies and name in last and field.shape == last[name].shape:
                fields[name] = torch.add(fields[name], field - last[name], alpha=weight)
    return like.with_fields(fields)


@dataclass(frozen=True)
class Extrapolation:
    iterates: tuple[Iterate, ...] = ()
    limit: float = _FIRST_LIMIT  # on a
    reach: float = 1.0  # the last a: about how many times its last step q has yet to go

    def after(self, estimate: ElboEstimate) -> "Extrapolation":
        """With one more iterate."""
        pairs = enumerate(zip(estimate.plan.blocks, estimate.factors, strict=True))
        iterate = {
            number: factor for number, (block, factor) in pairs if block.family != CATEGORICAL
        }
        return replace(self, iterates=(*self.iterates[-2:], iterate))

    def propose(self, plan: Plan) -> tuple[Iterate, float] | None:
        """Where to jump, and the a that takes q there."""
        if len(self.iterates) < 3:
            return None
        start, middle, end = self.iterates
        first, second = squared_length(plan, start, middle), squared_length(plan, middle, end)
        bend = 2 * first + 2 * second - squared_length(plan, start, end)
        reach = min(math.sqrt(first / bend) if bend > 0 else math.inf, self.limit)
        if not first > 0 or reach < _LEAST_REACH:
            return None
        weights = (1 - reach) ** 2, 2 * reach * (1 - reach), reach**2
        return {
            n: combined(last, [each[n].to_fields() for each in self.iterates], weights)
            for n, last in end.items()
        }, reach

    def judged(self, reach: float, succeeded: bool) -> "Extrapolation":
        if not succeeded:
            return Extrapolation((), max(_FIRST_LIMIT, reach / 4), self.reach)
        return Extrapolation((), self.limit * (4 if reach == self.limit else 1), reach)
