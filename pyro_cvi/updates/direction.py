"""The path along which one block may step, and the mirror-descent one."""

from collections.abc import Callable
from dataclasses import dataclass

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
    messages, ranks = estimate.messages(number), estimate.plan.ranks
    is_finite = messages.is_finite()
    if not (is_finite if messages.ranks is ranks else ranks.all(is_finite)):
        raise gradient_not_finite(estimate, number)
    return messages


def mirror_direction(estimate: Estimate, number: int) -> Direction:
    old, messages = estimate.factors[number], finite_messages(estimate, number)
    rough = messages.roughened() if estimate.plan.is_rough(number, old) else None

    def step(rate: float) -> Factor | None:
        new = rough and old.step(rough, rate)
        return new if new and estimate.plan.is_rough(number, new) else old.step(messages, rate)

    return Direction(step, estimate.scores_the_elbo(number), messages.noisy)
