"""The estimate that a plan's method calls for."""

from collections.abc import Sequence
from dataclasses import replace

from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.messages.row_draws import DrawnEstimate
from pyro_cvi.messages.taylor import ExpandedEstimate
from pyro_cvi.planning.fusion import fuse
from pyro_cvi.planning.plan import Plan


def estimate_of(plan: Plan, factors: Sequence[Factor]) -> Estimate:
    if plan.method.expands:
        return ExpandedEstimate(plan, factors)
    return (DrawnEstimate if plan.method.row_draws else Estimate)(plan, factors)


def conjugate_messages(estimate: Estimate, number: int) -> Messages:
    """From the sites whose whole log-density is conjugate in the block: its prior, as a rule."""
    plan = estimate.plan
    if number not in plan.conjugate_parts:
        others = {x.site for x in plan.site_pieces if not plan.is_linear(x, number)}
        kept = [x for x in plan.site_pieces if x.site not in others and not x.node]
        plan.conjugate_parts[number] = replace(plan, pieces=fuse(kept), outside={})
    own = estimate_of(plan.conjugate_parts[number], estimate.factors)
    return own.messages(number, exact_only=True)
