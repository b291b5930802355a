"""What the optimizer remembers between steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.errors import OptionError
from pyro_cvi.fitting.updates.anderson import Anderson
from pyro_cvi.fitting.updates.extrapolation import Extrapolation
from pyro_cvi.fitting.updates.momentum import Momentum
from pyro_cvi.fitting.updates.normalized import AdaptiveDiagonalStep
from pyro_cvi.fitting.updates.products.memory import ProductState
from pyro_cvi.fitting.updates.schedule import NoiseSchedule, Window
from pyro_cvi.messages.estimate import ElboEstimate

StepSize = float | Callable[[int], float] | None

_PAIRS_FOR_LOSS = 1024  # which leave about 2% of the noise of one draw


def checked_rate(value: object, source: str = "step_size") -> float:
    """The value as a rate in (0, 1]. ``source`` names it in the error."""
    try:
        rate = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        rate = math.nan
    if isinstance(value, (str, bool)) or not 0 < rate <= 1:
        raise OptionError(f"{source} must be in (0, 1], but is {value!r}. Use None to adapt it.")
    return rate


@dataclass(frozen=True)
class Settings:
    """The user's options, which ``CVI`` describes."""

    step_size: StepSize
    num_samples: int | None
    num_particles: int
    tol: float
    method: Method = Method()
    max_steps: int | None = None


@dataclass(frozen=True)
class StepContext:
    """What the caller knows of one step, beyond the settings."""

    is_minibatch: bool = False  # the next step will see other data
    is_tracking: bool = False  # q must keep up with parameters that the user's optimizer moves


@dataclass(frozen=True)
class StepState:
    """What one step leaves for the next. Checkpoints hold its fields by name."""

    steps: int = 0
    rates: dict[int, float] = field(default_factory=dict)  # by block
    schedule: NoiseSchedule = NoiseSchedule()
    extrapolation: Extrapolation = Extrapolation()
    anderson: Anderson = Anderson()
    momentum: Momentum = Momentum()
    normalizers: Mapping[int, AdaptiveDiagonalStep] = field(default_factory=dict)  # by block
    products: ProductState = ProductState()
    gradient_norm: float = math.inf
    converged: bool = False  # decided in ``fitting/stopping.py`` alone
    stalls: int = 0  # steps in a row in which some block could not move at any rate

    def restarted(self) -> "StepState":
        return StepState(self.steps)

    def forgetting_iterates(self) -> "StepState":
        """Without the history of steps, which says nothing once the objective has changed."""
        return replace(
            self, extrapolation=Extrapolation(), anderson=Anderson(), gradient_norm=math.inf
        )

    def without_factors(self) -> "StepState":
        """Without any past q."""
        window = Window() if self.schedule.window.anchor else self.schedule.window
        return replace(self.forgetting_iterates(), schedule=replace(self.schedule, window=window))

    def pairs(self, estimate: ElboEstimate, settings: Settings) -> tuple[int, int]:
        """The antithetic pairs to draw now, and the most that the schedule may ask for."""
        if estimate.sampled is None:
            return 0, 0
        if settings.num_samples is not None:
            return (math.ceil(settings.num_samples / 2),) * 2
        limits = estimate.sampled.least_pairs, estimate.sampled.most_pairs
        least, most = (int(min(by_rank)) for by_rank in estimate.plan.ranks.gathered(*limits))
        return max(least, math.ceil(settings.num_particles / 2), self.schedule.pairs or 0), most

    def pairs_for_loss(self, estimate: ElboEstimate, settings: Settings) -> int:
        """The pairs for a reported loss: more than for a step, since nothing averages it later."""
        used, most = self.pairs(estimate, settings)
        return max(used, min(most, _PAIRS_FOR_LOSS), math.ceil(settings.num_particles / 2))
