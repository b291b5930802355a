"""One whole step of q, with or without noise, and what to do if it overflows or breaks a bound."""

import contextlib
import itertools
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from pyro_cvi.errors import NumericalError
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.updates.exact import exact_step
from pyro_cvi.fitting.updates.faults import has_bad_data, loss_not_finite
from pyro_cvi.fitting.updates.interweaving import traded
from pyro_cvi.fitting.updates.noisy import noisy_step
from pyro_cvi.fitting.updates.products.step import product_step
from pyro_cvi.fitting.updates.recovery import narrower, other_starts, without_impossible_states
from pyro_cvi.fitting.updates.schedule import NoiseSchedule
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState, checked_rate
from pyro_cvi.messages.bounds import is_centre_inside
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.missing import is_from_validation
from pyro_cvi.utils import work

_MAX_DRAW_ATTEMPTS = 3  # so that one unlucky draw does not end a fit
_CALLS_PER_STEP = 50  # beside those of the terms and the factors, as ``work`` counts them
_FEWER = 4  # times as many draws, at each further try for a reported loss
_SHARP_SD = 1e-6  # of a point's metric, for a reported loss
_RATES_AT_A_BOUND = (1 / 2, 1 / 8, 1 / 32, 1 / 256)  # tried in turn, until q stays inside


class Stepped(NamedTuple):
    loss: float  # before the step
    estimate: ElboEstimate  # after it
    state: StepState


def _finite_loss(
    estimate: ElboEstimate, pairs: int, differentiate: bool = False
) -> tuple[ElboEstimate, float]:
    """The estimate on new noise, and its loss. Raises if no noise gives a finite one."""
    for _ in range(_MAX_DRAW_ATTEMPTS if estimate.is_noisy else 1):
        is_costly = estimate.plan.has_products and not differentiate
        estimate = estimate.over_pairs(pairs) if is_costly else estimate.redrawn(pairs)
        if differentiate:
            estimate.prepare_messages()
        if math.isfinite(estimate.loss()):
            return estimate, estimate.loss()
    raise loss_not_finite(estimate)


def reported_loss(estimate: ElboEstimate, pairs: int) -> tuple[ElboEstimate, float]:
    """The estimate on new noise, and its loss: on fewer draws if so many include a wild one."""
    if estimate.sampled:
        least = estimate.plan.ranks.max(estimate.sampled.least_pairs)
        while pairs >= _FEWER * least:
            with contextlib.suppress(NumericalError):
                return _finite_loss(estimate, pairs)
            pairs //= _FEWER
    return _finite_loss(estimate, pairs)


def with_sharp_points(estimate: ElboEstimate) -> ElboEstimate:
    """Return the estimate with its points narrowed much further, if a term may jump.

    A point is a narrow Gaussian, whose loss beside a jump would blend the values of both sides.
    """
    plan = estimate.plan
    points: dict[int, Any] = {
        index: factor
        for index, factor in enumerate(estimate.factors)
        if factor.is_point and factor.has_scale_matrix
    }
    densities = (term.density for term in plan.trace.terms if isinstance(term.density, Node))
    nodes = ancestors(densities) if points else []
    may_jump = any(node.jumps and not node.latents <= plan.trace.discrete for node in nodes)
    if not (points and plan.ranks.any(may_jump)):
        return estimate
    return estimate.replace({index: x.no_wider_than(_SHARP_SD) for index, x in points.items()})


def advance(
    estimate: ElboEstimate, state: StepState, settings: Settings, context: StepContext
) -> Stepped:
    """Take one step of q.

    If the model overflows or is invalid under this q, the step sets out from a narrower one, and a
    first step perhaps from elsewhere.
    """
    ranks = estimate.plan.ranks
    try:
        with ranks.together():
            return _step_inside_bounds(estimate, state, settings, context)
    except (ValueError, torch.linalg.LinAlgError) as error:
        if not _may_be_fault_of_q(estimate, error):
            raise
        starts = narrower(estimate)
        if not state.steps:
            starts = itertools.chain(starts, other_starts(estimate))
        fresh = state.forgetting_iterates()
        for start in starts:
            stepped = ranks.attempt(partial(_step_inside_bounds, start, fresh, settings, context))
            if stepped is not None:
                # A q that must be narrowed at every step is getting nowhere.
                return stepped._replace(state=stopping.held_back(stepped.state, state.stalls + 1))
        raise


def _may_be_fault_of_q(estimate: ElboEstimate, error: Exception) -> bool:
    """Whether another q might avoid the error, which it cannot if the data is bad."""
    ranks = estimate.plan.ranks
    is_numerical = isinstance(error, (NumericalError, torch.linalg.LinAlgError))
    is_invalid = isinstance(error, ValueError) and is_from_validation(error)
    return ranks.any(is_numerical or is_invalid) and not ranks.any(has_bad_data(estimate))


def _step_inside_bounds(
    estimate: ElboEstimate, state: StepState, settings: Settings, context: StepContext
) -> Stepped:
    """A step that is shortened until q's centre is within the supports that the latents move.

    A density may be finite beyond its support, so the loss alone does not keep q inside.
    """
    stepped = _step(estimate, state, settings, context)
    if is_centre_inside(stepped.estimate) or not is_centre_inside(estimate):
        return stepped
    for rate in _RATES_AT_A_BOUND:
        _, after, later = _step(estimate, state, replace(settings, step_size=rate), context)
        if is_centre_inside(after):
            return Stepped(stepped.loss, after, stopping.held_back(later))
    unmoved = stopping.held_back(replace(state, steps=state.steps + 1), state.stalls + 1)
    return Stepped(stepped.loss, estimate, unmoved)


def _step(
    estimate: ElboEstimate, state: StepState, settings: Settings, context: StepContext
) -> Stepped:
    """Draw the noise, sweep the blocks by the exact or the noisy rule, and judge the outcome."""
    work.add(_CALLS_PER_STEP)
    step_size = settings.step_size
    if callable(step_size):
        step_size = checked_rate(step_size(state.steps), f"step_size({state.steps})")
    pairs, _ = state.pairs(estimate, settings)
    if estimate.plan.steps_by_rows and not step_size:
        loss, outcome = product_step(estimate, state, settings, context, pairs)
        return _judged(loss, outcome, state, settings, context)
    drawn, loss = _finite_loss(estimate, pairs, differentiate=True)
    before = without_impossible_states(drawn, loss)
    if before.is_noisy or context.is_minibatch:
        state = state.forgetting_iterates()
        outcome = noisy_step(before, state, settings, step_size, context)
    else:
        state = replace(state, schedule=NoiseSchedule())
        outcome = exact_step(before, state, settings.tol, step_size)
    if not (step_size or context.is_minibatch):
        outcome = outcome._replace(estimate=traded(before, outcome.estimate, outcome.moves))
    return _judged(before.loss(), outcome, state, settings, context)


def _judged(
    loss: float,
    outcome: stopping.StepOutcome,
    state: StepState,
    settings: Settings,
    context: StepContext,
) -> Stepped:
    """The step that led from ``state`` to the outcome, with the verdict on it."""
    judged = stopping.after_sweep(outcome, state.gradient_norm, settings, context)
    rates = {block_index: move.next_rate for block_index, move in outcome.moves.items()}
    later = replace(judged, steps=state.steps + 1, rates=rates)
    return Stepped(loss, outcome.estimate, later)
