"""A step on draws or on a minibatch, whose noise the schedule averages out."""

from dataclasses import replace

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.fitting.updates.direction import finite_messages
from pyro_cvi.fitting.updates.mirror import Move, sweep
from pyro_cvi.fitting.updates.normalized import AdaptiveDiagonalStep
from pyro_cvi.fitting.updates.schedule import NoiseSchedule
from pyro_cvi.fitting.updates.state import Settings, StepState
from pyro_cvi.messages.estimate import ElboEstimate

_MAX_LOCAL_SWEEPS = 20
_LOCAL_SLACK = 100  # on tol², for each coordinate of the local latents
COSTLY_SLACK = 10  # on tol
_RECENCY, _TRACKING_RATE, _TRACKED_PASSES = 3.0, 0.01, 2
_STIFF = 0.05  # the rate below which a large diagonal Gaussian does better without a line search


def settle_locals(estimate: ElboEstimate, pairs: int, tol: float) -> ElboEstimate:
    """Take the local latents to their optimum for this batch, given the global ones."""
    plan = estimate.plan
    rates: dict[int, float] = {}
    numbers = [number for number, block in enumerate(plan.blocks) if block.is_local]
    exact = len(numbers) == 1 and plan.is_conjugate(numbers[0])
    size = sum(map(plan.free_size, numbers))
    for _ in range(_MAX_LOCAL_SWEEPS if numbers else 0):
        estimate, moves = sweep(estimate, numbers, rates, measured=not exact)
        rates = {number: move.next_rate for number, move in moves.items()}
        if (
            exact
            or sum(move.gradient_norm**2 for move in moves.values()) < tol**2 * size * _LOCAL_SLACK
        ):
            break
        estimate = estimate.redrawn(pairs)
    return estimate


def _is_stiff(estimate: ElboEstimate, number: int, move: Move) -> bool:
    factor, is_shared = estimate.factors[number], not estimate.plan.blocks[number].is_sharded
    is_large = is_shared and type(factor) is DiagonalGaussian and factor.size > MAX_SAMPLED_DENSE
    return is_large and number in estimate.plan.sampled_blocks and move.next_rate < _STIFF


def _normalized_steps(
    estimate: ElboEstimate, control: StepState
) -> tuple[ElboEstimate, dict[int, Move], dict[int, AdaptiveDiagonalStep]]:
    changed, moves, normalizers = {}, {}, {}
    for number, normalizer in control.normalizers.items():
        if isinstance(old := estimate.factors[number], DiagonalGaussian):
            stepped = normalizer.step(old, finite_messages(estimate, number))
            changed[number], moves[number], normalizers[number] = stepped
    return estimate.replace(changed) if changed else estimate, moves, normalizers


def _averaging_rates(
    estimate: ElboEstimate, control: StepState, settings: Settings
) -> dict[int, float]:
    """A GP's tied sites are a weighted average over batches, which favours the later ones."""
    rate = _RECENCY / (_RECENCY + control.steps)
    if settings.tracks:
        # A network changes the inputs in ways that q cannot follow, so old batches must fade.
        rate = max(
            rate, _TRACKING_RATE, min(0.2, 1 / (_TRACKED_PASSES * estimate.plan.trace.scale))
        )
    elif estimate.plan.trace.parameters:
        rate = max(rate, _TRACKING_RATE * control.schedule.ceiling)
    else:
        rate = min(rate, control.schedule.ceiling)
    return dict.fromkeys(estimate.plan.induced, rate)


def noisy_step(
    before: ElboEstimate,
    control: StepState,
    settings: Settings,
    step_size: float | None,
    minibatch: bool,
) -> tuple[ElboEstimate, dict[int, Move], StepState]:
    used, most = control.pairs(before, settings)
    settled = settle_locals(before, used, settings.tol) if minibatch else before
    numbers = [
        n for n, block in enumerate(before.plan.blocks) if not (minibatch and block.is_local)
    ]
    settled, own_moves, normalizers = _normalized_steps(settled, control)
    numbers = [number for number in numbers if number not in normalizers]
    averaged = _averaging_rates(before, control, settings) if minibatch else {}
    after, moves = sweep(
        settled, numbers, control.rates, control.schedule.ceiling, step_size, ceilings=averaged
    )
    for number, move in () if step_size else moves.items():
        if _is_stiff(after, number, move):
            normalizers[number] = AdaptiveDiagonalStep.at_rest(after.factors[number].mean)
    moves, control = moves | own_moves, replace(control, normalizers=normalizers)
    if not moves and not before.plan.trace.parameters:
        return after, moves, replace(control, converged=True)
    if not step_size and not minibatch:
        after, moves, momentum = control.momentum.apply(before, after, moves)
        control = replace(control, momentum=momentum)
        if momentum.blocks:
            return after, moves, replace(control, schedule=NoiseSchedule(), converged=False)
    # Where only more steps can cut the noise, each digit of quiet takes a hundred times as many.
    large = sum(map(before.plan.free_size, before.plan.sampled_blocks)) > MAX_SAMPLED_DENSE
    tolerance = settings.tol * (COSTLY_SLACK if minibatch or large else 1)
    pairs = used, 0 if minibatch else most  # more draws would not quiet a minibatch
    # Under other parameters a GP's q is in other coordinates, so its iterates cannot be compared.
    learns = settings.tracks or bool(before.plan.trace.parameters)
    compared = {n: move for n, move in moves.items() if not (learns and n in before.plan.induced)}
    creeps = bool(before.plan.induced)  # as inducing points do
    schedule = control.schedule.observe(
        before.factors, after, before.loss(), compared, pairs, tolerance, creeps
    )
    return after, moves, replace(control, schedule=schedule, converged=schedule.error < tolerance)
