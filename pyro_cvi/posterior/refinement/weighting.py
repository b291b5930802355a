"""Samples that need only the density's values: importance weights, and a step off the nodes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from pyro_cvi.posterior.diagnostics.importance import EQUAL_WEIGHTS_RANGE, effective_count
from pyro_cvi.posterior.refinement.integration import Limits, integrate
from pyro_cvi.posterior.refinement.maps import AffineMap, Mixture
from pyro_cvi.posterior.refinement.proposal import Proposal
from pyro_cvi.posterior.refinement.sample import Method, Sample, importance_sample
from pyro_cvi.posterior.refinement.target import Target

# The weights are given up if less than this share of a trial of so many draws is effective.
_TRIAL_SHARE, _TRIAL_DRAWS = 0.05, 256
# A draw is moved off its node by a step between these multiples of the hyperparameters' sds.
_LOG_STEPS_OFF_NODE = math.log(0.02), math.log(0.4)


def weighted_sample(mixture: Mixture, count: int, is_exact: bool) -> Sample:
    """Return ``count`` draws of the mixture, without their weights if those are very uneven.

    If the mixture ``is_exact`` and a trial confirms that, the other weights are not computed.
    """
    target = mixture.target
    points, log_proposal = mixture.drawn_points(count)
    # The draws are in the order of their maps, so the trial is spread over all of them.
    is_tried = target.space.arange(count) % max(1, count // _TRIAL_DRAWS) == 0
    log_weights = -log_proposal
    log_weights[is_tried] += target.log_density(points[is_tried])
    trial = log_weights[is_tried]
    if effective_count(trial) < _TRIAL_SHARE * len(trial):
        tried = importance_sample(points[is_tried], trial)
        return replace(tried, points=points).unweighted(Method.WEIGHTS)
    has_bounds = bool(target.log_joint.bounds)  # which a rare draw may break
    if is_exact and not has_bounds and trial.max() - trial.min() < EQUAL_WEIGHTS_RANGE:
        log_weights[~is_tried] = trial.mean()
    elif count > len(trial):
        log_weights[~is_tried] += target.log_density(points[~is_tried])
    return replace(importance_sample(points, log_weights), log_density=log_weights + log_proposal)


def integrated_sample(target: Target, start: AffineMap, limits: Limits) -> Sample:
    """Integrate over all the coordinates of a small posterior, from the Gaussian of a map."""
    mean = start(target.space.zeros(1, target.size))[0]
    deviations = start(target.space.ones(target.size).diag()) - mean
    upper = torch.linalg.qr(deviations, mode="r").R
    proposal = Proposal.gaussian(mean, upper.mT * upper.diagonal().sign())
    rule = integrate(target.log_density, proposal, limits, tolerance=lambda: 0.0)
    return importance_sample(rule.points, rule.log_density - rule.log_proposal)


def off_nodes(sample: Sample, target: Target, names: Sequence[str]) -> Sample:
    """Return the sample after a Metropolis step in the named latents, given all the others.

    The step leaves the posterior as it is, and fills the gaps between the nodes.
    """
    positions, points = target.positions(names), sample.points
    thetas = points[:, positions]
    sd = (sample.weights @ (thetas - sample.weights @ thetas).square()).sqrt()
    steps = sd * torch.empty_like(thetas[:, :1]).uniform_(*_LOG_STEPS_OFF_NODE).exp()
    moved = points.index_add(1, positions, steps * torch.randn_like(thetas))
    part, count = target.reading(names), len(points)
    if sample.log_density is None or 2 * part.log_joint.work(count) < target.log_joint.work(count):
        gains = part.log_density(moved) - part.log_density(points)
    else:
        gains = target.log_density(moved) - sample.log_density
    is_taken = torch.rand_like(gains).log() < gains
    moved[:, positions] = torch.where(is_taken[:, None], moved[:, positions], thetas)
    return replace(sample, points=moved, log_density=None)
