"""What the optimizer remembers between steps, and whether it has converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from pyro_cvi.errors import NumericalError, OptionError
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.updates.mirror import sweep
from pyro_cvi.updates.schedule import NoiseSchedule

StepSize = float | Callable[[int], float] | None

_MAX_DRAW_ATTEMPTS = 3
_MAX_STALLS = 5
_PAIRS_FOR_LOSS = 1024


def checked_rate(value: object, source: str = "step_size") -> float:
    try:
        rate = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        rate = math.nan
    if isinstance(value, (str, bool)) or not 0 < rate <= 1:
        raise OptionError(f"{source} must be in (0, 1], but is {value!r}. Use None to adapt it.")
    return rate


@dataclass(frozen=True)
class Settings:
    step_size: StepSize
    num_samples: int | None
    num_particles: int
    tol: float


@dataclass(frozen=True)
class Control:
    steps: int = 0
    rates: dict[int, float] = field(default_factory=dict)  # by block
    schedule: NoiseSchedule = NoiseSchedule()
    gradient_norm: float = math.inf
    converged: bool = False
    stalls: int = 0  # steps in a row in which some block could not move at any rate

    @property
    def stalled(self) -> bool:
        return self.stalls >= _MAX_STALLS

    def restarted(self) -> "Control":
        return Control(self.steps)

    def pairs(self, estimate: Estimate, settings: Settings) -> tuple[int, int]:
        """The antithetic pairs to draw now, and the most that the schedule may ask for."""
        if estimate.sampled is None:
            return 0, 0
        if settings.num_samples is not None:
            return (math.ceil(settings.num_samples / 2),) * 2
        least = max(estimate.sampled.least_pairs, math.ceil(settings.num_particles / 2))
        return max(least, self.schedule.pairs or 0), estimate.sampled.most_pairs

    def pairs_for_loss(self, estimate: Estimate, settings: Settings) -> int:
        """A reported loss may take more draws than a step, since nothing averages it later."""
        used, most = self.pairs(estimate, settings)
        return max(used, min(most, _PAIRS_FOR_LOSS), math.ceil(settings.num_particles / 2))


def not_finite(estimate: Estimate) -> NumericalError:
    sites = [repr(site) for site, value in estimate.by_site().items() if not value.isfinite()]
    return NumericalError(
        f"The expected log-density of site {', '.join(sites[:4]) or 'of a latent'} is not finite. "
        "Look for NaN or infinity in the data, a value outside the site's support, or a parameter "
        "that is invalid for some values of the latents; or start elsewhere with init_loc_fn=."
    )


def finite_loss(
    estimate: Estimate, pairs: int, differentiate: bool = False
) -> tuple[Estimate, float]:
    """The estimate on new noise, and its loss. One unlucky draw does not end a fit."""
    for _ in range(_MAX_DRAW_ATTEMPTS if estimate.sampled else 1):
        estimate = estimate.redrawn(pairs)
        if differentiate:
            estimate.prepare_messages()
        if math.isfinite(loss := estimate.loss()):
            return estimate, loss
    raise not_finite(estimate)


def advance(
    estimate: Estimate, control: Control, settings: Settings, minibatch: bool
) -> tuple[float, Estimate, Control]:
    """The loss before one step, and the estimate and the control after it."""
    step_size = settings.step_size
    if callable(step_size):
        step_size = checked_rate(step_size(control.steps), f"step_size({control.steps})")
    used, most = control.pairs(estimate, settings)
    before, loss = finite_loss(estimate, used, differentiate=True)
    schedule = control.schedule
    after, moves = sweep(before, control.rates, schedule.ceiling, step_size)
    norm = math.hypot(*(move.gradient_norm for move in moves))
    if before.sampled or minibatch:
        pairs = (used, 0 if minibatch else most)  # more draws would not quiet a minibatch
        schedule = schedule.observe(before.factors, after.factors, moves, pairs, settings.tol)
        converged = schedule.error < settings.tol
    else:
        # Steps that shrink slowly have much further to go than their length suggests.
        contraction = min(norm / control.gradient_norm, 0.999) if norm < math.inf else 0.0
        converged = norm < settings.tol * min(1.0, 10 * (1 - contraction))
    rates = {number: move.next_rate for number, move in enumerate(moves)}
    stalls = control.stalls + 1 if norm == math.inf else 0
    return (
        loss,
        after,
        Control(control.steps + 1, rates, schedule, norm, converged and not stalls, stalls),
    )
