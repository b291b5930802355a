"""A step without noise, accelerated where it is slow."""

import math
from dataclasses import replace

from pyro_cvi.fitting.stopping import StepOutcome, is_far_from_optimum, is_near_optimum
from pyro_cvi.fitting.updates.anderson import Anderson
from pyro_cvi.fitting.updates.extrapolation import Extrapolation
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.fitting.updates.sweep import Moves, gradient_norm, sweep
from pyro_cvi.messages.estimate import ElboEstimate

_SLOW = 0.6  # the ratio of successive steps from which extrapolation is worth its cost
_SLOWEST = 0.999  # the ratio that is assumed of steps that do not shrink
_COLLAPSED_RATE = 1e-3  # below which a searched step says nothing of where the optimum is


def _contraction(norm: float, last_norm: float) -> float:
    """The ratio of this step's length to the last one's; zero if that is not known."""
    if not 0 < norm < math.inf:
        return 0.0
    return min(norm / last_norm, _SLOWEST) if last_norm else _SLOWEST


def _anderson_step(before: ElboEstimate, state: StepState, tol: float) -> StepOutcome:
    """A sweep, and if the steps shrink slowly, a jump to the optimum in their span."""
    plan = before.plan
    after, moves = sweep(before, range(len(before.factors)), state.rates)
    norm = gradient_norm(moves)
    contraction = _contraction(norm, state.gradient_norm)
    anderson, remaining = state.anderson, norm / (1 - contraction)
    is_slow = contraction > _SLOW and is_far_from_optimum(remaining, tol)
    pays = all(factor.is_worth_extrapolating for factor in after.factors)
    # A conjugate step is cut short only if there is no optimum to jump to.
    if any(
        move.rate < (1 if plan.is_conjugate(index) else _COLLAPSED_RATE)
        for index, move in moves.items()
    ):
        anderson = Anderson()
    elif anderson.histories or (is_slow and pays):
        anderson = anderson.after(before, after, moves)
        swept = after
        after, length = anderson.jump(swept)
        if state.anderson.histories:
            # A jump that gains no more than a step of tol / 10 would is only rounding.
            remaining = length if swept.loss() - after.loss() > tol**2 / 100 else 0.0
    if is_near_optimum(plan, norm, remaining, tol):
        anderson = Anderson()
    return StepOutcome(after, moves, replace(state, anderson=anderson), remaining)


def _sweep_from_ahead(
    before: ElboEstimate, state: StepState
) -> tuple[tuple[ElboEstimate, Moves] | None, Extrapolation]:
    """A sweep from an extrapolated q, if there is one to try and it lowers the loss."""
    ranks, extrapolation = before.plan.ranks, state.extrapolation
    reach = extrapolation.reach_now(before.plan)
    if reach is None:
        return None, extrapolation

    def tried() -> tuple[ElboEstimate, Moves] | None:
        start = before.replace(extrapolation.ahead(reach))
        after, moves = sweep(start, range(len(before.factors)), state.rates)
        return (after, moves) if -math.inf < after.loss() <= before.loss() else None

    swept = ranks.attempt(tried)
    return swept, extrapolation.judged(reach, swept is not None)


def _squarem_step(
    before: ElboEstimate, state: StepState, tol: float, step_size: float | None
) -> StepOutcome:
    """A sweep, which sets out from further ahead if the last ones zig-zagged."""
    plan = before.plan
    jumped, extrapolation = None, state.extrapolation
    if not step_size:
        jumped, extrapolation = _sweep_from_ahead(before, state)
    after, moves = jumped or sweep(before, range(len(plan.blocks)), state.rates, fixed=step_size)
    norm = gradient_norm(moves)
    # Steps that shrink slowly have much further to go than their length suggests.
    contraction = 0.0 if jumped else _contraction(norm, state.gradient_norm)
    remaining = norm * max(1 / (1 - contraction), extrapolation.reach)
    # A conjugate step is cut short only if there is no optimum to jump to.
    if any(move.rate < 1 and plan.is_conjugate(index) for index, move in moves.items()):
        extrapolation = Extrapolation()
    elif is_near_optimum(plan, norm, remaining, tol):
        extrapolation = Extrapolation(reach=extrapolation.reach)
    elif not step_size and (state.extrapolation.iterates or contraction > _SLOW or jumped):
        extrapolation = extrapolation.after(after)
    return StepOutcome(after, moves, replace(state, extrapolation=extrapolation), remaining)


def exact_step(
    before: ElboEstimate, state: StepState, tol: float, step_size: float | None
) -> StepOutcome:
    """One sweep over all blocks. At a given ``step_size`` it is not accelerated."""
    if step_size or before.plan.has_local_optima or before.plan.ties:
        return _squarem_step(before, state, tol, step_size)
    return _anderson_step(before, state, tol)
