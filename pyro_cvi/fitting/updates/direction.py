"""The path along which one block may step, and the mirror-descent one."""

from collections.abc import Callable
from dataclasses import dataclass

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.updates.faults import gradient_not_finite
from pyro_cvi.messages.estimate import ElboEstimate


@dataclass(frozen=True)
class Direction:
    at: Callable[[float], Factor | None]  # the factor at a rate; None if that is not valid
    is_natural: bool = True  # it sets out along the natural gradient of what scores the step
    is_noisy: bool = False
    # Of the natural gradient in the Fisher metric, if the rate is no share of that.
    length: float | None = None


def _messages_if_finite(estimate: ElboEstimate, number: int) -> Messages | None:
    messages, ranks = estimate.messages(number), estimate.plan.ranks
    is_finite = messages.is_finite()
    return messages if (is_finite if messages.ranks is ranks else ranks.all(is_finite)) else None


def finite_messages(estimate: ElboEstimate, number: int) -> Messages:
    """The block's messages, without any far node or wild draw whose gradient is not finite."""
    if messages := _messages_if_finite(estimate, number):
        return messages
    estimate.repair_gradients()
    if messages := _messages_if_finite(estimate, number):
        return messages
    raise gradient_not_finite(estimate, number)


def mirror_direction(estimate: ElboEstimate, number: int) -> Direction:
    old, messages = estimate.factors[number], finite_messages(estimate, number)
    rough = messages.in_float32() if estimate.plan.allows_float32(number, old) else None

    def step(rate: float) -> Factor | None:
        new = rough and old.step(rough, rate)
        return (
            new if new and estimate.plan.allows_float32(number, new) else old.step(messages, rate)
        )

    return Direction(step, estimate.scores_the_elbo(number), messages.noisy)
