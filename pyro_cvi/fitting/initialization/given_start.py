"""The first step's start: the guide's own q, unless only SVI's noise would get it going."""

import math
from collections.abc import Collection
from functools import partial

from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.fitting.initialization.seeding import break_symmetry
from pyro_cvi.fitting.initialization.start import (
    JITTER,
    PRODUCT_JITTER,
    START_SD,
    narrowed,
    narrowed_near_data,
)
from pyro_cvi.fitting.updates.recovery import loss_if_valid
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate


def _start(
    estimate: ElboEstimate, jitters: dict[int, float], block_index: int, sd: float
) -> Factor:
    """Return the block's factor, no wider than ``sd``, and with noise added to its mean.

    The noise is always the same, and its standard deviation is the block's jitter times ``sd``.
    """
    factor = estimate.factors[block_index]
    assert isinstance(factor, (Gaussian, Point))
    noise = fixed_normals(block_index, (factor.size,), factor.mean)
    return factor.no_wider_than(sd).shifted(jitters[block_index] * sd * noise)


def _with_smaller_variance(estimate: ElboEstimate, block_index: int) -> ElboEstimate:
    """Narrow a sparse GP's q if it is in an exponent or the loss is not finite, and that helps.

    Otherwise it is left alone, since a GP converges soonest from its prior.
    """
    factor = estimate.factors[block_index]
    assert isinstance(factor, InducedGaussian)
    estimate = estimate.redrawn()
    loss = loss_if_valid(estimate)
    touching = estimate.plan.touching[block_index]
    if loss < math.inf and not any(block_index in piece.exponent_blocks for piece in touching):
        return estimate
    narrow = narrowed(estimate, lambda sd: {block_index: factor.narrowed(sd)})
    return narrow if loss_if_valid(narrow) < loss else estimate


def _jitters(estimate: ElboEstimate, new: Collection[int]) -> dict[int, float]:
    """Return the jitter of each ``new`` block that may have to be moved or narrowed.

    A side of a product is jittered if all its means are equal. Any other block that is not
    conjugate is jittered if all its means are zero, and otherwise has a jitter of zero.
    """
    plan = estimate.plan
    sides = (side for piece in plan.pieces if piece.product for side in piece.product[1:])
    in_products = {block_index for side in sides for block_index in side.vectors.designs}
    jitters = {}
    for block_index in new:
        factor = estimate.factors[block_index]
        if not factor.has_normal_predictors:
            continue
        mean = factor.mean
        if block_index in in_products and (mean == mean[0]).all():
            jitters[block_index] = PRODUCT_JITTER
        elif not plan.is_conjugate(block_index):
            jitters[block_index] = 0.0 if mean.any() else JITTER
    return jitters


def initialized(estimate: ElboEstimate, new: Collection[int]) -> ElboEstimate:
    """Return the estimate with its ``new`` blocks made fit for a first step.

    Those that overflow are narrowed, and those that sit on a symmetry are moved off it.
    """
    for block_index in estimate.plan.with_tied_sites:
        if block_index in new:
            estimate = _with_smaller_variance(estimate, block_index)
    plan = estimate.plan
    new = set(new).difference(plan.with_tied_sites)
    jitters = _jitters(estimate, new)
    start = partial(_start, estimate, jitters)
    moved = {index: start(index, START_SD) for index, jitter in jitters.items() if jitter}
    if moved:
        estimate = estimate.replace(moved)
    nonconjugate = [index for index in jitters if not plan.is_conjugate(index)]
    if nonconjugate:
        estimate = narrowed_near_data(
            estimate,
            lambda sd: {index: start(index, sd) for index in nonconjugate},
            tries_origin=True,
        )
    return break_symmetry(estimate, new, chosen=True)
