"""When ``fit`` stops. No other module decides that q has converged.

Lengths are in the Fisher metric, so they have no units: 1e-3 is a thousandth of a standard
deviation, over all coordinates together.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Plan
from pyro_cvi.fitting.updates.rule import rule_for
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.fitting.updates.sweep import Moves, gradient_norm
from pyro_cvi.messages.estimate import ElboEstimate

MAX_STEPS, MAX_MINIBATCH_STEPS = 1000, 20_000  # unless the user gives max_steps
_MAX_STALLS = 5  # steps in a row in which some block could not move
# The whole distance to the optimum may be this many times ``tol``, if no single step is above it.
_DISTANCE_SLACK = 10
# On ``tol``, where only more steps can cut the noise: each digit takes a hundred times as many.
NOISE_SLACK = 10
_MEASURABLE_RATE = 1e-6  # below which a step's length is lost in rounding
_MANY_COORDINATES = 1000  # from which some coordinate of a mixture always creeps on
# Beyond convergence, steps go on to this share of ``tol``, while they shrink by this ratio.
_POLISHED, _WORTH_POLISHING = 1e-4, 0.8
_LEAST_NOISY_STEPS = 32  # before q may stand, since the first short windows can misjudge the noise
STILL_STEPS = 25  # over which the loss must stand still under the user's optimizer
CREEPING_STEPS = 5  # over which a loss with no finite optimum must gain next to nothing


class StepOutcome(NamedTuple):
    """What one sweep over the blocks has left, before it is judged."""

    estimate: ElboEstimate
    moves: Moves
    state: StepState
    remaining: float | None = None  # the distance yet to go; None if noise hides it


def is_stalled(state: StepState) -> bool:
    """Whether more steps are pointless, though q has not converged."""
    return state.stalls >= _MAX_STALLS


def is_over(state: StepState) -> bool:
    return state.converged or is_stalled(state)


def is_settled(
    state: StepState, estimate: ElboEstimate, last_norm: float, settings: Settings
) -> bool:
    """Whether ``step`` may leave q as it is from now on, while the objective stays the same.

    A loop of steps has no reason to end at ``tol``. So exact steps go on while they still shrink
    quickly, until they are far shorter. Noisy ones go on for some steps, if work is no object.
    """
    if not state.converged or estimate.plan.is_one_step:
        return state.converged
    if estimate.plan.steps_by_rows:  # a long loop of SVI's would end with less noise than ``fit``
        return state.schedule.error < settings.tol
    if estimate.is_noisy:
        return estimate.plan.method.is_frugal or state.steps >= _LEAST_NOISY_STEPS
    norm = state.gradient_norm
    return norm < _POLISHED * settings.tol or norm > _WORTH_POLISHING * last_norm


def step_limit(settings: Settings, is_minibatch: bool) -> int:
    """The most steps that one ``fit`` takes."""
    return settings.max_steps or (MAX_MINIBATCH_STEPS if is_minibatch else MAX_STEPS)


def _creeping_length(plan: Plan, tol: float) -> float:
    """The step length at which a large mixture or factorization is left to stand.

    Among very many coordinates some always creep on. So the bound grows with their number, until
    it allows each a squared step of ``tol``, which is what noise is allowed.
    """
    sizes = [plan.free_size(index) for index in range(len(plan.blocks))]
    pairs = zip(plan.blocks, sizes, strict=True)
    continuous = sum(size for block, size in pairs if not block.family.is_discrete)
    if continuous < _MANY_COORDINATES or not plan.has_local_optima:
        return 0.0
    return min(tol * (continuous / _MANY_COORDINATES) ** 2, math.sqrt(tol * sum(sizes)))


def is_near_optimum(plan: Plan, norm: float, remaining: float, tol: float) -> bool:
    """Whether a natural gradient of this length, with that distance to go, ends an exact fit."""
    return max(norm, remaining / _DISTANCE_SLACK) < tol or norm < _creeping_length(plan, tol)


def is_far_from_optimum(remaining: float, tol: float) -> bool:
    return remaining > _DISTANCE_SLACK * tol


def noise_tolerance(plan: Plan, settings: Settings, context: StepContext) -> float:
    """The variance that noise may leave in each coordinate, as a fraction of q's own."""
    is_large = sum(map(plan.free_size, plan.sampled_blocks)) > MAX_SAMPLED_DENSE
    return settings.tol * (NOISE_SLACK if context.is_minibatch or is_large else 1)


def _has_settled(outcome: StepOutcome, settings: Settings, context: StepContext) -> bool:
    """Whether a noisy step has left q still enough."""
    plan = outcome.estimate.plan
    if not outcome.moves and not plan.trace.parameters:
        return True  # all latents are local, and each batch takes its own to their optimum
    return outcome.state.schedule.error < noise_tolerance(plan, settings, context)


def _has_arrived(outcome: StepOutcome, last_norm: float, settings: Settings) -> bool:
    """Whether a step without noise has shown q to be at its optimum."""
    estimate, moves, _, remaining = outcome
    plan, norm, tol = estimate.plan, gradient_norm(moves), settings.tol
    if remaining is None or not is_near_optimum(plan, norm, remaining, tol):
        return False
    if not settings.step_size and any(move.rate <= _MEASURABLE_RATE for move in moves.values()):
        return False
    # A rule's own test may depend on the scale of the inputs, so badly scaled data may never pass
    # it. It is waived once the steps are far below ``tol`` and no longer shrink.
    if last_norm <= norm < tol / _DISTANCE_SLACK:
        return True
    rule = rule_for(plan)
    residual = sum(rule.optimality_residual(estimate, block_index) for block_index in moves)
    return plan.ranks.total(residual) <= tol


def after_sweep(
    outcome: StepOutcome, last_norm: float, settings: Settings, context: StepContext
) -> StepState:
    """The state after one step of q, with the verdict on it."""
    state, moves = outcome.state, outcome.moves
    if not all(move.rate for move in moves.values()):
        converged, stalls = False, state.stalls + 1
    elif outcome.remaining is None:
        converged, stalls = _has_settled(outcome, settings, context), 0
    else:
        converged, stalls = _has_arrived(outcome, last_norm, settings), 0
    return replace(state, gradient_norm=gradient_norm(moves), converged=converged, stalls=stalls)


def held_back(state: StepState, stalls: int | None = None) -> StepState:
    """The state after a step that a bound or an overflow has cut short, and that proves nothing."""
    return replace(state, converged=False, stalls=state.stalls if stalls is None else stalls)


def after_refit(state: StepState, plan: Plan) -> StepState:
    """The state after q was refitted to new parameters. One full step may be all that it needs."""
    return replace(state, converged=state.converged or plan.is_one_step)


def after_parameter_step(state: StepState, is_negligible: bool) -> StepState:
    """The state after an exact step of the parameters. Both they and q must have stopped."""
    return replace(state, converged=state.converged and is_negligible)


def after_optimizer_step(state: StepState, losses: Sequence[float], tol: float) -> StepState:
    """The state after the user's optimizer has stepped without noise, given the latest losses."""
    is_still = len(losses) == STILL_STEPS and max(losses) - min(losses) < tol
    return replace(state, converged=is_still)


def unless_creeping(
    state: StepState, estimate: ElboEstimate, losses: Sequence[float], tol: float, q_tol: float
) -> StepState:
    """The state after a step of the prior behind tied sites, which may have no finite optimum.

    On separable classes a GP's variance grows for ever, until q no longer comes within ``q_tol`` of
    its optimum between steps. Then it is enough that the loss for each row stands still.
    """
    plan = estimate.plan
    rows = max(plan.blocks[index].latents[0].batch_size for index in plan.with_tied_sites)
    rows = int(plan.ranks.total(rows))
    is_still = len(losses) == CREEPING_STEPS and losses[0] - estimate.loss() < tol * rows
    return replace(state, converged=state.converged or (is_still and state.gradient_norm > q_tol))


def after_plain_step(state: StepState, loss: float, tol: float) -> StepState:
    """The state after a step on SVI's own gradient, in which no site is adopted."""
    tolerance = NOISE_SLACK * tol
    schedule = state.schedule.observe((), None, loss, {}, (0, 0), tolerance)
    return replace(state, schedule=schedule, converged=schedule.error < tolerance)


def why_unconverged(state: StepState, settings: Settings, steps: int) -> str:
    """The warning for a fit that ended without converging."""
    if is_stalled(state):
        cause = "no step, however short, was valid and kept the ELBO from falling"
    elif 0 < state.gradient_norm < math.inf:
        cause = f"the natural gradient still has length {state.gradient_norm:.3g}, noise included"
    else:
        cause = "the parameters have not settled"
    unbounded = "the posterior is improper"
    method = settings.method
    if method.expands and method.maximizes_elbo:
        unbounded += (
            f", or a term is too convex for the {method.expectation} method: use expectation='auto'"
        )
    return (
        f"CVI did not converge in {steps} steps: {cause}. Call fit again or raise "
        f"max_steps; if the loss keeps falling without bound, {unbounded}."
    )
