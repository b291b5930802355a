"""Move a start that the data contradicts by far, along one latent at a time.

A noise scale may start a hundred times too small, or a vague prior's median thousands of units off.
Joint steps then let the other latents make up for it, and they end at a poor optimum or crawl back.
Mostly one intercept or scale is to blame, and a search along it takes a few passes over the data.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import torch

from pyro_cvi.compiler.forms.routes import sources
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.fitting.updates.recovery import improves, loss_if_valid
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import Op

# A start is far if it loses this many nats for each row. That is a residual of six standard
# deviations in all of them.
_FAR = 20.0
_MOST_ROUNDS = 8  # each makes the one move that gains the most
_CANDIDATES = 4  # the moves that a round tries, of those whose Newton steps promise the most
_SMALL_LATENT = 8  # the most coordinates of a latent that is shifted as a whole
_MOST_SPANS = 64  # beyond which slices are the steps of a loop, and no latents of their own
_LONGEST_STRIDE = 1e4  # a longer Newton step shows a straight term, as of a scale far too large
_MOST_DOUBLINGS = 12
_LEAST_SHARE = 0.25  # of the loss, that a move must gain
_JITTER = 0.01  # around the origin, which may be a point of symmetry


class _Shift(NamedTuple):
    """A move of some coordinates of a block by the same amount."""

    gain: float  # as Newton's method predicts it
    block_index: int
    span: slice
    stride: float


def _shift(block_index: int, span: slice, slope: float, curvature: float) -> _Shift:
    is_curved = curvature > abs(slope) / _LONGEST_STRIDE
    stride = slope / curvature if is_curved else math.copysign(1.0, slope)
    return _Shift(slope * stride, block_index, span, stride)


def _small_spans(plan: Plan, block: Block) -> list[slice]:
    """Return the spans of a block's small latents, and of the small slices cut from any latent.

    An autoguide may hold all of the model's latents as slices of one.
    """
    spans = {(span.start, span.stop) for span in block.spans.values()}
    starts = {plan.trace.sources[name]: span.start for name, span in block.spans.items()}
    densities = (term.density for term in plan.trace.terms if isinstance(term.density, Node))
    for node in ancestors(densities):
        op, operands, _ = node.meaning
        is_slice = op is Op.MOVE and len(operands) == 1 and node.parents[0] in starts
        if is_slice and 0 < node.numel <= _SMALL_LATENT and len(spans) < _MOST_SPANS:
            places = next(sources(node, plan.trace.workspace)).positions + starts[node.parents[0]]
            spans.add((int(places.min()), int(places.max()) + 1))
    return [slice(start, stop) for start, stop in sorted(spans) if stop - start <= _SMALL_LATENT]


def _shifts(estimate: ElboEstimate, blocks: Collection[int]) -> tuple[list[_Shift], list[_Shift]]:
    """Return the most promising shifts of whole small latents, and of single coordinates."""
    whole, single = [], []
    for index in blocks:
        messages = estimate.messages(index)
        table = torch.stack([messages.gradient, messages.curvature_diagonal], -1).nan_to_num(
            0, 0, 0
        )
        for span in _small_spans(estimate.plan, estimate.plan.blocks[index]):
            whole.append(_shift(index, span, *table[span].sum(0).tolist()))
        slope, curvature = table.mT
        promise = slope.square() / curvature.maximum(slope.abs() / _LONGEST_STRIDE)
        places = promise.nan_to_num(0.0).topk(min(_CANDIDATES, len(slope))).indices
        for place, row in zip(places.tolist(), table[places].tolist(), strict=True):
            single.append(_shift(index, slice(place, place + 1), *row))

    def best(shifts: list[_Shift]) -> list[_Shift]:
        return sorted(shifts, key=lambda shift: -shift.gain)[:_CANDIDATES]

    return best(whole), best(single)


def _along(estimate: ElboEstimate, shift: _Shift) -> ElboEstimate:
    """Return the best estimate along a shift, in strides that double while the loss falls."""
    factor = estimate.factors[shift.block_index]
    best = estimate
    for doublings in range(_MOST_DOUBLINGS):
        change = torch.zeros_like(factor.mean)
        change[shift.span] = shift.stride * 2**doublings
        moved = estimate.replace({shift.block_index: factor.shifted(change)})
        if not improves(moved, best):
            break
        best = moved
    return best


def _gains_enough(moved: ElboEstimate, estimate: ElboEstimate) -> bool:
    loss = loss_if_valid(estimate)
    return improves(moved, estimate, by=_LEAST_SHARE * loss if loss < math.inf else 0.0)


def is_far(estimate: ElboEstimate) -> bool:
    """Return whether the start is to be searched from. Frugal steps have a cheaper search."""
    plan = estimate.plan
    if plan.method.is_frugal or plan.ranks.count > 1 or plan.has_products or plan.is_one_step:
        return False
    rows = max([len(plan.trace.roles), *(len(piece.weight) for piece in plan.pieces)])
    return loss_if_valid(estimate) > _FAR * plan.trace.scale * rows


def at_origin_if_better(estimate: ElboEstimate, blocks: Collection[int]) -> ElboEstimate:
    """Return the estimate with these blocks near zero, if that is much better, and else itself.

    Pyro's autoguides start at a median of draws, which under a vague prior is off in every element.
    """
    moved = {}
    for index in blocks:
        factor = estimate.factors[index]
        origin = _JITTER * fixed_normals(index, (factor.size,), factor.mean)
        moved[index] = factor.shifted(origin - factor.mean)
    at_origin = estimate.replace(moved)
    return at_origin if _gains_enough(at_origin, estimate) else estimate


def nearer_the_data(estimate: ElboEstimate, blocks: Collection[int]) -> ElboEstimate:
    """Return the estimate after a few moves of these Gaussian blocks, or itself if not far."""
    for _ in range(_MOST_ROUNDS):
        if not (is_far(estimate) and loss_if_valid(estimate) < math.inf):
            break
        # Whole latents come first. One weight of a basis can stand in for an intercept, and one
        # state of a mixture for all, but only at the price of a poor optimum.
        for shifts in estimate.plan.ranks.attempt(partial(_shifts, estimate, blocks)) or ():
            best = min(map(partial(_along, estimate), shifts), key=loss_if_valid, default=estimate)
            if _gains_enough(best, estimate):
                estimate = best
                break
        else:
            break
    return estimate
