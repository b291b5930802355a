"""Whether a q of their own for summed-out latents has cost a notable part of the user's ELBO.

The loss sums over them given each draw of the others. An independent q gives a lower bound on that,
which is exact beside point estimates and close where the others are well determined.
"""

import math
import statistics

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.svi_fallback import SVIFallback

_DRAWS = 16  # evaluations of the user's loss, enough to estimate their standard error too
_STANDARD_ERRORS = 3  # a smaller gap may be only the noise of those draws
# A gap is too small to matter if it is below this many nats, or below this share of the loss.
_LEAST_NATS = 1.0
_LEAST_SHARE = 1e-3


def may_have_gap(plan: Plan) -> bool:
    """Return whether the plan has a latent that the guide lacks, and a site that is no point."""
    readings = run_of(plan.trace).readings
    has_spread = any(not reading.family.is_point for reading in readings.values())
    return has_spread and not readings.keys() >= plan.trace.latents.keys()


def has_gap(plan: Plan, plan_loss: float, plain: SVIFallback) -> bool:
    """Return whether the user's own loss is notably lower than the plan's.

    Both are taken at the guide's present parameters.
    """
    losses = [plain.evaluate_loss(plan.trace.program) for _ in range(_DRAWS)]
    error = statistics.stdev(losses) / math.sqrt(_DRAWS)
    gap = plan_loss - statistics.fmean(losses)
    return gap > max(_STANDARD_ERRORS * error, _LEAST_NATS, _LEAST_SHARE * abs(plan_loss))
