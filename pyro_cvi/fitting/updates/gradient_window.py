"""Whether the parameters have settled, judged from their noisy gradients over a window.

About an optimum the gradients cancel, by more than independent noise would. That test has no
units, and holds for any optimizer.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_LEAST_STEPS = 40  # several times an optimizer's momentum
_CANCELLED = 0.5  # the squared sum over the sum of squares; independent noise gives one
_NOTABLE_GAIN = 0.1  # over a window, as a share of the tolerance


@dataclass(frozen=True)
class GradientWindow:
    total: Tensor  # of the gradients
    squares: Tensor
    shift: Tensor  # of the parameters
    scatter: Tensor | None  # twice the nats that their noise costs; None under the user's optimizer
    steps: int = 1

    def __add__(self, other: "GradientWindow") -> "GradientWindow":
        if self.total.shape != other.total.shape:
            return other
        return GradientWindow(
            self.total + other.total,
            self.squares + other.squares,
            self.shift + other.shift,
            None if self.scatter is None or other.scatter is None else self.scatter + other.scatter,
            self.steps + other.steps,
        )

    @property
    def is_long_enough(self) -> bool:
        return self.steps >= _LEAST_STEPS

    def is_drifting(self, tolerance: float) -> bool:
        """Whether the gradients line up, and the parameters' move along them has gained notably."""
        ratios = torch.where(self.squares > 0, self.total.square() / self.squares, 0.0)
        gain = self.total @ self.shift / self.steps
        return bool((ratios.mean() > _CANCELLED) & (gain > _NOTABLE_GAIN * tolerance))

    @property
    def error(self) -> float:
        """The variance that noise leaves in each, in units of the ELBO's own curvature."""
        count = self.steps * max(1, len(self.total))
        return 0.0 if self.scatter is None else float(self.scatter) / count
