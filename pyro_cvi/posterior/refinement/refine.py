"""From a fit to a refined posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.fitting.checking.checker import Checker
from pyro_cvi.fitting.initialization.restarts import Rival
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.diagnostics import importance
from pyro_cvi.posterior.diagnostics.weights import Weigher
from pyro_cvi.posterior.hyperparameters import find_hyperparameters
from pyro_cvi.posterior.log_joint import LogJoint, in_model_type
from pyro_cvi.posterior.refinement.posterior import RefinedPosterior
from pyro_cvi.posterior.refinement.sample import Method, Sample, importance_sample
from pyro_cvi.posterior.refinement.search import Search
from pyro_cvi.posterior.refinement.target import Target
from pyro_cvi.posterior.refinement.verdict import diagnosis_of_sample
from pyro_cvi.posterior.summed import SummedLogJoint, can_be_summed
from pyro_cvi.tracing.trace import trace_model


def _log_joint(plan: Plan) -> LogJoint | None:
    """Return the density of the continuous latents, or None if the others cannot be summed out."""
    trace = plan.trace
    if any(latent.is_hidden for latent in trace.latents.values()):
        plan = Checker().plan(
            replace(trace.program, sums_mixtures=True),
            partial(trace_model, point=lambda latent: trace.points[latent.name]),
            partial(make_plan, options=Options()),
        )
    if not plan.trace.discrete:
        return LogJoint(plan.trace)
    return SummedLogJoint(plan) if can_be_summed(plan) else None


def _values(target: Target, points: Tensor) -> dict[str, Tensor]:
    """Return each of the model's latents at the points, with states for the discrete ones."""
    free = target.unpack(points)
    states = [
        target.log_joint.summed_states(target.unpack(points[rows]))
        for rows in target.batches(len(points))
    ]
    free |= {name: torch.cat([each[name] for each in states]) for name in states[0]}
    return {
        name: latent.constrain(in_model_type(latent, free[name])).clone()
        for name, latent in target.log_joint.trace.latents.items()
        if not latent.is_auxiliary
    }


def _from_guide(plan: Plan, guide: Callable[..., Any]) -> tuple[Sample, dict[str, Tensor]]:
    """Return the guide's own draws of all its latents, weighted if the weights can be trusted."""
    batches = list(Weigher(plan.trace.program, guide).batches(importance.DRAWS))
    values = {name: torch.cat([x.values[name] for x in batches]) for name in batches[0].values}
    log_weights = torch.cat([batch.log_weights for batch in batches])
    sample = importance_sample(log_weights.new_zeros(len(log_weights), 0), log_weights)
    return sample if sample.is_reliable else sample.unweighted(Method.FIT), values


def refine(
    fitted: ElboEstimate,
    rival: Rival | None,
    guide: Callable[..., Any],
    show: Callable[[str], None],
) -> RefinedPosterior:
    """Return the posterior around a fit, whose q must keep the correlations that the model has.

    :param rival: Another optimum that other starts have led to.
    :param guide: The user's, whose draws serve if discrete latents cannot be summed out.
    :param show: Is called with the name of each piece of work as that begins.
    """
    plan = fitted.plan
    hyperparameters = find_hyperparameters(plan.trace)
    log_joint = _log_joint(plan)
    if log_joint is None:
        sample, values = _from_guide(plan, guide)
    else:
        target = Target(log_joint)
        sample = Search(target, fitted, hyperparameters.chosen, show).best_sample()
        values = _values(target, sample.points)
    latents = {name: plan.trace.latents[name] for name in values}
    sd_errors = {name: sample.sd_error(x) for name, x in values.items() if not latents[name].states}
    diagnosis = diagnosis_of_sample(
        sample, hyperparameters, sd_errors, rival, plan.has_local_optima
    )
    model, has_masks = plan.trace.program.model, plan.trace.has_masks
    return RefinedPosterior(model, latents, values, sample.weights, diagnosis, has_masks)
