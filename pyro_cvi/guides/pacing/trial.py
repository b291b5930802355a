"""Let the user's optimizer try some steps of q, and see whether it gains faster than the engine.

The judge is the user's own loss, on the same random numbers at three values of q: halfway through
the engine's latest steps, after them, and after the optimizer's.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_cvi.guides.custom.svi_fallback import SVIFallback
from pyro_cvi.tracing.program import Program

# The engine's work before the first trial, in SVI's steps: so much in any case, and so much more if
# it is wholly trusted. Each later trial waits for the factor times as much.
_FIRST_TRIAL, _IF_TRUSTED, _LATER = 35.0, 120.0, 4.0
# A trial's steps: at least so many, which outlast Adam's first kicks, or this share of all so far.
_LEAST_STEPS, _SHARE_OF_CALLS = 20, 0.08
DRAWS = 5  # on which each value of q is judged
_STANDARD_ERRORS = 2.0  # by which a difference must exceed zero to count
# Nats. So few draws often show a smaller gain by chance, even from a q that is at its optimum.
_NOTABLE_GAIN = 0.5
# A trial ends at once if its loss rises by so many nats, and by so many times its first size.
_WRECK_NATS, _WRECK_TIMES = 100.0, 10.0
# Gains shrink as a fit goes on, which favours the engine, whose steps came first.
_HEAD_START = 2.0


def _copies(leaves: Sequence[Tensor]) -> list[Tensor]:
    return [leaf.detach().clone() for leaf in leaves]


@torch.no_grad()
def _write(leaves: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for leaf, value in zip(leaves, values, strict=True):
        leaf.copy_(value)


def _is_positive(samples: Sequence[float]) -> bool:
    """Whether the samples' mean is above zero by more than their noise explains."""
    if not all(map(math.isfinite, samples)):
        return sum(samples) > 0
    error = statistics.stdev(samples) / math.sqrt(len(samples))
    return statistics.fmean(samples) > _STANDARD_ERRORS * error


@dataclass
class Trials:
    """When the next trial is due, and the values of q for it. Checkpoints hold the fields."""

    held: int = 0  # trials so far
    halfway: list[Tensor] = field(default_factory=list)
    halfway_call: int = 0
    start: list[Tensor] = field(default_factory=list)  # q as the present trial began
    start_call: int = 0
    length: int = 0  # of the present trial; zero if there is none
    first_loss: float | None = None  # of its steps

    def note_engine_step(
        self, leaves: Sequence[Tensor], calls: int, engine_work: float, trust: float
    ) -> None:
        """Keep q if the next trial needs it, and begin that trial if it is due."""
        due = (_FIRST_TRIAL + _IF_TRUSTED * trust) * _LATER**self.held
        if not self.halfway or [x.shape for x in self.halfway] != [x.shape for x in leaves]:
            if engine_work >= due / 2:
                self.halfway, self.halfway_call = _copies(leaves), calls
        elif engine_work >= due:
            self.start, self.start_call = _copies(leaves), calls
            self.length = max(_LEAST_STEPS, int(_SHARE_OF_CALLS * calls))

    def is_over(self, calls: int) -> bool:
        return calls >= self.start_call + self.length

    def ends_in_wreck(self, leaves: Sequence[Tensor], loss: float) -> bool:
        """Note the loss of a trial's step. If it has exploded, end the trial and restore q."""
        if self.first_loss is None:
            self.first_loss = loss
        if loss - self.first_loss < max(_WRECK_NATS, _WRECK_TIMES * abs(self.first_loss)):
            return False
        _write(leaves, self.start)
        self._end()
        return True

    def _end(self) -> None:
        self.held += 1
        self.halfway, self.start, self.length, self.first_loss = [], [], 0, None

    def optimizer_wins(
        self,
        leaves: Sequence[Tensor],
        plain: SVIFallback,
        program: Program,
        engine_cost: float,
        is_weak: bool,
    ) -> bool:
        """End the trial, and leave the guide at the better q.

        ``engine_cost`` is the work of each call between ``halfway`` and the trial, in SVI's steps.
        If neither is clearly faster, the optimizer wins just where the engine's steps are weak.
        """
        values = self.halfway, self.start, _copies(leaves)
        engine_work = engine_cost * (self.start_call - self.halfway_call)
        try:
            halfway, start, end = (_losses(leaves, value, plain, program) for value in values)
        finally:
            _write(leaves, values[-1])
        gains = [before - after for before, after in zip(start, end, strict=True)]
        leads = [
            _HEAD_START * gain / self.length - (before - after) / engine_work
            for gain, before, after in zip(gains, halfway, start, strict=True)
        ]
        has_gained = _is_positive(gains) and statistics.fmean(gains) > _NOTABLE_GAIN
        if is_weak:
            wins = not _is_positive([-lead for lead in leads])
        else:
            wins = has_gained and _is_positive(leads)
        if not (wins or has_gained):
            _write(leaves, self.start)
        self._end()
        return wins


def _losses(
    leaves: Sequence[Tensor], values: Sequence[Tensor], plain: SVIFallback, program: Program
) -> list[float]:
    """The user's loss at these values of q, on each of the same few draws."""
    _write(leaves, values)
    losses = []
    with torch.random.fork_rng():
        for _ in range(DRAWS):
            try:
                losses.append(float(plain.evaluate_loss(program)))
            except (ValueError, torch.linalg.LinAlgError):
                losses.append(math.inf)
    return losses
