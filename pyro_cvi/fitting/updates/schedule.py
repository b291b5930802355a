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

_MIN_WINDOW = 4  # steps, so that each half of a window has two losses
_WINDOWS_IN_HISTORY = 4  # a window is no shorter than the steps so far, divided by this
_WINDOW_TURNOVERS = 3.0  # Σ β over a window, after which q has forgotten where the window began
_SETTLED = 0.6  # squared displacement over summed squared steps; pure noise gives about 0.3
_MORE_DRAWS = 4  # the factor by which the draws grow, which halves the deviation of the noise
_RATE_CUT = 2  # the divisor of the rate once q has settled, which halves the variance left in it
_DEEP_RATE_CUT = 4  # the same while the noise is wider than q itself
_RATE_GROWTH = 2  # the factor on the ceiling while the steps line up, which undoes one cut
# A settled window's squared displacement is about this multiple of the variance left at its end,
# since most of it is the larger error with which the window began.
_DISPLACEMENT_OVER_SPREAD = 4
_MOST_SPREAD_FALL = 4  # from one window to the next; a greater fall is put down to chance
_EARLY_CEILING = 0.1  # on the rate, below which a window is long enough to judge parameters too
_NOTABLE_FALL = 0.1  # nats; a smaller fall in the loss is not worth waiting for
_STANDARD_ERRORS = 1.5  # by which the loss must fall, for that to be more than noise


@dataclass(frozen=True)
class Window:
    """Sums over the steps since the last verdict. Checkpoints hold its fields by name."""

    anchor: Mapping[int, Factor] = field(default_factory=dict)  # q when it began
    losses: tuple[float, ...] = ()
    turnover: float = 0.0  # Σ β, of the slowest block in each step
    greatest: float = 0.0  # and of the quickest
    travelled: float = 0.0  # the sum of the steps' squared lengths
    scatter: float = 0.0  # the sum of the variances that those steps would leave in q
    pull: GradientWindow | None = None  # on the parameters, if there are any

    def after(
        self, old: Sequence[Factor], loss: float, moves: Mapping[int, Move], ceiling: float
    ) -> "Window":
        """Return the window with one more step, which began at the factors ``old``.

        A block that could not move counts at the rate ``ceiling``, and so does a step of no block.
        """
        rates = [move.rate or ceiling for move in moves.values()]
        # At rate β, steps of squared length s scatter q with a variance of s / 2β.
        scatter = sum(move.distance / (2 * move.rate) for move in moves.values() if move.rate)
        return Window(
            anchor=self.anchor or {block_index: old[block_index] for block_index in moves},
            losses=(*self.losses, loss),
            turnover=self.turnover + min(rates, default=ceiling),
            greatest=self.greatest + max(rates, default=ceiling),
            pull=self.pull,
            travelled=self.travelled + sum(move.distance for move in moves.values()),
            scatter=self.scatter + scatter,
        )


def _coordinates(estimate: ElboEstimate | None, moves: Mapping[int, Move]) -> float:
    """Return the number of coordinates of the blocks in ``moves`` over all ranks, or 1 if none."""
    if estimate is None:
        return 1
    return sum(estimate.plan.total(index, estimate.factors[index].size) for index in moves) or 1


def is_falling(losses: Sequence[float]) -> bool:
    """Return whether the later half of the losses is lower by more than noise explains."""
    half = len(losses) // 2
    fall = statistics.fmean(losses[:half]) - statistics.fmean(losses[half:])
    # The variance is estimated from successive differences, which a trend hardly changes.
    changes = (later - earlier for earlier, later in pairwise(losses))
    variance = statistics.fmean(change * change for change in changes) / 2
    return fall > max(_NOTABLE_FALL, _STANDARD_ERRORS * math.sqrt(2 * variance / half))


@dataclass(frozen=True)
class NoiseSchedule:
    """The present number of draws and limit on the rate. Checkpoints hold its fields by name."""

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
        """Return the schedule with one more step of the parameters in its window."""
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
        """Return the schedule after one step. If that ends a window, the noise may be cut.

        :param old: The factors before the step.
        :param new: The estimate after it, or None if only parameters are being fitted.
        :param pairs: The pairs of draws that the step used, and the most that are allowed. The
            most is zero if more draws would not help, as on a minibatch.
        :param tolerance: The variance that noise may leave in a coordinate, relative to q's own.
        """
        used_pairs, most_pairs = pairs
        window = self.window.after(old, loss, moves, self.ceiling)
        length = len(window.losses)
        pull = window.pull
        # The user's optimizer may go on for long, and q should track it without needless noise.
        is_tracking = pull is not None and pull.scatter is None
        is_pull_short = pull is not None and not pull.is_long_enough
        # The first cuts of a minibatch's noise need not wait for a verdict on that optimizer.
        cuts_early = (
            is_tracking and bool(moves) and most_pairs == 0 and self.ceiling > _EARLY_CEILING
        )
        if (
            length < max(_MIN_WINDOW, self.steps / _WINDOWS_IN_HISTORY)
            or window.turnover < _WINDOW_TURNOVERS
            or (is_pull_short and not cuts_early)
        ):
            return replace(self, error=math.inf, window=window)

        # The window is over. While q or the parameters are under way, the noise is left as it is.
        following = NoiseSchedule(self.pairs, self.ceiling, self.steps + length)
        displacement = squared_length(new.plan, window.anchor, new.factors) if new else 0.0
        is_pulled = is_pull_short or bool(pull and pull.is_drifting(tolerance))
        is_waiting = is_falling(window.losses) or is_pulled
        is_moving = displacement > max(_SETTLED * window.travelled, tolerance**2)
        if is_moving or (is_waiting and not is_tracking):
            # Equal steps in one line would give a displacement of length × travelled.
            is_lined_up = displacement > length / 2 * window.travelled
            growth = _RATE_GROWTH if is_lined_up else 1
            return replace(following, ceiling=min(1.0, self.ceiling * growth))

        # Now q has settled, and what is left of its movement is noise.
        coordinates = _coordinates(new, moves)
        error = window.scatter / length / coordinates
        spread = displacement / _DISPLACEMENT_OVER_SPREAD / coordinates
        # Batches from shuffled passes cancel, which only the displacement shows. But one
        # displacement can be small by chance, so the last must agree.
        if most_pairs == 0:
            error = min(error, max(spread, self.last_spread / _MOST_SPREAD_FALL))
        error = max(error, pull.error if pull else 0.0)
        rate = min(self.ceiling, window.greatest / length)  # the one that the steps really had
        if is_waiting:
            return replace(following, ceiling=rate / _RATE_CUT)
        if used_pairs < most_pairs and error > tolerance / _MORE_DRAWS:
            return replace(following, pairs=min(most_pairs, used_pairs * _MORE_DRAWS), error=error)
        if error < tolerance**2:  # there is no noise to speak of, so a cut would only slow q
            ceiling = self.ceiling
        elif error > 1:
            ceiling = rate / _DEEP_RATE_CUT
        else:
            ceiling = rate / _RATE_CUT
        return replace(following, ceiling=ceiling, error=error, last_spread=spread)
