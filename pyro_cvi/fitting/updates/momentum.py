"""Nesterov's momentum for the means of large sampled Gamma blocks, while the loss is falling.

Such a block has no curvature between its coordinates, so along the narrow valleys of a
factorization its steps are short. The momentum restarts when a step turns against it, or the
loss rises by more than its noise.
"""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

from torch import Tensor

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.fitting.updates.schedule import is_falling
from pyro_cvi.fitting.updates.sweep import Move
from pyro_cvi.messages.estimate import ElboEstimate

_MOST_MOMENTUM = 0.99  # below one, so that every velocity dies away
_SHORT_STEP = 0.5  # a block whose steps may be longer than this is well conditioned
# Momentum is stable only below the best rate for the stiffest direction, and the line search has
# seen only the last. So the rate is this share of the one that it suggests, and grows slowly.
_RATE_SHARE = 0.5
_RATE_GROWTH = 1.02
_LEAST_RATE = 0.01  # so that one very short step does not slow all the later ones
_MIN_PATIENCE = 30  # steps, before which the loss is too short a series to show that it is level
_RECENT = 10  # losses, whose median change is the measure of their noise
_RISE = 5.0  # of those changes above the lowest loss, which is more than noise explains


@dataclass(frozen=True)
class BlockMomentum:
    """What the momentum of one block remembers. Checkpoints hold its fields by name."""

    position: Tensor  # log E[x] after the last step, before it was carried on
    rate: float
    age: int = 0  # steps since the last restart


def _carried(
    old: Gamma, new: Gamma, move: Move, last: BlockMomentum | None, restart: bool
) -> tuple[Gamma, BlockMomentum]:
    """Return the factor ``new`` carried on along its velocity in log E[x], and the next state.

    Each coordinate goes on by the share (√κ - 1) / (√κ + 1) of its velocity, for its condition
    number κ. At an age of t steps, that share is at most Nesterov's (t + 1) / (t + 4).
    """
    position = (new.alpha / new.beta).log()
    if last is None:
        return new, BlockMomentum(position, move.next_rate)
    rate = max(_LEAST_RATE, min(last.rate * _RATE_GROWTH, move.next_rate * _RATE_SHARE))
    velocity = position - last.position
    step = position - (old.alpha / old.beta).log()
    if restart or (new.alpha * step) @ velocity <= 0:
        return new, BlockMomentum(position, rate)
    # A prior's curvature in log x is about one, so α over the rate is the condition number.
    root = (new.alpha / rate).sqrt()
    most = min(_MOST_MOMENTUM, (last.age + 1) / (last.age + 4))
    share = ((root - 1) / (root + 1)).clamp(0, most)
    return new.shifted(share * velocity), BlockMomentum(position, rate, last.age + 1)


@dataclass(frozen=True)
class Momentum:
    """The momentum of all blocks. Checkpoints hold its fields by name."""

    blocks: Mapping[int, BlockMomentum] = field(default_factory=dict)
    losses: tuple[float, ...] = ()  # since the first block got momentum
    lowest: float = math.inf  # since the last restart
    is_spent: bool = False  # the loss has stopped falling, so no block gets momentum again

    def apply(
        self, before: ElboEstimate, after: ElboEstimate, moves: Mapping[int, Move]
    ) -> tuple[ElboEstimate, dict[int, Move], "Momentum"]:
        """Add momentum to the sweep that led from ``before`` to ``after``.

        Return the estimate further along, the moves with next rates that are safe under momentum,
        and the next state.
        """
        losses = (*self.losses, before.loss()) if self.blocks else ()
        moves = dict(moves)
        if self.is_spent or (
            len(losses) > _MIN_PATIENCE and not is_falling(losses[len(losses) // 2 :])
        ):
            return after, moves, Momentum(is_spent=True)
        changes = [abs(later - earlier) for earlier, later in pairwise(losses[-_RECENT:])]
        has_risen = bool(changes) and losses[-1] > self.lowest + _RISE * statistics.median(changes)
        changed = {}
        blocks = {}
        for index in (after.plan.sampled_blocks & moves.keys()) - after.plan.totals.keys():
            old = before.factors[index]
            new = after.factors[index]
            move = moves[index]
            is_wanted = index in self.blocks or (
                move.next_rate <= _SHORT_STEP and new.size > MAX_SAMPLED_DENSE
            )
            if is_wanted and new.power:
                assert isinstance(old, Gamma) and isinstance(new, Gamma)
                last = self.blocks.get(index)
                changed[index], blocks[index] = _carried(old, new, move, last, has_risen)
                moves[index] = replace(move, next_rate=blocks[index].rate)
        lowest = before.loss() if has_risen else min(self.lowest, before.loss())
        if changed:
            after = after.replace(changed)
        return after, moves, Momentum(blocks, losses, lowest)
