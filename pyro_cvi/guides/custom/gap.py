"""Whether a q of their own for summed-out latents has cost a notable part of the user's ELBO.

The loss sums over them given each draw of the others. An independent q gives a lower bound on that,
which is exact beside point estimates and close where the others are well determined.
"""

import math
import statistics

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.svi_fallback import SVIFallback

_DRAWS = 16
_LEAST_NATS, _LEAST_SHARE = 1.0, 1e-3


def may_have_gap(plan: Plan) -> bool:
    readings = run_of(plan.trace).readings
    spread = any(not reading.family.is_point for reading in readings.values())
    return spread and not readings.keys() >= plan.trace.latents.keys()


def has_gap(plan: Plan, bound: float, plain: SVIFallback) -> bool:
    """``bound`` is the plan's loss at the guide's present parameters."""
    losses = [plain.evaluate_loss(plan.trace.program) for _ in range(_DRAWS)]
    error = statistics.stdev(losses) / math.sqrt(_DRAWS)
    return bound - statistics.fmean(losses) > max(3 * error, _LEAST_NATS, _LEAST_SHARE * abs(bound))
