"""One guarded mirror-descent step for each block in turn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch

from pyro_cvi.errors import NumericalError
from pyro_cvi.families.factor import Factor
from pyro_cvi.messages.estimate import Estimate, Score
from pyro_cvi.planning.reasons import listed

_SMALLEST_RATE = 1e-30
# Where gradients miss jumps, a sound step can lose on the very draws that suggested it.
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


def divergences(old: Factor, new: Factor) -> tuple[float, float]:
    """KL(new ‖ old) and the symmetric divergence, which is never below its own rounding."""
    forward, backward = torch.stack([new.divergence(old), old.divergence(new)]).tolist()
    return forward, abs(forward + backward) + torch.finfo(old.mean.dtype).eps ** 1.5


def _next_rate(
    old: Factor, rate: float, gain: float, noise: float, kl: tuple[float, float]
) -> float:
    """The rate that would have been best for the step just taken.

    If the terms were conjugate, the gain would be exactly symmetric KL / β - KL(new ‖ old).
    The shortfall from that measures their curvature relative to the entropy's, whose inverse is
    the best rate (as in Barzilai and Borwein's method).
    """
    forward, distance = kl
    if not old.steps_naturally:
        return min(1.0, 1.5 * rate)
    if distance / rate < 10 * noise:
        return rate  # the gain is too small to be measured
    shortfall = distance / rate - gain
    best = forward / shortfall if shortfall > 0 else math.inf
    return min(1.0, max(rate / 2, min(best, 4 * rate)) if rate > 0.05 else 8 * rate)


def _score_if_valid(proposal: Estimate, number: int) -> Score:
    try:
        return proposal.score(number)
    except (ValueError, torch.linalg.LinAlgError):
        # The model rejects a draw from this q, though it accepted those from the current one.
        return Score(math.nan, 0.0, 0.0)


def _step_block(
    estimate: Estimate, number: int, rate: float, guarded: bool
) -> tuple[Estimate, Move]:
    old, messages = estimate.factors[number], estimate.messages(number)
    if not messages.is_finite():
        raise NumericalError(
            f"The gradient for {listed(estimate.plan.blocks[number].names)} is not finite. Look "
            "for NaN in the data, and for sqrt, log or division at zero, even in the branch of a "
            "torch.where that is not taken."
        )
    before = estimate.score(number) if guarded else Score(-math.inf, 0.0, 0.0)
    jumps = estimate.sampled and estimate.sampled.terms.jumps and messages.sampled
    first_rate = rate
    while rate > _SMALLEST_RATE:
        new, gain = old.step(messages, rate), -math.inf
        if new is not None:
            proposal = estimate.replace(number, new)
            after = _score_if_valid(proposal, number)
            gain = after.value - before.value
            rounding = before.rounding + (_JUMP_SLACK if jumps else 0.0)
            if math.isfinite(after.value) and gain >= -(rounding + before.error):
                kl = divergences(old, new)
                noise = rounding + before.error * min(1.0, math.sqrt(kl[1]))
                return proposal, Move(rate, kl[1], _next_rate(old, rate, gain, noise, kl))
        # Far from the optimum an exponential overshoots by orders of magnitude.
        rate /= 2 if rate > first_rate / 8 else 4
    return estimate, Move(0.0, 0.0, first_rate)


def sweep(
    estimate: Estimate, rates: Mapping[int, float], ceiling: float, fixed: float | None
) -> tuple[Estimate, list[Move]]:
    """Step every block, from its adaptive rate (at most ``ceiling``) or from a ``fixed`` one.

    An adaptive step is shortened until the ELBO does not fall. A conjugate step cannot lower
    it, and a fixed one is the user's choice; both are shortened only to stay valid and finite.
    """
    plan, moves = estimate.plan, []
    for number in range(len(plan.blocks)):
        conjugate = plan.is_conjugate(number)
        rate = fixed or min(ceiling, 1.0 if conjugate else rates.get(number, 1.0))
        estimate, move = _step_block(estimate, number, rate, guarded=not (conjugate or fixed))
        moves.append(move)
    return estimate, moves
