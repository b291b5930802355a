"""Fit ``z`` first, with ``sigma`` held at its start, in a model that has ``sigma * z``.

At z = 0 the product has a saddle, so joint steps from there are short and throw the scale far off.
Given the scale, the model is the centred one, whose steps are full.
"""

from collections.abc import Collection
from functools import partial

import torch

from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.fitting.updates.recovery import improves
from pyro_cvi.fitting.updates.rule import finite_messages
from pyro_cvi.messages.estimate import ElboEstimate

_MOST_STEPS = 8
# The precisions that are added to the scalars in turn, until the step's precision is valid.
_HOLDS = (1e2, 1e4, 1e6, 1e9, 1e12, 1e15)
_RATES = (1.0, 0.25, 1 / 16)  # of the mean's move
_SETTLED = 0.05  # nats for each coordinate; a full step that gains less is the last


def _held_step(estimate: ElboEstimate, block_index: int, held: list[int]) -> ElboEstimate | None:
    """Return the estimate after a step of all but the ``held`` coordinates, if that gains."""
    old = estimate.factors[block_index]
    index = torch.tensor(held, device=old.mean.device)
    design = SparseDesign(torch.ones_like(old.mean[index, None]), index[:, None], old.size)
    messages = finite_messages(estimate, block_index)
    slope = messages.gradient[index]
    for hold in _HOLDS:
        messages.add(design, -slope, torch.full_like(slope, hold))
        slope = torch.zeros_like(slope)
        new = old.step(messages, 1.0)
        if new is None:
            continue
        move = (new.mean - old.mean).index_fill(0, index, 0.0)
        for rate in _RATES:
            proposal = estimate.replace(
                {block_index: new.shifted(old.mean + rate * move - new.mean)}
            )
            if improves(proposal, estimate):
                return proposal
    return None


def with_scales_held(estimate: ElboEstimate, new: Collection[int]) -> ElboEstimate:
    """Return the estimate after a few steps of each ``new`` block with scales and effects."""
    plan = estimate.plan
    if plan.scalings is None or estimate.is_noisy or plan.trace.is_batch:
        return estimate
    for block_index in new:
        block = plan.blocks[block_index]
        spans = [span for name, span in block.spans.items() if name in plan.scalings.scalars]
        held = [place for span in spans for place in range(span.start, span.stop)]
        if not held or plan.scalings.multipliers.keys().isdisjoint(block.names):
            continue
        for _ in range(_MOST_STEPS):
            before = estimate
            stepped = plan.ranks.attempt(partial(_held_step, before, block_index, held))
            estimate = stepped or before
            if not improves(estimate, before, by=_SETTLED * block.size):
                break
    return estimate
