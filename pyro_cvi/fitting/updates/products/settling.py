"""Judge, window by window, whether the steps on a large product have come to rest.

Along its flat valleys q may go on moving by many standard deviations for next to no gain. So only
the loss is asked whether q is still under way, and not the distance that q has travelled.
"""

import math
import statistics
from dataclasses import replace

from pyro_cvi.fitting.updates.schedule import NoiseSchedule, is_falling

_MIN_WINDOW = 20  # steps of each row
_WINDOWS_IN_HISTORY = 4  # a window is no shorter than the steps so far, divided by this
# A fall within one window is notable from this share of the nats that noise is allowed to cost.
_NOTABLE_SHARE = 0.4
_RATE_CUT = 2
# The clocks already make the rates fall as 1 / t. At this ceiling they give all steps about equal
# weight, and a lower one would leave q with the noise of the early steps.
_LOWEST_CEILING = 0.25


def observed(
    schedule: NoiseSchedule,
    loss: float,
    scatter: float,
    count: float,
    tolerance: float,
    batches: float,
) -> NoiseSchedule:
    """Return the schedule after one step. A window in which the loss stood still halves the rates.

    :param scatter: The variance that such steps leave in a coordinate, as a share of q's own.
    :param count: The number of coordinates, each with the weight of its entropy in the loss.
    :param tolerance: The variance that noise may leave.
    :param batches: How many times longer a window must be, since each step sees only a batch.
    """
    window = schedule.window
    window = replace(window, losses=(*window.losses, loss), scatter=window.scatter + scatter)
    length, pull = len(window.losses), window.pull
    is_short = length < max(_MIN_WINDOW * batches, schedule.steps / _WINDOWS_IN_HISTORY)
    if is_short or (pull is not None and not pull.is_long_enough):
        return replace(schedule, error=math.inf, window=window)

    following = NoiseSchedule(None, schedule.ceiling, schedule.steps + length)
    half = length // 2
    fall = statistics.fmean(window.losses[:half]) - statistics.fmean(window.losses[half:])
    # A cut of the rates lowers the loss by what their noise had cost. Were that taken for progress,
    # the rates would go up and down without end.
    noise = schedule.last_spread if schedule.is_cutting else 0.0
    is_notable = fall > _NOTABLE_SHARE * max(tolerance, noise) * count / 2
    if is_notable and is_falling([loss / fall for loss in window.losses]):
        return replace(following, ceiling=min(1.0, _RATE_CUT * schedule.ceiling))
    if pull is not None and pull.is_drifting(tolerance):
        return following
    error = max(window.scatter / length, pull.error if pull else 0.0)
    ceiling = max(_LOWEST_CEILING, schedule.ceiling / _RATE_CUT)
    return replace(following, ceiling=ceiling, error=error, last_spread=error)
