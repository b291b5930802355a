"""The path along which one block may step, and the mirror-descent one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pyro_cvi.errors import NumericalError
from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.reasons import listed


@dataclass(frozen=True)
class Direction:
    at: Callable[[float], Factor | None]  # the factor at a rate; None if that is not valid
    is_natural: bool = True  # it sets out along the natural gradient of what scores the step
    is_noisy: bool = False
    # Of the natural gradient in the Fisher metric, if the rate is no share of that.
    length: float | None = None


def gradient_not_finite(estimate: Estimate, number: int) -> NumericalError:
    return NumericalError(
        f"The gradient for {listed(estimate.plan.blocks[number].names)} is not finite. Look "
        "for NaN in the data, and for sqrt, log or division at zero, even in the branch of a "
        "torch.where that is not taken."
    )


def finite_messages(estimate: Estimate, number: int) -> Messages:
    if not estimate.plan.ranks.all((messages := estimate.messages(number)).is_finite()):
        raise gradient_not_finite(estimate, number)
    return messages


def mirror_direction(estimate: Estimate, number: int) -> Direction:
    messages = finite_messages(estimate, number)
    step = partial(estimate.factors[number].step, messages)
    return Direction(step, estimate.scores_the_elbo(number), messages.noisy)
