"""One guarded step for each block in turn."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.fitting.updates.direction import Direction, finite_messages, mirror_direction
from pyro_cvi.fitting.updates.gradient import gradient_direction
from pyro_cvi.fitting.updates.proximal import is_proximal, proximal_direction
from pyro_cvi.messages.estimate import ElboEstimate, Score

_SMALLEST_RATE = 1e-30
# Where gradients miss jumps or are cut, a sound step can lose on the very draws that suggested it.
_JUMP_SLACK = 0.5


@dataclass(frozen=True)
class Move:
    """What one block's step did."""

    rate: float  # β; zero if no step was accepted
    distance: float  # symmetric KL divergence between the old and the new factor
    next_rate: float

    @property
    def gradient_norm(self) -> float:
        """The length of the natural gradient in the Fisher metric, which has no units."""
        return math.sqrt(self.distance) / self.rate if self.rate else math.inf


def _measured(
    plan: Plan, number: int, old: Factor, new: Factor
) -> tuple[tuple[float, float], bool]:
    """KL(new ‖ old) with the symmetric divergence, and whether the step was a natural one.

    The symmetric divergence is never below its own rounding.
    """
    own = torch.stack([new.divergence(old), old.divergence(new)]).tolist()
    *divergences, naturally = plan.ranks.gathered(*own, new.steps_naturally)
    forward, backward = (plan.share(number) * sum(x) for x in divergences)
    rounding = torch.finfo(old.mean.dtype).eps ** 1.5
    return (forward, abs(forward + backward) + rounding), all(naturally)


def distance(plan: Plan, number: int, old: Any, new: Any) -> float:
    """The symmetric divergence between two factors of a block, or between two joint ones."""
    if type(old) is Categorical:
        return plan.total(number, old.symmetric_divergence(new).item())
    return abs(plan.total(number, (new.divergence(old) + old.divergence(new)).item()))


def _next_rate(
    is_natural: bool, rate: float, gain: float, noise: float, kl: tuple[float, float]
) -> float:
    """The rate that would have been best for the step just taken.

    If the terms were conjugate, the gain would be exactly symmetric KL / β - KL(new ‖ old).
    The shortfall from that measures their curvature relative to the entropy's, whose inverse is
    the best rate (as in Barzilai and Borwein's method).
    """
    forward, distance = kl
    if not is_natural:
        return min(1.0, 1.5 * rate)
    if distance / rate < 10 * noise:
        return rate  # the gain is too small to be measured
    shortfall = distance / rate - gain
    best = forward / shortfall if shortfall > 0 else math.inf
    return min(1.0, max(rate / 2, min(best, (4 if rate > 0.05 else 8) * rate)))


def _score_if_valid(proposal: ElboEstimate, number: int) -> Score:
    try:
        with proposal.plan.ranks.together():
            return proposal.score(number)
    except (ValueError, torch.linalg.LinAlgError):
        # The model rejects a draw from this q, though it accepted those from the current one.
        return Score(math.nan, 0.0, 0.0)


def _direction(estimate: ElboEstimate, number: int, is_fixed: bool) -> Direction:
    if estimate.plan.by_gradient(number):
        return gradient_direction(estimate, number, is_plain=is_fixed)
    return (proximal_direction if is_proximal(estimate, number) else mirror_direction)(
        estimate, number
    )


def _shorter(rate: float) -> Iterator[float]:
    first = rate
    while rate > _SMALLEST_RATE:
        yield rate
        # Far from the optimum an exponential overshoots by orders of magnitude.
        rate /= 2 if rate > first / 8 else 4


def _conjugate_step(
    estimate: ElboEstimate, number: int, first: float, measured: bool
) -> tuple[ElboEstimate, Move]:
    """It cannot lower the ELBO, so it is shortened only to stay in the family's domain."""
    tie, messages = estimate.plan.ties.get(number), finite_messages(estimate, number)
    messages.disposable = True
    scaling = tie and finite_messages(estimate, tie.precision)
    old: Any = estimate.joint(number) if tie else estimate.factors[number]
    for rate in _shorter(first):
        new = old.step(messages, scaling, rate) if tie else old.step(messages, rate)
        if estimate.plan.ranks.any(new is None):
            continue
        after = estimate.replace({number: new[0], tie.precision: new[1]} if tie else {number: new})
        if not measured:
            return after, Move(rate, math.inf, 1.0)
        new = after.joint(number) if tie else new
        return after, Move(rate, distance(estimate.plan, number, old, new), 1.0)
    return estimate, Move(0.0, 0.0, first)


def _guarded_step(
    estimate: ElboEstimate, number: int, first: float, ascends: bool
) -> tuple[ElboEstimate, Move]:
    old, direction = estimate.factors[number], _direction(estimate, number, not ascends)
    before = estimate.score(number) if ascends else Score(-math.inf, 0.0, 0.0)
    jumps = (
        estimate.sampled
        and direction.is_noisy
        and (estimate.sampled.terms.jumps or isinstance(old, Categorical))
    )
    has_cuts = ascends and direction.is_noisy and bool(estimate.plan.trace.cut_sites)
    rounding = before.rounding + (_JUMP_SLACK if jumps or has_cuts else 0.0)
    weight = estimate.plan.blocks[number].weight
    for rate in _shorter(first):
        if estimate.plan.ranks.any((new := direction.at(rate)) is None) or new is None:
            continue
        proposal = estimate.replace({number: new})
        after = _score_if_valid(proposal, number)
        gain = after.value - before.value
        if has_cuts and math.isfinite(gain):
            gain += estimate.gain_beyond_score(proposal, number)
        if math.isfinite(after.value) and gain >= -(rounding + before.error):
            kl, naturally = _measured(estimate.plan, number, old, new)
            noise = rounding + before.error * min(1.0, math.sqrt(kl[1]))
            gain /= 1.0 if isinstance(weight, torch.Tensor) else weight
            is_natural = direction.is_natural and naturally
            share = min(1.0, math.sqrt(kl[1]) / direction.length) if direction.length else rate
            return proposal, Move(share, kl[1], _next_rate(is_natural, rate, gain, noise, kl))
    return estimate, Move(0.0, 0.0, first)


def sweep(
    estimate: ElboEstimate,
    numbers: Iterable[int],
    rates: Mapping[int, float] = {},
    ceiling: float = 1.0,
    fixed: float | None = None,
    measured: bool = True,
    ceilings: Mapping[int, float] = {},
) -> tuple[ElboEstimate, dict[int, Move]]:
    """Step some blocks in turn, from their adaptive rates (at most ``ceiling``) or a ``fixed`` one.

    An adaptive step is shortened until the ELBO does not fall. A fixed one is the user's choice,
    and is shortened only to stay valid and finite. Some blocks may have ``ceilings`` of their own.
    """
    plan, moves = estimate.plan, {}
    for number in numbers:
        if number in plan.tied_precisions:
            continue
        own = ceilings.get(number, ceiling)
        # A rate for plain gradients means nothing to a block that takes natural ones.
        given = fixed if plan.method.update != "gradient" or plan.by_gradient(number) else None
        if plan.is_conjugate(number):
            estimate, moves[number] = _conjugate_step(estimate, number, given or own, measured)
        else:
            most = plan.outside[number].most_rate if number in plan.outside else 1.0
            rate = given or min(own, most, rates.get(number, 1.0))
            estimate, moves[number] = _guarded_step(estimate, number, rate, ascends=not given)
    return estimate, moves
