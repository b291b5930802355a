"""Try other starts after a fit, where the ELBO may have several optima.

The starts are the centre of the priors, and pairs of opposite points around it. Most lead back to
the same optimum within a few steps, and are then given up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.fusion import without_sites
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.initialization.held_scales import with_scales_held
from pyro_cvi.fitting.initialization.multimodal import movable_blocks
from pyro_cvi.fitting.initialization.start import JITTER, START_SD, narrowed
from pyro_cvi.fitting.updates.advance import advance, reported_loss
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.fitting.updates.sweep import gradient_norm, sweep
from pyro_cvi.messages.bounds import is_centre_inside
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.utils import work

_RADII = (1.0, 2.0)  # of each pair of starts around the centre, in the priors' standard deviations
# All other starts together may take the work of the first fit, within these limits. They are about
# one second and five seconds of one core.
_LEAST_WORK, _MOST_WORK = 200_000, 1_000_000
_PRIOR_SWEEPS, _NEAR_PRIOR = 8, 0.3  # the most sweeps, and the length of the last
_ROUGH_TOL = 0.03  # at which another start has shown where it leads
_PAIRS_FOR_LOSS = 256
_NOTABLE_GAIN = 1.0  # nats, by which another optimum must be better to be taken
_SAME_SLACK = 4.0  # a mean is at the known optimum within this squared distance, beyond q's own D


@dataclass(frozen=True)
class Rival:
    """Another optimum than the one that was kept."""

    gap: float  # by how much its loss was higher
    site: str  # in which the two differ most
    distance: float  # there, in q's standard deviations

    def __str__(self) -> str:
        gap = f"{self.gap:.3g} nats higher" if self.gap > _NOTABLE_GAIN else "about the same"
        return (
            f"CVI's starts led to different optima, and it kept the best. At another, the loss is "
            f"{gap}, and '{self.site}' is {self.distance:.3g} standard deviations away. The "
            "posterior may have several modes, of which q describes one. To choose one yourself, "
            "give the guide an init_loc_fn with values near it."
        )


class Restarts(NamedTuple):
    better: ElboEstimate | None  # from which to go on, if a start has beaten the first
    rival: Rival | None


def _fitted_to_priors(fitted: ElboEstimate) -> ElboEstimate:
    """Return the estimate after a few sweeps on the terms that are neither observed nor sampled."""
    plan = fitted.plan
    observed = frozenset(site for site, role in plan.trace.roles.items() if role == "observed")
    priors = without_sites(plan, observed)
    priors = replace(priors, trace=replace(plan.trace, escape=None))
    estimate = ElboEstimate(priors, fitted.factors)
    for _ in range(_PRIOR_SWEEPS):
        estimate, moves = sweep(estimate, movable_blocks(plan))
        if gradient_norm(moves) < _NEAR_PRIOR:
            break
    return estimate


def _means(fitted: ElboEstimate) -> Iterator[dict[int, Tensor]]:
    """Yield the mean of each movable block, for each start."""
    priors = fitted.plan.ranks.attempt(partial(_fitted_to_priors, fitted)) or fitted
    centres, spreads = {}, {}
    for index in movable_blocks(fitted.plan):
        prior: Any = priors.factors[index]
        # The centre itself may be a saddle of the likelihood, as zero is for w².
        centres[index] = prior.mean + JITTER * START_SD * fixed_normals(
            index, (prior.size,), prior.mean
        )
        # Under a vague prior, the fit's own distance from the centre is the only hint of the units.
        most = 1 + (fitted.factors[index].mean - prior.mean).abs()
        spreads[index] = most if prior.is_point else prior.marginal_variance.sqrt().minimum(most)
    yield centres
    for pair, radius in enumerate(_RADII):
        shifts = {
            index: radius
            * spread
            * fixed_normals(index + pair * len(fitted.factors), spread.shape, spread)
            for index, spread in spreads.items()
        }
        for sign in (1, -1):
            yield {index: centre + sign * shifts[index] for index, centre in centres.items()}


def _start(fitted: ElboEstimate, means: dict[int, Tensor]) -> ElboEstimate:
    """Return a start at these means, made ready as a first one would be."""

    def with_sd(sd: float) -> dict[int, Any]:
        factors: Any = fitted.factors
        return {index: factors[index].no_wider_than(sd).at(mean) for index, mean in means.items()}

    start = narrowed(fitted.replace(with_sd(START_SD)), with_sd)
    return with_scales_held(start, list(means))


def _offsets(estimate: ElboEstimate, known: ElboEstimate) -> Iterator[tuple[int, Any, Tensor]]:
    """Yield each movable block's index, its ``known`` factor, and the difference of the means."""
    for index in movable_blocks(known.plan):
        factor: Any = known.factors[index]
        factor = factor.metric if factor.is_point else factor
        yield index, factor, estimate.factors[index].mean - factor.mean


def _is_at(estimate: ElboEstimate, known: ElboEstimate) -> bool:
    """Whether the estimate's mean is where a draw of the ``known`` q might be."""
    excess = [x.quadratic(offset) - len(offset) for _, x, offset in _offsets(estimate, known)]
    return bool(torch.stack(excess).sum() < _SAME_SLACK)


def _rival(other: ElboEstimate, best: ElboEstimate, gap: float) -> Rival:
    distances: dict[str, float] = {}
    for index, factor, offset in _offsets(other, best):
        in_sds = offset.abs() / factor.marginal_variance.sqrt()
        spans = best.plan.blocks[index].spans.items()
        distances |= {name: float(in_sds[span].max()) for name, span in spans if len(in_sds[span])}
    site = max(distances, key=distances.__getitem__)
    return Rival(gap, site, distances[site])


class _Search:
    """The optima found so far, each with its loss, and the work that is left to find more."""

    def __init__(self, fitted: ElboEstimate, settings: Settings, spent: work.Work, budget: float):
        self.settings = replace(settings, tol=max(settings.tol, _ROUGH_TOL))
        self.optima = [(self._loss(fitted), fitted)]
        self.spent, self.budget = spent, budget
        self.run_work = fitted.plan.svi_work

    @property
    def is_over(self) -> bool:
        return self.spent.operations + self.spent.runs * self.run_work > self.budget

    def _loss(self, estimate: ElboEstimate) -> float:
        most = estimate.sampled.most_pairs if estimate.sampled else 0
        pairs = min(most, _PAIRS_FOR_LOSS) if not estimate.plan.trace.escape else 0
        return reported_loss(estimate, pairs)[1]

    def descend(self, means: dict[int, Tensor]) -> None:
        """Step from a start until it meets a known optimum or a new one, or the work is spent."""
        estimate, state = _start(self.optima[0][1], means), StepState()
        if not is_centre_inside(estimate):
            return
        while not (self.is_over or stopping.is_over(state)):
            if any(_is_at(estimate, known) for _, known in self.optima):
                return
            _, estimate, state = advance(estimate, state, self.settings, StepContext())
        if any(_is_at(estimate, known) for _, known in self.optima):
            return
        loss = self._loss(estimate)
        if state.converged or loss < min(known for known, _ in self.optima) - _NOTABLE_GAIN:
            self.optima.append((loss, estimate))

    def result(self) -> Restarts:
        (first_loss, first), *others = self.optima
        if not others:
            return Restarts(None, None)
        others.sort(key=lambda optimum: optimum[0])
        loss, estimate = others[0]
        if not loss < first_loss - _NOTABLE_GAIN:
            return Restarts(None, _rival(estimate, first, loss - first_loss))
        next_loss, runner_up = min([(first_loss, first), *others[1:]], key=lambda x: x[0])
        return Restarts(estimate, _rival(runner_up, estimate, next_loss - loss))


@torch.no_grad()
def try_other_starts(fitted: ElboEstimate, settings: Settings, first_work: work.Work) -> Restarts:
    """Look for other optima than the ``fitted`` one, which took ``first_work`` to reach.

    Torch's generators are left as they were.
    """
    first = first_work.operations + first_work.runs * fitted.plan.svi_work
    seeds = random_state()
    try:
        with work.counted() as spent:
            search = _Search(fitted, settings, spent, min(max(first, _LEAST_WORK), _MOST_WORK))
            for means in _means(fitted):
                if search.is_over:
                    break
                fitted.plan.ranks.attempt(partial(search.descend, means))
        return search.result()
    finally:
        set_random_state(seeds)
