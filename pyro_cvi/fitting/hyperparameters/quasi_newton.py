"""The L-BFGS direction for the parameters, with closed forms as its first guess."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

_MEMORY = 20  # the most pairs of a step and its change in the gradient; older ones are stale
_FIRST_STEP = 0.5  # in unconstrained space, where one is a factor of e in a scale
_GROWTH = 4.0  # of the step, where the ELBO does not bend down
_LEAST_SLOPE = 1e-300  # keeps the first step finite when the gradient is zero


class ClosedForms(NamedTuple):
    """Which of the P coordinates of the parameters have an exact maximizer, and where that is."""

    move: Tensor  # (P,), to the maximizer; zero where there is none
    is_known: Tensor  # (P,)

    @staticmethod
    def none_like(vector: Tensor) -> "ClosedForms":
        """Return the closed forms of a ``(P,)`` vector in which no coordinate has one."""
        return ClosedForms(torch.zeros_like(vector), torch.zeros_like(vector, dtype=torch.bool))


@dataclass(frozen=True)
class Curvature:
    """What L-BFGS remembers. Checkpoints hold its fields by name."""

    pairs: tuple[tuple[Tensor, Tensor], ...] = ()  # steps, and the falls in the gradient over them
    scale: float | None = None  # the inverse curvature of parameters without a closed form

    def direction(self, gradient: Tensor, closed: ClosedForms, units: Tensor) -> Tensor:
        """Return the ``(P,)`` step for this gradient of the ELBO, by the two-loop recursion.

        The closed forms give the first guess at their own coordinates' curvature. The other
        coordinates are taken to be alike once each is measured in its ``units``.
        """
        scalar: Tensor | float | None = self.scale
        if scalar is None:
            steepest = torch.where(closed.is_known, 0.0, gradient * units).abs().max()
            scalar = _FIRST_STEP / steepest.clamp(min=_LEAST_SLOPE)
        scale = scalar * units.square()
        if not self.pairs and closed.move @ gradient >= 0:
            return torch.where(closed.is_known, closed.move, scale * gradient)
        ratio = (closed.move / gradient).abs().nan_to_num(0.0, 0.0)
        guess = torch.where(closed.is_known, ratio, scale)
        vector = gradient
        amounts = []
        for step, fall in reversed(self.pairs):
            amounts.append(step @ vector / (step @ fall))
            vector = vector - amounts[-1] * fall
        vector = guess * vector
        for step, fall in self.pairs:
            vector = vector + (amounts.pop() - fall @ vector / (step @ fall)) * step
        return vector

    def after(self, step: Tensor, before: Tensor, after: Tensor, units: Tensor) -> "Curvature":
        """Return the memory with one more step, given the gradients ``before`` and ``after`` it.

        All arguments are ``(P,)``. ``units`` is zero where a coordinate has a closed form. For the
        step s and the fall y in the gradient, both in those units, the new scale is |sᵀy| / yᵀy.
        """
        fall = before - after
        # Where the ELBO does not bend down, the next step should simply be longer. So the pair is
        # given the curvature that would put the optimum at ``_GROWTH`` times this step.
        shortfall = step @ before / _GROWTH - step @ fall
        if shortfall > 0 and step @ fall <= 0:
            fall = fall + shortfall / (step @ before) * before
        if not step @ fall > 0:
            return self
        scaled_step = torch.where(units > 0, step / units, 0.0)
        scaled_fall = fall * units
        scale = float((scaled_step @ scaled_fall).abs() / (scaled_fall @ scaled_fall))
        pairs = (*self.pairs[1 - _MEMORY :], (step, fall))
        return replace(self, pairs=pairs, scale=scale if 0 < scale < torch.inf else self.scale)
