"""One whole step, with or without noise, and whether q has converged after it."""

import contextlib
import itertools
import math
from dataclasses import replace

import torch

from pyro_cvi.errors import NumericalError
from pyro_cvi.fitting.updates.exact import exact_step
from pyro_cvi.fitting.updates.faults import has_bad_data, loss_not_finite
from pyro_cvi.fitting.updates.noisy import noisy_step
from pyro_cvi.fitting.updates.proximal import is_proximal, optimality_residual
from pyro_cvi.fitting.updates.recovery import narrower, other_starts, without_impossible_states
from pyro_cvi.fitting.updates.schedule import NoiseSchedule
from pyro_cvi.fitting.updates.state import Settings, StepState, checked_rate
from pyro_cvi.messages.bounds import is_centre_inside
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.missing import is_from_validation

Stepped = tuple[float, ElboEstimate, StepState]

_MAX_DRAW_ATTEMPTS = 3
_FEWER = 4  # times as many draws, at each further try for a reported loss
_RATES_AT_A_BOUND = (1 / 2, 1 / 8, 1 / 32, 1 / 256)
_MEASURABLE = 1e-6  # the rate below which a step's length is lost in rounding


def finite_loss(
    estimate: ElboEstimate, pairs: int, differentiate: bool = False
) -> tuple[ElboEstimate, float]:
    """The estimate on new noise, and its loss. One unlucky draw does not end a fit."""
    for _ in range(_MAX_DRAW_ATTEMPTS if estimate.is_noisy else 1):
        estimate = estimate.redrawn(pairs)
        if differentiate:
            estimate.prepare_messages()
        if math.isfinite(loss := estimate.loss()):
            return estimate, loss
    raise loss_not_finite(estimate)


def reported_loss(estimate: ElboEstimate, pairs: int) -> tuple[ElboEstimate, float]:
    """As ``finite_loss``, but on fewer draws if so many always include a wild one."""
    while estimate.sampled and pairs >= _FEWER * estimate.plan.ranks.max(
        estimate.sampled.least_pairs
    ):
        with contextlib.suppress(NumericalError):
            return finite_loss(estimate, pairs)
        pairs //= _FEWER
    return finite_loss(estimate, pairs)


def advance(
    estimate: ElboEstimate, control: StepState, settings: Settings, minibatch: bool
) -> Stepped:
    """The loss before one step, and the estimate and the control after it.

    If the model overflows or is invalid under this q, the step sets out from a narrower one, and a
    first step perhaps from elsewhere.
    """
    try:
        with estimate.plan.ranks.together():
            return _step_inside_bounds(estimate, control, settings, minibatch)
    except (ValueError, torch.linalg.LinAlgError) as error:
        if not _may_be_fault_of_q(estimate, error):
            raise
        starts = itertools.chain(
            narrower(estimate), () if control.steps else other_starts(estimate)
        )
        for start in starts:
            with contextlib.suppress(ValueError, torch.linalg.LinAlgError):
                with estimate.plan.ranks.together():
                    fresh = control.forgetting_iterates()
                    loss, after, later = _step_inside_bounds(start, fresh, settings, minibatch)
                # A q that must be narrowed at every step is getting nowhere.
                return loss, after, replace(later, converged=False, stalls=control.stalls + 1)
        raise


def _may_be_fault_of_q(estimate: ElboEstimate, error: Exception) -> bool:
    ranks = estimate.plan.ranks
    is_numerical = isinstance(error, (NumericalError, torch.linalg.LinAlgError))
    is_invalid = isinstance(error, ValueError) and is_from_validation(error)
    return ranks.any(is_numerical or is_invalid) and not ranks.any(has_bad_data(estimate))


def _step_inside_bounds(
    estimate: ElboEstimate, control: StepState, settings: Settings, minibatch: bool
) -> Stepped:
    """A density may be finite beyond its support, so the loss alone does not keep q inside."""
    loss, after, later = _step(estimate, control, settings, minibatch)
    if is_centre_inside(after) or not is_centre_inside(estimate):
        return loss, after, later
    for rate in _RATES_AT_A_BOUND:
        _, after, later = _step(estimate, control, replace(settings, step_size=rate), minibatch)
        if is_centre_inside(after):
            return loss, after, replace(later, converged=False)
    stalled = replace(control, steps=control.steps + 1, stalls=control.stalls + 1, converged=False)
    return loss, estimate, stalled


def _step(
    estimate: ElboEstimate, control: StepState, settings: Settings, minibatch: bool
) -> Stepped:
    step_size = settings.step_size
    if callable(step_size):
        step_size = checked_rate(step_size(control.steps), f"step_size({control.steps})")
    before, loss = finite_loss(estimate, control.pairs(estimate, settings)[0], differentiate=True)
    if (possible := without_impossible_states(before, loss)) is not before:
        before, loss = possible, possible.loss()
    noisy = before.is_noisy or minibatch
    control = control.forgetting_iterates() if noisy else replace(control, schedule=NoiseSchedule())
    if noisy:
        after, moves, control = noisy_step(before, control, settings, step_size, minibatch)
    else:
        after, moves, control = exact_step(before, control, settings, step_size)
    norm = math.hypot(*(move.gradient_norm for move in moves.values()))
    stalls = 0 if all(move.rate for move in moves.values()) else control.stalls + 1
    is_measured = noisy or step_size or all(x.rate > _MEASURABLE for x in moves.values())
    rates = {number: move.next_rate for number, move in moves.items()}
    converged = control.converged and not stalls and bool(is_measured)
    # The proximal test has the predictors' units, so quadrature may be too coarse to ever pass it.
    is_at_floor = control.gradient_norm <= norm < settings.tol / 10
    if converged and not noisy and settings.method.update == "proximal" and not is_at_floor:
        tested = (number for number in moves if is_proximal(after, number))
        residual = sum(optimality_residual(after, number) for number in tested)
        converged = after.plan.ranks.total(residual) <= settings.tol
    control = replace(control, steps=control.steps + 1, rates=rates, stalls=stalls)
    return loss, after, replace(control, gradient_norm=norm or math.ulp(0.0), converged=converged)
