"""Average out the noise of draws and minibatches, with no rate to tune.

While q is still drifting, its steps line up and it ends a window about as far from where it
began as it has travelled. Once noise dominates, the steps cancel. The noise is then cut, by more
draws while they are affordable and by a smaller rate after that, until q is still enough.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyro_cvi.families.factor import Factor
from pyro_cvi.updates.mirror import Move, distance

_MIN_WINDOW = 4
_WINDOW_TURNOVERS = 3.0  # Σ β over a window, after which q has forgotten where the window began
_SETTLED = 0.6  # squared displacement over summed squared steps; pure noise gives about 0.3
_MORE_DRAWS = 4


@dataclass(frozen=True)
class Window:
    anchor: Mapping[int, Factor] = field(default_factory=dict)  # q when it began
    steps: int = 0
    turnover: float = 0.0
    travelled: float = 0.0
    scatter: float = 0.0

    def after(self, old: Sequence[Factor], moves: Mapping[int, Move], ceiling: float) -> "Window":
        return Window(
            anchor=self.anchor or {number: old[number] for number in moves},
            steps=self.steps + 1,
            turnover=self.turnover + min(move.rate or ceiling for move in moves.values()),
            travelled=self.travelled + sum(move.distance for move in moves.values()),
            # At rate β, steps of squared length s scatter q with a variance of s / 2β.
            scatter=self.scatter + sum(m.distance / (2 * m.rate) for m in moves.values() if m.rate),
        )


@dataclass(frozen=True)
class NoiseSchedule:
    pairs: int | None = None  # of draws per step; None for the least that the terms need
    ceiling: float = 1.0  # on the rate of every global block
    error: float = math.inf  # the variance per coordinate that noise leaves in q, if it has settled
    last_spread: float = math.inf  # as the last settled window's own displacement measured that
    window: Window = Window()

    def observe(
        self,
        old: Sequence[Factor],
        new: Sequence[Factor],
        moves: Mapping[int, Move],
        pairs: tuple[int, int],
        tolerance: float,
    ) -> "NoiseSchedule":
        """The schedule after one step, given the pairs of draws used and the most allowed."""
        window = self.window.after(old, moves, self.ceiling)
        if window.steps < _MIN_WINDOW or window.turnover < _WINDOW_TURNOVERS:
            return replace(self, error=math.inf, window=window)
        displacement = sum(
            distance(factor, new[number]) for number, factor in window.anchor.items()
        )
        if displacement > max(_SETTLED * window.travelled, tolerance**2):
            drifting = displacement > window.steps / 2 * window.travelled
            return NoiseSchedule(self.pairs, min(1.0, self.ceiling * (2 if drifting else 1)))
        coordinates = sum(len(new[number].mean) for number in moves)
        # Most of a window's displacement is the larger error with which it began.
        error, spread = window.scatter / window.steps / coordinates, displacement / 4 / coordinates
        # Batches from shuffled passes cancel, which only the displacement shows. But one
        # displacement can be small by chance, so the last must agree.
        if pairs[1] == 0:
            error = min(error, max(spread, self.last_spread / 4))
        used, most = pairs
        if used < most and error > tolerance / _MORE_DRAWS:
            return NoiseSchedule(min(most, used * _MORE_DRAWS), self.ceiling, error)
        quiet = error < tolerance**2  # no noise to speak of, so a smaller rate would only slow
        return NoiseSchedule(self.pairs, self.ceiling / (1 if quiet else 2), error, spread)
