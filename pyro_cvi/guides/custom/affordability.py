"""The sites that a frugal step leaves to the optimizer at once, since its own would not pay."""

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.noise import OVER_BUDGET
from pyro_cvi.messages.sampled import SampledTerms
from pyro_cvi.tracing.trace import Trace

# Where each draw takes a run of the model, only so few coordinates can afford their curvature.
_MOST_RERUN_COORDINATES = 3
# With batches or other parameters q never settles, so a sweep may cost only so many of SVI's steps.
_MOST_ENDLESS_SWEEP = 3.0


def why_reruns_cost_too_much(trace: Trace) -> str:
    """The reason to give for every site of a program that is not wholly traced, or ""."""
    size = sum(latent.size for latent in trace.latents.values())
    if not trace.escape or size <= _MOST_RERUN_COORDINATES:
        return ""
    return f"would need a run of the model for each draw, since the model {trace.escape}"


def costly_blocks(plan: Plan, sampled: SampledTerms | None) -> dict[int, str]:
    """By block index, why the block's steps would gain less than SVI's for their work."""
    if plan.steps_by_rows:
        return {}
    is_endless = plan.trace.is_batch or bool(plan.trace.parameters)
    sweep = plan.sweep_work / plan.svi_work
    if is_endless and sweep > _MOST_ENDLESS_SWEEP:
        reason = f"would cost {sweep:.0f} of SVI's steps in each of its own, and never settle"
        return dict.fromkeys(range(len(plan.blocks)), reason)
    if sampled is None:
        return {}
    if sampled.least_pairs > OVER_BUDGET * max(sampled.affordable_pairs, 0.5):
        costly = set(sampled.joint) or set(plan.sampled_blocks)
    else:
        # A distribution can do without its full curvature, but cannot also follow parameters. A
        # point cannot do without, since nothing else says how far it may step.
        without_curvature = plan.sampled_blocks.difference(sampled.joint)
        has_parameters = bool(plan.trace.parameters)
        costly = {n for n in without_curvature if has_parameters or plan.blocks[n].family.is_point}
    return dict.fromkeys(costly, "needs so many draws for its curvature that SVI gains faster")
