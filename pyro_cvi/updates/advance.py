"""One whole step, with or without noise, and whether q has converged after it."""

import math
from dataclasses import replace

from pyro_cvi.errors import NumericalError
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.updates.control import Control, Settings, checked_rate
from pyro_cvi.updates.exact import exact_step
from pyro_cvi.updates.noisy import noisy_step
from pyro_cvi.updates.proximal import is_proximal, optimality_residual
from pyro_cvi.updates.schedule import NoiseSchedule

_MAX_DRAW_ATTEMPTS = 3
_MEASURABLE = 1e-6  # the rate below which a step's length is lost in rounding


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
