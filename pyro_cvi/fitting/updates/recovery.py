"""Get q away from values at which the model overflows, saturates or is invalid."""

import math
from collections.abc import Iterator

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate

_NARROWINGS = (2.0, 4.0, 16.0, 256.0)  # by which every standard deviation is divided, in turn
_RADII, _STARTS_PER_RADIUS = (1.0, 2.0, 4.0), 8  # in unconstrained space


def loss_if_valid(estimate: ElboEstimate) -> float:
    """The loss, or infinity if it is not finite or the model rejects a draw."""
    loss = estimate.plan.ranks.attempt(estimate.loss)
    return loss if loss is not None and math.isfinite(loss) else math.inf


def without_impossible_states(estimate: ElboEstimate, loss: float) -> ElboEstimate:
    """With the discrete latents stepped, if the loss shows that q gives weight to log zero."""
    if not -IMPOSSIBLE / 1e10 < loss < math.inf:
        return estimate
    blocks = estimate.plan.blocks
    discrete = [number for number, block in enumerate(blocks) if block.family.is_discrete]
    return sweep(estimate, discrete, measured=False)[0]


def narrower(estimate: ElboEstimate) -> Iterator[ElboEstimate]:
    """Ever narrower q with the same centre."""
    for times in _NARROWINGS:
        yield estimate.replace({n: x.concentrated(times) for n, x in enumerate(estimate.factors)})


def other_starts(estimate: ElboEstimate) -> Iterator[ElboEstimate]:
    """At ever greater distances from a start whose loss is not finite, the best of a few others."""
    for radius_number, radius in enumerate(_RADII):
        candidates = []
        for attempt in range(_STARTS_PER_RADIUS):
            seed = (radius_number * _STARTS_PER_RADIUS + attempt) * len(estimate.factors)
            moved = {
                number: factor.shifted(
                    radius * fixed_normals(seed + number, (factor.size,), factor.mean)
                )
                for number, factor in enumerate(estimate.factors)
            }
            candidates.append(estimate.replace(moved).redrawn())
        best = min(candidates, key=loss_if_valid)
        if loss_if_valid(best) < math.inf:
            yield best
