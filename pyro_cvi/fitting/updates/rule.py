"""The interface of an update rule: the path along which a block that is not conjugate steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

from pyro_cvi.compiler.planning.method import UPDATES, UpdateTraits
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.updates.faults import gradient_not_finite
from pyro_cvi.messages.estimate import ElboEstimate

Class = TypeVar("Class", bound=type["UpdateRule"])


@dataclass(frozen=True)
class Direction:
    """A path from a block's present factor, on which the line search chooses a point."""

    at: Callable[[float], Factor | None]  # the factor at a rate; None if that is not valid
    is_natural: bool = True  # it sets out along the natural gradient of what scores the step
    is_noisy: bool = False
    # The length of the natural gradient in the Fisher metric, if the rate is no share of that.
    length: float | None = None


def _messages_if_finite(estimate: ElboEstimate, block_index: int) -> Messages | None:
    messages, ranks = estimate.messages(block_index), estimate.plan.ranks
    is_finite = messages.is_finite()
    if messages.ranks is not ranks:  # they have not been summed, so each rank has seen its own
        is_finite = ranks.all(is_finite)
    return messages if is_finite else None


def finite_messages(estimate: ElboEstimate, block_index: int) -> Messages:
    """The block's messages, without any far node or wild draw whose gradient is not finite."""
    if messages := _messages_if_finite(estimate, block_index):
        return messages
    estimate.repair_gradients()
    if messages := _messages_if_finite(estimate, block_index):
        return messages
    raise gradient_not_finite(estimate, block_index)


class UpdateRule(UpdateTraits):
    """Says where a block may step. The sweep chooses how far, and judges the result.

    This base class is mirror descent: λ ← (1 - β) λ + β Σ messages. A subclass overrides
    ``direction``, and leaves to this class the blocks that it has no step for.
    """

    def direction(self, estimate: ElboEstimate, block_index: int, is_rate_given: bool) -> Direction:
        """The block's path. ``is_rate_given`` says that the user has fixed the rate."""
        plan, old = estimate.plan, estimate.factors[block_index]
        messages = finite_messages(estimate, block_index)
        coarse = messages.in_float32() if plan.allows_float32(block_index, old) else None

        def at(rate: float) -> Factor | None:
            new = old.step(coarse, rate) if coarse else None
            if new and plan.allows_float32(block_index, new):
                return new
            return old.step(messages, rate)

        return Direction(at, estimate.scores_the_elbo(block_index), messages.noisy)

    def optimality_residual(self, estimate: ElboEstimate, block_index: int) -> float:
        """A measure of the rule's own that must fall below ``tol`` before ``fit`` stops."""
        return 0.0


def update_rule(name: str) -> Callable[[Class], Class]:
    """Enter a subclass of ``UpdateRule`` as what ``update=name`` asks for."""

    def enter(kind: Class) -> Class:
        UPDATES[name] = kind
        return kind

    return enter


def rule_for(plan: Plan) -> UpdateRule:
    """The rule that the plan's method names."""
    return cast(type[UpdateRule], UPDATES[plan.method.update])()
