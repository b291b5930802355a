"""A step without noise, accelerated where it is slow, and whether q has converged after it."""

import math
from dataclasses import replace

import torch

from pyro_cvi.compiler.planning.blocks import CATEGORICAL
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.errors import NumericalError
from pyro_cvi.fitting.updates.anderson import Anderson
from pyro_cvi.fitting.updates.extrapolation import Extrapolation
from pyro_cvi.fitting.updates.mirror import Move, sweep
from pyro_cvi.fitting.updates.state import Settings, StepState
from pyro_cvi.messages.estimate import ElboEstimate

_SLOW = 0.6  # the ratio of successive steps from which extrapolation is worth its cost
_MANY_COORDINATES = 1000


def _jump(
    before: ElboEstimate, control: StepState
) -> tuple[tuple[ElboEstimate, dict[int, Move]] | None, Extrapolation]:
    """A step from an extrapolated q, if there is one to try and it lowers the loss."""
    try:
        with before.plan.ranks.together():
            proposal = control.extrapolation.propose(before.plan)
    except torch.linalg.LinAlgError:
        return None, control.extrapolation.judged(control.extrapolation.limit, False)
    if proposal is None:
        return None, control.extrapolation
    try:
        with before.plan.ranks.together():
            stepped = sweep(before.replace(proposal[0]), range(len(before.factors)), control.rates)
            succeeded = -math.inf < stepped[0].loss() <= before.loss()
    except (NumericalError, torch.linalg.LinAlgError):
        return None, control.extrapolation.judged(proposal[1], False)
    return stepped if succeeded else None, control.extrapolation.judged(proposal[1], succeeded)


def _accelerated_step(
    before: ElboEstimate, control: StepState, settings: Settings
) -> tuple[ElboEstimate, dict[int, Move], StepState]:
    after, moves = sweep(before, range(len(before.factors)), control.rates)
    norm = math.hypot(*(move.gradient_norm for move in moves.values()))
    contraction = min(norm / control.gradient_norm, 0.999) if 0 < norm < math.inf else 0.0
    anderson, remaining = control.anderson, norm / (1 - contraction)
    pays = all(factor.is_worth_extrapolating for factor in after.factors)
    # A conjugate step is cut short only if there is no optimum to jump to.
    if any(x.rate < (1 if before.plan.is_conjugate(n) else 1e-3) for n, x in moves.items()):
        anderson = Anderson()
    elif anderson.histories or (contraction > _SLOW and remaining > 10 * settings.tol and pays):
        anderson, stepped = anderson.after(before, after, moves), after
        after, length = anderson.jump(stepped)
        if control.anderson.histories:
            remaining = length if stepped.loss() - after.loss() > settings.tol**2 / 100 else 0.0
    converged = max(norm, remaining / 10) < settings.tol
    anderson = Anderson() if converged else anderson
    return after, moves, replace(control, anderson=anderson, converged=converged)


def _extrapolated_step(
    before: ElboEstimate, control: StepState, settings: Settings, step_size: float | None
) -> tuple[ElboEstimate, dict[int, Move], StepState]:
    stepped, extrapolation = (None, control.extrapolation) if step_size else _jump(before, control)
    after, moves = stepped or sweep(
        before, range(len(before.factors)), control.rates, 1.0, step_size
    )
    norm = math.hypot(*(move.gradient_norm for move in moves.values()))
    # Steps that shrink slowly have much further to go than their length suggests.
    contraction = (
        min(norm / control.gradient_norm, 0.999) if 0 < norm < math.inf and not stepped else 0.0
    )
    remaining = max(1 / (1 - contraction), extrapolation.reach)
    converged = norm * max(1.0, remaining / 10) < settings.tol or norm < _creep(
        before.plan, settings.tol
    )
    # A conjugate step is cut short only if there is no optimum to jump to.
    if any(move.rate < 1 and before.plan.is_conjugate(number) for number, move in moves.items()):
        extrapolation = Extrapolation()
    elif converged:
        extrapolation = Extrapolation(reach=extrapolation.reach)
    elif not step_size and (control.extrapolation.iterates or contraction > _SLOW or stepped):
        extrapolation = extrapolation.after(after)
    return after, moves, replace(control, extrapolation=extrapolation, converged=converged)


def _has_local_optima(plan: Plan) -> bool:
    """Whether the model is a mixture or a factorization."""
    return any(each.conditions or each.product for each in plan.pieces)


def _creep(plan: Plan, tol: float) -> float:
    """The step length at which a large mixture or factorization is left to stand.

    Among very many coordinates some always creep on. So the bound grows with their number, until
    it allows each a squared step of ``tol``, which is what noise is allowed.
    """
    sizes = [(block.family, plan.free_size(number)) for number, block in enumerate(plan.blocks)]
    continuous = sum(size for family, size in sizes if family != CATEGORICAL)
    if continuous < _MANY_COORDINATES or not _has_local_optima(plan):
        return 0.0
    every = sum(size for _, size in sizes)
    return min(tol * (continuous / _MANY_COORDINATES) ** 2, math.sqrt(tol * every))


def exact_step(
    before: ElboEstimate, control: StepState, settings: Settings, step_size: float | None
) -> tuple[ElboEstimate, dict[int, Move], StepState]:
    if step_size or _has_local_optima(before.plan) or before.plan.ties:
        return _extrapolated_step(before, control, settings, step_size)
    return _accelerated_step(before, control, settings)
