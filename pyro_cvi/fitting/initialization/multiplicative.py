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

_MIN_SWEEPS, _MAX_SWEEPS = 20, 200
_LEAST_GAIN = 0.01  # nats per coordinate in a sweep
_JITTER = 0.1  # equal columns of a factorization would stay equal


def _sweep(
    estimate: ElboEstimate, points: dict[int, Tensor], priors: dict[int, Tensor]
) -> tuple[float, dict[int, Tensor], dict[int, Tensor]]:
    """The log-density at the ``points``, and the points and the shapes after one sweep."""
    assert estimate.sampled is not None
    height, points = math.nan, dict(points)
    shapes: dict[int, Tensor] = {}
    for number, prior in priors.items():
        total, up, down = estimate.sampled.pulls(number, points)
        if not shapes:
            own = (priors[n][:, 0] @ u - priors[n][:, 1] @ u.exp() for n, u in points.items())
            height = float(sum(own, total))
        point, shapes[number] = points[number], prior[:, 0] + up
        points[number] = point + (shapes[number] / (prior[:, 1] * point.exp() + down)).log()
    return height, points, shapes


def warm_up(estimate: ElboEstimate, new: Collection[int]) -> ElboEstimate:
    plan, numbers = estimate.plan, sorted(estimate.plan.sampled_blocks)
    size = sum(plan.blocks[number].size for number in numbers)
    plain = all(
        n in new and plan.blocks[n].family.power == 1 and not plan.blocks[n].is_local
        for n in numbers
    )
    if (
        not plain
        or size <= MAX_SAMPLED_DENSE
        or plan.trace.escape
        or plan.ranks.count > 1
        or any(b.has_random_scale for b in plan.opaque)
    ):
        return estimate
    gammas = {n: cast(Gamma, estimate.factors[n]) for n in numbers}
    priors = {n: gamma.target(estimate.messages(n, exact_only=True)) for n, gamma in gammas.items()}
    points = {n: gamma.mean + _JITTER * torch.randn_like(gamma.mean) for n, gamma in gammas.items()}
    last, estimate = -math.inf, estimate.redrawn()
    try:
        for count in range(_MAX_SWEEPS):
            height, points, shapes = _sweep(estimate, points, priors)
            # Gains are small at first too, while the columns are still alike.
            if count > _MIN_SWEEPS and height - last < _LEAST_GAIN * size:
                break
            if not height > last:
                return estimate  # the model is not one of those for which these updates ascend
            last = height
        etas = {n: torch.stack([shape, shape / points[n].exp()], -1) for n, shape in shapes.items()}
        warmed = estimate.replace({number: Gamma(eta) for number, eta in etas.items()})
        return warmed if warmed.loss() < estimate.loss() else estimate
    except torch.linalg.LinAlgError:
        return estimate
