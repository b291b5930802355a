"""The L-BFGS direction for the parameters, with closed forms as its first guess."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

_MEMORY = 20
_FIRST_STEP = 0.5  # in unconstrained space, where one is a factor of e in a scale
_GROWTH = 4.0


@dataclass(frozen=True)
class Curvature:
    pairs: tuple[tuple[Tensor, Tensor], ...] = ()  # steps, and the falls in the gradient over them
    scale: float | None = None  # the inverse curvature of parameters without a closed form

    def direction(self, gradient: Tensor, closed: Tensor, units: Tensor) -> Tensor:
        """``closed`` is the move to each closed-form maximizer, and NaN where there is none.

        The other parameters are taken to be alike once each is measured in its ``units``.
        """
        ratio = closed / gradient
        known = ~closed.isnan()
        rest = torch.where(known, 0.0, gradient * units).abs().max().clamp(min=1e-300)
        scale = (_FIRST_STEP / rest if self.scale is None else self.scale) * units.square()
        if not self.pairs and closed.nan_to_num() @ gradient >= 0:
            return torch.where(known, closed, scale * gradient)
        guess = torch.where(known, ratio.abs().nan_to_num(0.0, 0.0), scale)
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
