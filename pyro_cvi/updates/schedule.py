"""Average out the noise of draws and minibatches, with no rate to tune.

While q is still drifting, its steps line up and it ends a window about as far from where it
began as it has travelled. Once noise dominates, the steps cancel. The noise is then cut, by more
draws while they are affordable and by a smaller rate after that, until q is still enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyro_cvi.families.factor import Factor
from pyro_cvi.updates.mirror import Move, divergences

_MIN_WINDOW = 4
_WINDOW_TURNOVERS = 3.0  # Σ β over a window, after which q has forgotten where the window began
_SETTLED = 0.6  # squared displacement over summed squared steps; pure noise gives about 0.3
_MORE_DRAWS = 4


@dataclass(frozen=True)
class NoiseSchedule:
    pairs: int | None = None  # of draws per step; None for the least that the terms need
    ceiling: float = 1.0  # on every block's rate
    error: float = float("inf")  # the variance per coordinate that noise leaves in a settled q
    anchor: tuple[Factor, ...] = ()  # q when the window began
    steps: int = 0
    turnover: float = 0.0
    travelled: float = 0.0
    scatter: float = 0.0

    def observe(
        self,
        old: Sequence[Factor],
        new: Sequence[Factor],
        moves: Sequence[Move],
        pairs: tuple[int, int],
        tolerance: float,
    ) -> "NoiseSchedule":
        """The schedule after one step, given the pairs of draws used and the most allowed."""
        window = replace(
            self,
            error=float("inf"),
            anchor=self.anchor or tuple(old),
            steps=self.steps + 1,
            turnover=self.turnover + min(move.rate or self.ceiling for move in moves),
            travelled=self.travelled + sum(move.distance for move in moves),
            # At rate β, steps of squared length s scatter q with a variance of s / 2β.
            scatter=self.scatter + sum(m.distance / (2 * m.rate) for m in moves if m.rate),
        )
        if window.steps < _MIN_WINDOW or window.turnover < _WINDOW_TURNOVERS:
            return window
        displacement = sum(divergences(a, b)[1] for a, b in zip(window.anchor, new, strict=True))
        error = window.scatter / window.steps / sum(len(factor.mean) for factor in new)
        if displacement > max(_SETTLED * window.travelled, tolerance**2):
            drifting = displacement > window.steps / 2 * window.travelled
            return NoiseSchedule(self.pairs, min(1.0, self.ceiling * (2 if drifting else 1)))
        used, most = pairs
        if used < most and error > tolerance / _MORE_DRAWS:
            return NoiseSchedule(min(most, used * _MORE_DRAWS), self.ceiling, error)
        quiet = error < tolerance**2  # no noise to speak of, so a smaller rate would only slow
        return NoiseSchedule(self.pairs, self.ceiling / (1 if quiet else 2), error)
