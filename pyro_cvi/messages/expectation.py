"""The interface of a way to average the terms that are not conjugate."""

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor
from typing_extensions import Self

from pyro_cvi.compiler.planning.method import EXPECTATIONS, ExpectationTraits
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.cubature import cubature_moments, send_cubature
from pyro_cvi.messages.nested import NestedRule
from pyro_cvi.messages.quadrature import quadrature_moments

Class = TypeVar("Class", bound=type["Expectation"])


class Expectation(ExpectationTraits):
    """Averages the pieces of one plan that have no closed form under q.

    This base class integrates them: by quadrature over one predictor, and by cubature over a few.
    A subclass overrides the methods for the pieces that it treats in another way. Below, R is the
    number of a piece's rows.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @property
    def is_noisy(self) -> bool:
        """Whether it has random numbers of its own, beyond those of the sampled terms."""
        return False

    def redrawn(self) -> Self:
        """Return the expectation for the next step, which is new only if it has random numbers."""
        return self

    def under(self, plan: Plan) -> Self:
        """Return the same expectation, on the same random numbers, for another plan."""
        other = copy.copy(self)
        other.plan = plan
        return other

    def function_moments(self, piece: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        """Return E[f], E[f′] and -E[f″] for the piece's function f of one normal predictor.

        ``mean`` and ``variance`` are the predictor's, and they and the results are ``(R,)``. With
        gradients enabled, the first result must be differentiable in both, and in the parameters
        that f holds.
        """
        assert piece.function is not None
        tol = self.plan.method.tol if piece.is_smooth else 0.0
        # The noise of a large product is far above what sixteen nodes miss of a smooth function.
        refines = not (piece.is_smooth and self.plan.has_products)
        moments = quadrature_moments(piece.function, mean.detach(), variance.detach(), tol, refines)
        if not torch.is_grad_enabled() or moments.slope is None or moments.curvature is None:
            return moments
        # The rule's own derivatives would be wrong at a kink, so Stein's take their place.
        change = moments.slope.detach() * mean - moments.curvature.detach() * variance / 2
        return moments._replace(value=moments.value + (change - change.detach()))

    def joint_moments(self, piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
        """Return the ``(R,)`` expectation of a function of several predictors."""
        if piece.columns and piece.columns.nesting:
            return NestedRule(piece.columns, factors, self.plan.method.tol).moments()
        return cubature_moments(piece, factors)

    def send_joint(
        self,
        piece: BlockPiece,
        block_index: int,
        factors: Sequence[Factor],
        scale: Tensor,
        moments: Callable[[], Moments],
        messages: Messages,
        repairs_gradients: bool,
    ) -> None:
        """Add the message of a function of several predictors to one block's ``messages``.

        :param scale: The ``(R,)`` expectation of all that multiplies the function.
        :param moments: Gives the result of ``joint_moments``, which is computed only once.
        :param repairs_gradients: Whether to replace the gradients that are not finite.
        """
        if piece.columns and piece.columns.nesting:
            rule = NestedRule(piece.columns, factors, self.plan.method.tol)
            rule.send(block_index, moments(), scale, messages)
        elif piece.columns:
            send_cubature(piece, block_index, factors, scale, messages, repairs_gradients)

    def log_mean_exp(
        self, piece: BlockPiece, block_index: int, factor: Factor, design: Design
    ) -> Tensor:
        """Return the ``(R,)`` log E[exp(A u)] for one block's share A u of the piece's exponent."""
        return factor.log_mean_exp(design)

    def exponent_site(self, factor: Factor, design: Design, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(R,)`` slope and curvature in the exponent, given the rows' expectation."""
        return value, -value

    def seeks_mode(self, factor: Factor) -> bool:
        """Return whether the factor's mean goes to the log joint's mode, and not the best ELBO."""
        return False

    def value_at_mean(self, piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
        """Return the piece's body at the factors' means. It is needed only to seek a mode."""
        raise NotImplementedError


def expectation(name: str) -> Callable[[Class], Class]:
    """Enter a subclass of ``Expectation`` as what ``expectation=name`` asks for."""

    def enter(kind: Class) -> Class:
        EXPECTATIONS[name] = kind
        return kind

    return enter


def expectation_for(plan: Plan) -> Expectation:
    """Return the expectation that the plan's method names."""
    return cast(type[Expectation], EXPECTATIONS[plan.method.expectation])(plan)
