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
    """Sums over some steps of the P parameters. Checkpoints hold its fields by name."""

    total: Tensor  # (P,), the sum of the ELBO's gradients
    squares: Tensor  # (P,), the sum of their squares
    shift: Tensor  # (P,), how far the parameters have moved
    scatter: Tensor | None  # twice the nats that their noise costs; None under the user's optimizer
    steps: int = 1

    def __add__(self, other: "GradientWindow") -> "GradientWindow":
        """Join this window with a later one, or start anew if the number of parameters differs."""
        if self.total.shape != other.total.shape:
            return other
        scatter = None
        if self.scatter is not None and other.scatter is not None:
            scatter = self.scatter + other.scatter
        return GradientWindow(
            self.total + other.total,
            self.squares + other.squares,
            self.shift + other.shift,
            scatter,
            self.steps + other.steps,
        )

    @property
    def is_long_enough(self) -> bool:
        return self.steps >= _LEAST_STEPS

    def is_drifting(self, tolerance: float) -> bool:
        """Return whether the gradients line up, and the move along them has gained notably."""
        ratios = torch.where(self.squares > 0, self.total.square() / self.squares, 0.0)
        gain = self.total @ self.shift / self.steps
        return bool((ratios.mean() > _CANCELLED) & (gain > _NOTABLE_GAIN * tolerance))

    @property
    def error(self) -> float:
        """The mean variance that noise leaves in a parameter, in units of the ELBO's curvature.

        It is zero under the user's optimizer, whose noise the schedule cannot cut.
        """
        count = self.steps * max(1, len(self.total))
        return 0.0 if self.scatter is None else float(self.scatter) / count
