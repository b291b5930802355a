"""A step on draws or on a minibatch, whose noise the schedule averages out."""

from dataclasses import replace

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Plan
from pyro_cvi.fitting.stopping import StepOutcome, noise_tolerance
from pyro_cvi.fitting.updates.normalized import AdaptiveDiagonalStep
from pyro_cvi.fitting.updates.rule import finite_messages
from pyro_cvi.fitting.updates.schedule import NoiseSchedule
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.fitting.updates.sweep import Move, Moves, gradient_norm, sweep
from pyro_cvi.messages.estimate import ElboEstimate

_MAX_LOCAL_SWEEPS, _FRUGAL_LOCAL_SWEEPS = 20, 3  # of a batch's own latents, before the others step
# On tol², for each coordinate of the local latents. The batch's own noise is larger still.
_LOCAL_SLACK = 100
_STIFF = 0.05  # the rate below which a large diagonal Gaussian does better without a line search
# Tied sites take the rate r / (r + t) at step t, which weighs batch t by about t^(r - 1).
_RECENCY = 3.0
# While parameters move, old batches must fade. So the rate stays above the first of these, and is
# enough to forget within the given passes over the data, up to the last.
_LEAST_TRACKING_RATE, _TRACKED_PASSES, _MOST_TRACKING_RATE = 0.01, 2, 0.2


def settle_locals(estimate: ElboEstimate, pairs: int, tol: float) -> ElboEstimate:
    """Take the local latents to their optimum for this batch, given the global ones."""
    plan = estimate.plan
    local = [index for index, block in enumerate(plan.blocks) if block.is_local]
    if not local or plan.steps_by_rows:  # whose rows average their noise over many visits
        return estimate
    if len(local) == 1 and plan.is_conjugate(local[0]):
        return sweep(estimate, local, measured=False)[0]
    bound = tol**2 * sum(map(plan.free_size, local)) * _LOCAL_SLACK
    rates: dict[int, float] = {}
    for _ in range(_FRUGAL_LOCAL_SWEEPS if plan.method.is_frugal else _MAX_LOCAL_SWEEPS):
        estimate, moves = sweep(estimate, local, rates)
        if gradient_norm(moves) ** 2 < bound:
            break
        rates = {index: move.next_rate for index, move in moves.items()}
        estimate = estimate.redrawn(pairs)
    return estimate


def _is_stiff(estimate: ElboEstimate, block_index: int, move: Move) -> bool:
    """Whether the block is a large sampled diagonal Gaussian whose search has all but stopped."""
    factor, plan = estimate.factors[block_index], estimate.plan
    if block_index not in plan.sampled_blocks or plan.blocks[block_index].is_sharded:
        return False
    is_diagonal = factor.is_gaussian and factor.structure.is_independent
    return is_diagonal and factor.size > MAX_SAMPLED_DENSE and move.next_rate < _STIFF


def _normalized_steps(
    estimate: ElboEstimate, state: StepState
) -> tuple[ElboEstimate, Moves, dict[int, AdaptiveDiagonalStep]]:
    """Step the blocks that were found stiff, and return their moves and their next states."""
    changed, moves, normalizers = {}, {}, {}
    for index, normalizer in state.normalizers.items():
        stepped = normalizer.step(estimate.factors[index], finite_messages(estimate, index))
        changed[index], moves[index], normalizers[index] = stepped
    return estimate.replace(changed) if changed else estimate, moves, normalizers


def _averaging_rate(plan: Plan, state: StepState, context: StepContext) -> float:
    """The rate of tied sites, which are a weighted average over batches that favours the later.

    The general schedule cannot serve them. It compares iterates, and theirs are in coordinates
    that the parameters keep changing.
    """
    rate = _RECENCY / (_RECENCY + state.steps)
    if context.is_tracking:
        # A network changes the inputs in ways that q cannot follow.
        forgetting = min(_MOST_TRACKING_RATE, 1 / (_TRACKED_PASSES * plan.trace.scale))
        return max(rate, _LEAST_TRACKING_RATE, forgetting)
    if plan.trace.parameters:
        return max(rate, _LEAST_TRACKING_RATE * state.schedule.ceiling)
    return min(rate, state.schedule.ceiling)


def noisy_step(
    before: ElboEstimate,
    state: StepState,
    settings: Settings,
    step_size: float | None,
    context: StepContext,
) -> StepOutcome:
    """One sweep at rates under the schedule's ceiling. The schedule then observes it."""
    plan = before.plan
    used_pairs, most_pairs = state.pairs(before, settings)
    start, indices, ceilings = before, list(range(len(plan.blocks))), {}
    if context.is_minibatch:
        start = settle_locals(before, used_pairs, settings.tol)
        indices = [index for index in indices if not plan.blocks[index].is_local]
        ceilings = {index: _averaging_rate(plan, state, context) for index in plan.with_tied_sites}
        most_pairs = 0  # more draws would not quiet a minibatch
    start, normalized_moves, normalizers = _normalized_steps(start, state)
    indices = [index for index in indices if index not in normalizers]
    ceiling = state.schedule.ceiling
    after, moves = sweep(
        start,
        indices,
        state.rates,
        ceiling,
        step_size,
        ceilings=ceilings,
        is_minibatch=context.is_minibatch,
    )
    for index, move in moves.items():
        if not step_size and _is_stiff(after, index, move):
            normalizers[index] = AdaptiveDiagonalStep.at_rest(after.factors[index].mean)
    moves |= normalized_moves
    state = replace(state, normalizers=normalizers)
    if not moves and not plan.trace.parameters:
        return StepOutcome(after, moves, state)
    if not step_size and not context.is_minibatch:
        after, moves, momentum = state.momentum.apply(before, after, moves)
        state = replace(state, momentum=momentum)
        if momentum.blocks:
            return StepOutcome(after, moves, replace(state, schedule=NoiseSchedule()))
    compared = dict(moves)
    if context.is_tracking or plan.trace.parameters:
        for index in plan.with_tied_sites:  # which other parameters put in other coordinates
            compared.pop(index, None)
    schedule = state.schedule.observe(
        before.factors,
        after,
        before.loss(),
        compared,
        (used_pairs, most_pairs),
        noise_tolerance(plan, settings, context),
    )
    return StepOutcome(after, moves, replace(state, schedule=schedule))
