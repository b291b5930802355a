"""The estimate that a plan's method calls for."""

from collections.abc import Sequence
from dataclasses import replace

from pyro_cvi.compiler.planning.fusion import fuse
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.row_draws import DrawnEstimate
from pyro_cvi.messages.taylor import ExpandedEstimate


def estimate_of(plan: Plan, factors: Sequence[Factor]) -> ElboEstimate:
    if plan.method.expands:
        return ExpandedEstimate(plan, factors)
    return (DrawnEstimate if plan.method.row_draws else ElboEstimate)(plan, factors)


def conjugate_messages(estimate: ElboEstimate, number: int) -> Messages:
    """From the sites whose whole log-density is conjugate in the block: its prior, as a rule."""
    plan = estimate.plan
    if number not in plan.conjugate_parts:
        others = {x.site for x in plan.site_pieces if not plan.is_linear(x, number)}
        kept = [x for x in plan.site_pieces if x.site not in others and not x.node]
        plan.conjugate_parts[number] = replace(plan, pieces=fuse(kept), outside={})
    own = estimate_of(plan.conjugate_parts[number], estimate.factors)
    return own.messages(number, exact_only=True)
