"""Get q away from values at which the model overflows, saturates or is invalid."""

import math
from collections.abc import Iterator

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.bounds import is_centre_inside
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate

_NARROWINGS = (2.0, 4.0, 16.0, 256.0)  # by which every standard deviation is divided, in turn
# The standard deviations of the shifts to other starts, in unconstrained space. Near ones are tried
# first, since they keep more of the start that was given.
_RADII = (1.0, 2.0, 4.0)
_STARTS_PER_RADIUS = 8  # each costs an evaluation of the loss
# A finite loss above this holds the stand-in for log 0, perhaps with a small probability.
_LARGEST_LOSS = -IMPOSSIBLE / 1e10


def loss_if_valid(estimate: ElboEstimate) -> float:
    """Return the loss, or infinity if it is not finite or the model rejects a draw."""
    loss = estimate.plan.ranks.attempt(estimate.loss)
    return loss if loss is not None and math.isfinite(loss) else math.inf


def improves(moved: ElboEstimate, estimate: ElboEstimate, by: float = 0.0) -> bool:
    """Return whether a move lowers the loss by more than ``by``, and keeps q's centre valid.

    A density may be finite beyond its support, so the loss alone does not show the latter.
    """
    return loss_if_valid(moved) < loss_if_valid(estimate) - by and is_centre_inside(moved)


def without_impossible_states(estimate: ElboEstimate, loss: float) -> ElboEstimate:
    """Step the discrete blocks if the estimate's ``loss`` shows that q gives weight to log 0.

    Otherwise the very same estimate is returned.
    """
    if not _LARGEST_LOSS < loss < math.inf:
        return estimate
    blocks = estimate.plan.blocks
    discrete = [index for index, block in enumerate(blocks) if block.family.is_discrete]
    return sweep(estimate, discrete, measured=False)[0]


def narrower(estimate: ElboEstimate) -> Iterator[ElboEstimate]:
    """Yield the estimates at ever narrower q with the same centre."""
    for times in _NARROWINGS:
        yield estimate.replace(
            {index: factor.concentrated(times) for index, factor in enumerate(estimate.factors)}
        )


def other_starts(estimate: ElboEstimate) -> Iterator[ElboEstimate]:
    """Yield other starts, at ever greater distances from one whose loss is not finite.

    Each is the best of a few random shifts of q. A distance that has no finite loss is skipped.
    """
    for radius_index, radius in enumerate(_RADII):
        candidates = []
        for attempt in range(_STARTS_PER_RADIUS):
            seed = (radius_index * _STARTS_PER_RADIUS + attempt) * len(estimate.factors)
            moved = {}
            for block_index, factor in enumerate(estimate.factors):
                noise = fixed_normals(seed + block_index, (factor.size,), factor.mean)
                moved[block_index] = factor.shifted(radius * noise)
            candidates.append(estimate.replace(moved).redrawn())
        best = min(candidates, key=loss_if_valid)
        if loss_if_valid(best) < math.inf:
            yield best
