"""The L-BFGS direction for the parameters, with closed forms as its first guess."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY = 20  # pairs of a step and its change in the gradient
_FIRST_STEP = 0.5  # in unconstrained space, where one is a factor of e in a scale
_GROWTH = 4.0  # of the step, where the ELBO does not bend down


class ClosedForms(NamedTuple):
    """Which of the P coordinates of the parameters have an exact maximizer, and where that is."""

    move: Tensor  # (P,), to the maximizer; zero where there is none
    is_known: Tensor  # (P,)

    @staticmethod
    def none_like(vector: Tensor) -> "ClosedForms":
        return ClosedForms(torch.zeros_like(vector), torch.zeros_like(vector, dtype=torch.bool))


@dataclass(frozen=True)
class Curvature:
    """What L-BFGS remembers. Checkpoints hold its fields by name."""

    pairs: tuple[tuple[Tensor, Tensor], ...] = ()  # steps, and the falls in the gradient over them
    scale: float | None = None  # the inverse curvature of parameters without a closed form

    def direction(self, gradient: Tensor, closed: ClosedForms, units: Tensor) -> Tensor:
        """The ``(P,)`` step for this gradient, by the two-loop recursion.

        The closed forms give the first guess at their own coordinates' curvature. The other
        coordinates are taken to be alike once each is measured in its ``units``.
        """
        scalar: Tensor | float | None = self.scale
        if scalar is None:
            steepest = torch.where(closed.is_known, 0.0, gradient * units).abs().max()
            scalar = _FIRST_STEP / steepest.clamp(min=1e-300)
        scale = scalar * units.square()
        if not self.pairs and closed.move @ gradient >= 0:
            return torch.where(closed.is_known, closed.move, scale * gradient)
        ratio = (closed.move / gradient).abs().nan_to_num(0.0, 0.0)
        guess = torch.where(closed.is_known, ratio, scale)
        vector, amounts = gradient, []
        for step, fall in reversed(self.pairs):
            amounts.append(step @ vector / (step @ fall))
            vector = vector - amounts[-1] * fall
        vector = guess * vector
        for step, fall in self.pairs:
            vector = vector + (amounts.pop() - fall @ vector / (step @ fall)) * step
        return vector

    def after(self, step: Tensor, before: Tensor, after: Tensor, units: Tensor) -> "Curvature":
        """With one more step, between two gradients. A closed form has ``units`` of zero."""
        fall = before - after
        # Where the ELBO does not bend down, the next step should simply be longer.
        if (shortfall := step @ before / _GROWTH - step @ fall) > 0 and step @ fall <= 0:
            fall = fall + shortfall / (step @ before) * before
        if not step @ fall > 0:
            return self
        own_step, own_fall = torch.where(units > 0, step / units, 0.0), fall * units
        scale = float((own_step @ own_fall).abs() / (own_fall @ own_fall))
        pairs = (*self.pairs[1 - _MEMORY :], (step, fall))
        return replace(self, pairs=pairs, scale=scale if 0 < scale < torch.inf else self.scale)
