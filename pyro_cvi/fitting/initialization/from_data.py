"""Move a start that the data contradicts by far, one coordinate at a time.

A noise scale may start a hundred times too small, or a vague prior's median thousands of units off.
Joint steps then let the other latents make up for it, and they end at a poor optimum or crawl back.
Mostly one intercept or scale is to blame, and a search along it takes a few passes over the data.
"""

import math
from collections.abc import Collection, Iterator

import torch

from pyro_cvi.fitting.updates.recovery import loss_if_valid
from pyro_cvi.messages.estimate import ElboEstimate

# A start is far if it loses this many nats for each row. That is a residual of six standard
# deviations in all of them.
_FAR = 20.0
_MOST_ROUNDS = 8  # each moves the one coordinate that gains the most
_CANDIDATES = 4  # the coordinates that a round tries, of those whose Newton steps promise the most
_MOST_DOUBLINGS = 12
_LEAST_SHARE = 0.25  # of the loss, that a move must gain


def _rows(estimate: ElboEstimate) -> float:
    """Return about how many observations the loss adds up, counting those outside a batch too."""
    plan = estimate.plan
    rows = max((len(piece.weight) for piece in plan.pieces), default=1)
    nodes = (node for piece in plan.opaque if piece.node for node in piece.node.parents)
    return plan.trace.scale * max(rows, len(plan.trace.roles), *(node.numel for node in nodes))


def _promising(estimate: ElboEstimate, blocks: Collection[int]) -> list[tuple[int, int, float]]:
    """Return the block, the place and the first stride of each coordinate that is worth a search."""
    found = []
    for index in blocks:
        messages = estimate.messages(index)
        slope = messages.gradient.nan_to_num(0.0, 0.0, 0.0)
        # Where a term is straight, as that of a scale which is far too large, the first stride is one.
        curvature = messages.curvature_diagonal.nan_to_num(0.0, 0.0, 0.0)
        strides = torch.where(curvature > slope.abs() / 1e3, slope / curvature, slope.sign())
        gains, places = (slope * strides).topk(min(_CANDIDATES, len(slope)))
        rows = zip(gains.tolist(), places.tolist(), strides[places].tolist(), strict=True)
        found += [(gain, index, place, stride) for gain, place, stride in rows if gain > 0]
    return [row[1:] for row in sorted(found, reverse=True)[:_CANDIDATES]]


def _along(estimate: ElboEstimate, index: int, place: int, stride: float) -> ElboEstimate:
    """Return the best estimate along one coordinate, in strides that double while the loss falls."""
    factor = estimate.factors[index]
    best = estimate
    for doublings in range(_MOST_DOUBLINGS):
        change = torch.zeros_like(factor.mean)
        change[place] = stride * 2**doublings
        moved = estimate.replace({index: factor.shifted(change)})
        if not loss_if_valid(moved) < loss_if_valid(best):
            break
        best = moved
    return best


def _moves(estimate: ElboEstimate, blocks: Collection[int]) -> Iterator[ElboEstimate]:
    """Yield the best estimate along each promising coordinate."""
    for candidate in estimate.plan.ranks.attempt(lambda: _promising(estimate, blocks)) or ():
        yield _along(estimate, *candidate)


def is_far(estimate: ElboEstimate) -> bool:
    """Return whether the start is to be searched from. Frugal steps have a cheaper search."""
    plan = estimate.plan
    if plan.method.is_frugal or plan.ranks.count > 1 or plan.has_products or plan.is_one_step:
        return False
    return loss_if_valid(estimate) > _FAR * _rows(estimate)


def nearer_the_data(estimate: ElboEstimate, blocks: Collection[int]) -> ElboEstimate:
    """Return the estimate with a few coordinates of these Gaussian blocks moved, if it is far."""
    for _ in range(_MOST_ROUNDS):
        loss = loss_if_valid(estimate)
        if not (blocks and loss < math.inf and is_far(estimate)):
            break
        best = min(_moves(estimate, blocks), key=loss_if_valid, default=estimate)
        if not loss_if_valid(best) < (1 - _LEAST_SHARE) * loss:
            break
        estimate = best
    return estimate
