"""Start large sampled Gamma blocks with multiplicative updates at their means.

A piece that pulls a variable up counts towards its shape, and one that pulls it down towards its
rate. For a Poisson factorization that is exactly the classical update with auxiliary counts. It
needs no draws and no line search, so a sweep costs a fraction of a sampled step.
"""

import math
from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.messages.estimate import ElboEstimate

_MIN_SWEEPS = 20  # gains are small at first too, while the columns are still alike
_MAX_SWEEPS = 200  # this bounds the cost of what is only a start
_LEAST_GAIN = 0.01  # in nats per coordinate; a sweep that gains less ends the updates
_JITTER = 0.1  # in log x, because equal columns of a factorization would stay equal


def _sweep(
    estimate: ElboEstimate, points: dict[int, Tensor], priors: dict[int, Tensor]
) -> tuple[float, dict[int, Tensor], dict[int, Tensor]]:
    """Update each block once, by x ← x (α + up) / (β x + down).

    By block, ``points`` has the ``(D,)`` values u = log x, and ``priors`` has the ``(D, 2)`` pairs
    (α, β) from the conjugate terms. Up and down are the positive and the negative parts of the
    sampled terms' gradients in u.

    Return the log-density at the given points, the new points, and the shapes α + up.
    """
    assert estimate.sampled is not None
    log_density = math.nan
    points = dict(points)
    shapes: dict[int, Tensor] = {}
    for block_index, prior in priors.items():
        total, up, down = estimate.sampled.pulls(block_index, points)
        if not shapes:  # no point has moved yet
            log_priors = (
                priors[index][:, 0] @ u - priors[index][:, 1] @ u.exp()
                for index, u in points.items()
            )
            log_density = float(sum(log_priors, total))
        point = points[block_index]
        shape = prior[:, 0] + up
        shapes[block_index] = shape
        points[block_index] = point + (shape / (prior[:, 1] * point.exp() + down)).log()
    return log_density, points, shapes


def _has_better_steps(estimate: ElboEstimate) -> bool:
    """Return whether the plan has products, and these updates should leave them to Newton's.

    Only products that are too wide for a block in each row gain from them, if nothing else is
    sampled.
    """
    plan = estimate.plan
    if not plan.has_products or estimate.sampled is None:
        return False
    sides = (side for hub in estimate.sampled.curvature.hubs for side in hub.sides)
    return all(side.has_blocks for side in sides) or len(plan.opaque) > len(plan.products)


def warm_up(estimate: ElboEstimate, new: Collection[int]) -> ElboEstimate:
    """Return the estimate after multiplicative updates, if they apply and lower its loss.

    They apply if the sampled blocks are large together, and all are ``new`` global Gammas.
    """
    plan = estimate.plan
    sampled = sorted(plan.sampled_blocks)
    size = sum(plan.blocks[index].size for index in sampled)
    are_new_gammas = all(
        index in new and plan.blocks[index].family.power == 1 and not plan.blocks[index].is_local
        for index in sampled
    )
    if (
        not are_new_gammas
        or _has_better_steps(estimate)
        or size <= MAX_SAMPLED_DENSE
        or plan.trace.escape
        or plan.ranks.count > 1
        or any(piece.has_random_scale for piece in plan.opaque)
    ):
        return estimate
    gammas = {index: cast(Gamma, estimate.factors[index]) for index in sampled}
    priors = {
        index: gamma.target(estimate.messages(index, exact_only=True))
        for index, gamma in gammas.items()
    }
    points = {
        index: gamma.mean + _JITTER * torch.randn_like(gamma.mean)
        for index, gamma in gammas.items()
    }
    estimate = estimate.redrawn()
    last_log_density = -math.inf
    try:
        for count in range(_MAX_SWEEPS):
            log_density, points, shapes = _sweep(estimate, points, priors)
            if count > _MIN_SWEEPS and log_density - last_log_density < _LEAST_GAIN * size:
                break
            if not log_density > last_log_density:
                return estimate  # the model is not one of those for which these updates ascend
            last_log_density = log_density
        # Each new factor has the last shape, and has its mean at the last point.
        factors = {
            index: Gamma(torch.stack([shape, shape / points[index].exp()], -1))
            for index, shape in shapes.items()
        }
        warmed = estimate.replace(factors)
        return warmed if warmed.loss() < estimate.loss() else estimate
    except torch.linalg.LinAlgError:
        return estimate
