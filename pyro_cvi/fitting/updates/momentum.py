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

_MOST = 0.99
_SHORT_STEP = 0.5  # a block whose steps may be longer than this is well conditioned
_RATE_GROWTH, _LEAST_RATE = 1.02, 0.01
_MIN_PATIENCE = 30
_RECENT = 10
_RISE = 5.0  # in typical changes of the loss


@dataclass(frozen=True)
class BlockMomentum:
    position: Tensor  # log E[x] after the last step, before it was carried on
    rate: float
    age: int = 0


def _carried(
    old: Gamma, new: Gamma, move: Move, last: BlockMomentum | None, restart: bool
) -> tuple[Gamma, BlockMomentum]:
    position = (new.alpha / new.beta).log()
    if last is None:
        return new, BlockMomentum(position, move.next_rate)
    # Momentum is stable only below the best rate for the stiffest direction, not for the last.
    rate = max(_LEAST_RATE, min(last.rate * _RATE_GROWTH, move.next_rate / 2))
    velocity, step = position - last.position, position - (old.alpha / old.beta).log()
    if restart or (new.alpha * step) @ velocity <= 0:
        return new, BlockMomentum(position, rate)
    # A prior's curvature in log x is about one, so α over the rate is the condition number.
    root = (new.alpha / rate).sqrt()
    share = ((root - 1) / (root + 1)).clamp(0, min(_MOST, (last.age + 1) / (last.age + 4)))
    return new.shifted(share * velocity), BlockMomentum(position, rate, last.age + 1)


@dataclass(frozen=True)
class Momentum:
    blocks: Mapping[int, BlockMomentum] = field(default_factory=dict)
    losses: tuple[float, ...] = ()
    lowest: float = math.inf  # since the last restart
    is_spent: bool = False

    def apply(
        self, before: ElboEstimate, after: ElboEstimate, moves: Mapping[int, Move]
    ) -> tuple[ElboEstimate, dict[int, Move], "Momentum"]:
        """The estimate further along, the moves with rates that are safe, and the next state."""
        losses, moves = (*self.losses, before.loss()) if self.blocks else (), dict(moves)
        if self.is_spent or (
            len(losses) > _MIN_PATIENCE and not is_falling(losses[len(losses) // 2 :])
        ):
            return after, moves, Momentum(is_spent=True)
        changes = [abs(later - earlier) for earlier, later in pairwise(losses[-_RECENT:])]
        risen = bool(changes) and losses[-1] > self.lowest + _RISE * statistics.median(changes)
        changed, blocks = {}, {}
        for number in (after.plan.sampled_blocks & moves.keys()) - after.plan.totals.keys():
            old, new, move = before.factors[number], after.factors[number], moves[number]
            wanted = number in self.blocks or (
                move.next_rate <= _SHORT_STEP and new.size > MAX_SAMPLED_DENSE
            )
            if wanted and new.power:
                assert isinstance(old, Gamma) and isinstance(new, Gamma)
                changed[number], blocks[number] = _carried(
                    old, new, move, self.blocks.get(number), risen
                )
                moves[number] = replace(move, next_rate=blocks[number].rate)
        lowest = before.loss() if risen else min(self.lowest, before.loss())
        return after.replace(changed) if changed else after, moves, Momentum(blocks, losses, lowest)
