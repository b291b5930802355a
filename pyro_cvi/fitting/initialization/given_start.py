"""The first step's start: the guide's own q, unless only SVI's noise would get it going."""

import math
from collections.abc import Collection
from functools import partial

from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.fitting.initialization.seeding import break_symmetry
from pyro_cvi.fitting.initialization.start import JITTER, PRODUCT_JITTER, START_SD, narrowed
from pyro_cvi.fitting.updates.recovery import loss_if_valid
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate


def _start(estimate: ElboEstimate, jitters: dict[int, float], number: int, sd: float) -> Factor:
    """The factor, no wider than ``sd``, and with its mean moved by its jitter in such sds."""
    factor = estimate.factors[number]
    assert isinstance(factor, (Gaussian, Point))
    noise = fixed_normals(number, (factor.size,), factor.mean)
    return factor.no_wider_than(sd).shifted(jitters[number] * sd * noise)


def _with_smaller_variance(estimate: ElboEstimate, number: int) -> ElboEstimate:
    """A GP converges soonest from its prior, unless its link explodes out there."""
    factor = estimate.factors[number]
    assert isinstance(factor, InducedGaussian)
    loss = loss_if_valid(estimate := estimate.redrawn())
    touching = estimate.plan.touching[number]
    if loss < math.inf and not any(number in bound.exponent_blocks for bound in touching):
        return estimate
    narrow = narrowed(estimate, lambda sd: {number: factor.narrowed(sd)})
    return narrow if loss_if_valid(narrow) < loss else estimate


def initialized(estimate: ElboEstimate, new: Collection[int]) -> ElboEstimate:
    """Narrow what overflows, and move what is symmetric apart, among the ``new`` blocks."""
    for number in (n for n in estimate.plan.with_tied_sites if n in new):
        estimate = _with_smaller_variance(estimate, number)
    plan, factors = estimate.plan, estimate.factors
    new = set(new).difference(plan.with_tied_sites)
    sides = (side for bound in plan.pieces if bound.product for side in bound.product[1:])
    products = {number for side in sides for number in side.vectors.designs}
    jitters = {}
    for number in (n for n in new if factors[n].has_normal_predictors):
        mean = factors[number].mean
        if number in products and (mean == mean[0]).all():
            jitters[number] = PRODUCT_JITTER
        elif not plan.is_conjugate(number):
            jitters[number] = 0.0 if mean.any() else JITTER
    start = partial(_start, estimate, jitters)
    if moved := {number: start(number, START_SD) for number, x in jitters.items() if x}:
        estimate = estimate.replace(moved)
    if delicate := [number for number in jitters if not plan.is_conjugate(number)]:
        estimate = narrowed(estimate, lambda sd: {number: start(number, sd) for number in delicate})
    return break_symmetry(estimate, new, chosen=True)
