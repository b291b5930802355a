"""Notice that the last step on a large product went wrong, and take it back."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from pyro_cvi.factors.located import Located
from pyro_cvi.fitting.stopping import StepOutcome
from pyro_cvi.fitting.updates.products.memory import ProductState
from pyro_cvi.fitting.updates.products.pulls import PartView
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.fitting.updates.sweep import Move
from pyro_cvi.messages.estimate import ElboEstimate

# A loss has jumped if it exceeds the least of the last few by this many times its noise.
_JUMP, _COMPARED_LOSSES = 5.0, 3
_KEPT_LOSSES = 10  # from whose changes that noise is estimated
_CAUTION, _RECOVERY = 0.7, 1.03  # factors on the rates after a step is undone, and after any other


def has_jumped(loss: float, estimate: ElboEstimate, losses: Sequence[float]) -> bool:
    """Return whether a loss is above the earlier ones by more than noise can explain.

    The noise is at least that of a Gaussian target, whose variance is half a coordinate's weight.
    """
    plan = estimate.plan
    variances = (plan.free_size(i) * plan.blocks[i].weight ** 2 / 2 for i in plan.sampled_blocks)
    noise = math.sqrt(sum(variances))
    if len(losses) == _KEPT_LOSSES:
        noise = max(noise, statistics.median(abs(new - old) for old, new in pairwise(losses)))
    return bool(losses) and not loss <= min(losses[-_COMPARED_LOSSES:]) + _JUMP * noise


def gone_well(memory: ProductState, loss: float) -> ProductState:
    """Return the memory after a step that set out from this loss."""
    return replace(
        memory,
        age=memory.age + 1,
        losses=(*memory.losses[1 - _KEPT_LOSSES :], loss),
        boldness=min(1.0, _RECOVERY * memory.boldness),
        run=memory.run + 1,
    )


def taken_back(estimate: ElboEstimate, views: Sequence[PartView], state: StepState) -> StepOutcome:
    """Undo the last Newton step, so that the next sets out from rest and with more care."""
    memory, part_states = state.products, []
    changed: dict[int, Located] = {}
    for view, old in zip(views, memory.parts, strict=True):
        if old is not None:
            times = [(-log_times).exp() for log_times in old.log_times]
            changed |= view.moved(-old.shift, times)
            old = replace(old, velocity=torch.zeros_like(old.velocity))
        part_states.append(old)
    # With no losses to compare, the next step is sure to go forward unless its own is not finite.
    boldness = _CAUTION * memory.boldness
    cautious = ProductState(memory.age, tuple(part_states), trades=memory.trades, boldness=boldness)
    later = replace(state, products=cautious, schedule=replace(state.schedule, error=math.inf))
    moves = dict.fromkeys(changed, Move(1.0, math.inf, 1.0))
    return StepOutcome(estimate.replace(changed), moves, later)
