"""Average out the noise of draws and minibatches, with no rate to tune.

While q is still drifting, its steps line up and it ends a window about as far from where it
began as it has travelled. Once noise dominates, the steps cancel. The noise is then cut, by more
draws while they are affordable and by a smaller rate after that, until q is still enough.

Among many coordinates, the noise of most can hide the drift of a few. So nothing is cut while
the loss is still falling from one window to the next.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.extrapolation import squared_length
from pyro_cvi.fitting.updates.gradient_window import GradientWindow
from pyro_cvi.fitting.updates.sweep import Move
from pyro_cvi.messages.estimate import ElboEstimate

_MIN_WINDOW = 4
_WINDOWS_IN_HISTORY = 4  # a window is no shorter than this share of the steps so far
_WINDOW_TURNOVERS = 3.0  # Σ β over a window, after which q has forgotten where the window began
_SETTLED = 0.6  # squared displacement over summed squared steps; pure noise gives about 0.3
_MORE_DRAWS = 4
_EARLY_CEILING = 0.1  # on the rate, below which a window is long enough to judge parameters too
_NOTABLE_FALL = 0.1  # nats


@dataclass(frozen=True)
class Window:
    anchor: Mapping[int, Factor] = field(default_factory=dict)  # q when it began
    losses: tuple[float, ...] = ()
    turnover: float = 0.0  # Σ β, of the slowest block in each step
    greatest: float = 0.0  # and of the quickest
    travelled: float = 0.0
    scatter: float = 0.0
    pull: GradientWindow | None = None  # on the parameters, if there are any

    def after(
        self, old: Sequence[Factor], loss: float, moves: Mapping[int, Move], ceiling: float
    ) -> "Window":
        return Window(
            anchor=self.anchor or {number: old[number] for number in moves},
            losses=(*self.losses, loss),
            turnover=self.turnover
            + min((move.rate or ceiling for move in moves.values()), default=ceiling),
            greatest=self.greatest
            + max((x.rate or ceiling for x in moves.values()), default=ceiling),
            pull=self.pull,
            travelled=self.travelled + sum(move.distance for move in moves.values()),
            # At rate β, steps of squared length s scatter q with a variance of s / 2β.
            scatter=self.scatter + sum(m.distance / (2 * m.rate) for m in moves.values() if m.rate),
        )


def is_falling(losses: Sequence[float]) -> bool:
    """Whether the second half of the losses is lower than the first by more than noise explains."""
    half = len(losses) // 2
    fall = statistics.fmean(losses[:half]) - statistics.fmean(losses[half:])
    # From successive differences, which a trend hardly changes.
    variance = statistics.fmean((b - a) * (b - a) for a, b in pairwise(losses)) / 2
    return fall > max(_NOTABLE_FALL, 1.5 * math.sqrt(2 * variance / half))


@dataclass(frozen=True)
class NoiseSchedule:
    pairs: int | None = None  # of draws per step; None for the least that the terms need
    ceiling: float = 1.0  # on the rate of every global block
    steps: int = 0  # in the windows before this one
    error: float = math.inf  # the variance per coordinate that noise leaves in q, if it has settled
    last_spread: float = math.inf  # as the last settled window's own displacement measured that
    window: Window = Window()

    @property
    def is_cutting(self) -> bool:
        """Whether the last window had settled."""
        return self.last_spread < math.inf

    def pulled(self, pull: GradientWindow) -> "NoiseSchedule":
        """With one more step of the parameters."""
        total = self.window.pull + pull if self.window.pull else pull
        return replace(self, window=replace(self.window, pull=total))

    def observe(
        self,
        old: Sequence[Factor],
        new: ElboEstimate | None,
        loss: float,
        moves: Mapping[int, Move],
        pairs: tuple[int, int],
        tolerance: float,
    ) -> "NoiseSchedule":
        """The schedule after one step, given the pairs of draws used and the most allowed."""
        window = self.window.after(old, loss, moves, self.ceiling)
        length = len(window.losses)
        pull = window.pull
        # The user's optimizer may go on for long, and q should track it without needless noise.
        tracking = pull is not None and pull.scatter is None
        is_pull_short = pull is not None and not pull.is_long_enough
        # The first cuts of a minibatch's noise need not wait for a verdict on that optimizer.
        cuts_early = tracking and bool(moves) and pairs[1] == 0 and self.ceiling > _EARLY_CEILING
        if (
            length < max(_MIN_WINDOW, self.steps / _WINDOWS_IN_HISTORY)
            or window.turnover < _WINDOW_TURNOVERS
            or (is_pull_short and not cuts_early)
        ):
            return replace(self, error=math.inf, window=window)
        following = NoiseSchedule(self.pairs, self.ceiling, self.steps + length)
        displacement = squared_length(new.plan, window.anchor, new.factors) if new else 0.0
        is_pulled = is_pull_short or bool(pull and pull.is_drifting(tolerance))
        waiting = is_falling(window.losses) or is_pulled
        if displacement > max(_SETTLED * window.travelled, tolerance**2) or (
            waiting and not tracking
        ):
            drifting = displacement > length / 2 * window.travelled
            return replace(following, ceiling=min(1.0, self.ceiling * (2 if drifting else 1)))
        coordinates = sum(new.plan.total(n, new.factors[n].size) for n in moves if new) or 1
        error = window.scatter / length / coordinates
        # Most of a window's displacement is the larger error with which it began.
        spread = displacement / 4 / coordinates
        used, most = pairs
        # Batches from shuffled passes cancel, which only the displacement shows. But one
        # displacement can be small by chance, so the last must agree.
        if most == 0:
            error = min(error, max(spread, self.last_spread / 4))
        error = max(error, pull.error if pull else 0.0)
        if waiting:
            return replace(following, ceiling=min(self.ceiling, window.greatest / length) / 2)
        if used < most and error > tolerance / _MORE_DRAWS:
            return replace(following, pairs=min(most, used * _MORE_DRAWS), error=error)
        quiet = error < tolerance**2  # no noise to speak of, so a smaller rate would only slow
        # From the rate that the steps really had, and further while noise is wider than q itself.
        rate = min(self.ceiling, window.greatest / length)
        ceiling = self.ceiling if quiet else rate / (4 if error > 1 else 2)
        return replace(following, ceiling=ceiling, error=error, last_spread=spread)
