"""One whole step, with or without noise, and whether q has converged after it."""

import math
from dataclasses import replace

import torch

from pyro_cvi.errors import NumericalError
from pyro_cvi.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.blocks import CATEGORICAL
from pyro_cvi.planning.plan import MAX_SAMPLED_DENSE, Plan
from pyro_cvi.updates.anderson import Anderson
from pyro_cvi.updates.control import Control, Settings, checked_rate
from pyro_cvi.updates.direction import finite_messages
from pyro_cvi.updates.extrapolation import Extrapolation
from pyro_cvi.updates.mirror import Move, sweep
from pyro_cvi.updates.normalized import Normalizer
from pyro_cvi.updates.proximal import is_proximal, optimality_residual
from pyro_cvi.updates.schedule import NoiseSchedule

_MAX_DRAW_ATTEMPTS = 3
_MAX_LOCAL_SWEEPS = 20
_LOCAL_SLACK = 100  # on tol², for each coordinate of the local latents
COSTLY_SLACK = 10  # on tol
_SLOW = 0.6  # the ratio of successive steps from which extrapolation is worth its cost
_MANY_COORDINATES = 1000
_RECENCY, _TRACKING_RATE, _TRACKED_PASSES = 3.0, 0.01, 2
_MEASURABLE = 1e-6  # the rate below which a step's length is lost in rounding
_STIFF = 0.05  # the rate below which a large diagonal Gaussian does better without a line search


def _not_finite(estimate: Estimate) -> NumericalError:
    by_rank = estimate.plan.ranks.texts(", ".join(map(repr, estimate.sites_not_finite()[:4])))
    rank, sites = next((pair for pair in enumerate(by_rank) if pair[1]), (0, ""))
    sites += f" on rank {rank}" if sites and len(by_rank) > 1 else ""
    culprit = f"The expected log-density of site {sites}" if sites else "The entropy of q"
    return NumericalError(
        f"{culprit} is not finite. "
        "Look for NaN or infinity in the data, a value outside the site's support, or a parameter "
        "that is invalid for some values of the latents; or start elsewhere with init_loc_fn=."
    )


def finite_loss(
    estimate: Estimate, pairs: int, differentiate: bool = False
) -> tuple[Estimate, float]:
    """The estimate on new noise, and its loss. One unlucky draw does not end a fit."""
    for _ in range(_MAX_DRAW_ATTEMPTS if estimate.is_noisy else 1):
        estimate = estimate.redrawn(pairs)
        if differentiate:
            estimate.prepare_messages()
        if math.isfinite(loss := estimate.loss()):
            return estimate, loss
    raise _not_finite(estimate)


def settle_locals(estimate: Estimate, pairs: int, tol: float) -> Estimate:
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


def _is_stiff(estimate: Estimate, number: int, move: Move) -> bool:
    factor, is_shared = estimate.factors[number], not estimate.plan.blocks[number].is_sharded
    is_large = is_shared and type(factor) is DiagonalGaussian and factor.size > MAX_SAMPLED_DENSE
    return is_large and number in estimate.plan.sampled_blocks and move.next_rate < _STIFF


def _normalized_steps(
    estimate: Estimate, control: Control
) -> tuple[Estimate, dict[int, Move], dict[int, Normalizer]]:
    changed, moves, normalizers = {}, {}, {}
    for number, normalizer in control.normalizers.items():
        if isinstance(old := estimate.factors[number], DiagonalGaussian):
            stepped = normalizer.step(old, finite_messages(estimate, number))
            changed[number], moves[number], normalizers[number] = stepped
    return estimate.replace(changed) if changed else estimate, moves, normalizers


def _averaging_rates(estimate: Estimate, control: Control, settings: Settings) -> dict[int, float]:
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


def _noisy_step(
    before: Estimate, control: Control, settings: Settings, step_size: float | None, minibatch: bool
) -> tuple[Estimate, dict[int, Move], Control]:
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
            normalizers[number] = Normalizer.at_rest(after.factors[number].mean)
    moves, control = moves | own_moves, replace(control, normalizers=normalizers)
    if not moves and not before.plan.trace.parameters:
        return after, moves, replace(control, converged=True)
    if not step_size and not minibatch:
        after, moves, momentum = control.momentum.carry_on(before, after, moves)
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


def _jump(
    before: Estimate, control: Control
) -> tuple[tuple[Estimate, dict[int, Move]] | None, Extrapolation]:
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
    before: Estimate, control: Control, settings: Settings
) -> tuple[Estimate, dict[int, Move], Control]:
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


def _exact_step(
    before: Estimate, control: Control, settings: Settings, step_size: float | None
) -> tuple[Estimate, dict[int, Move], Control]:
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


def advance(
    estimate: Estimate, control: Control, settings: Settings, minibatch: bool
) -> tuple[float, Estimate, Control]:
    """The loss before one step, and the estimate and the control after it."""
    step_size = settings.step_size
    if callable(step_size):
        step_size = checked_rate(step_size(control.steps), f"step_size({control.steps})")
    before, loss = finite_loss(estimate, control.pairs(estimate, settings)[0], differentiate=True)
    noisy = before.is_noisy or minibatch
    control = control.forgetting_iterates() if noisy else replace(control, schedule=NoiseSchedule())
    if noisy:
        after, moves, control = _noisy_step(before, control, settings, step_size, minibatch)
    elif not step_size and not _has_local_optima(before.plan) and not before.plan.ties:
        after, moves, control = _accelerated_step(before, control, settings)
    else:
        after, moves, control = _exact_step(before, control, settings, step_size)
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
