"""Try the ways to draw from the posterior in turn, until one gives ample effective draws.

The proposals are a Gaussian at each node of the hyperparameters, one fitted to the whole of a small
posterior, and the fit's own q. Where importance weights are too uneven, chains take over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch

from pyro_cvi.errors import CVIError
from pyro_cvi.messages.draws import fixed_draws
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.hyperparameters import MOST_HYPERPARAMETERS, sites_with_small_sds
from pyro_cvi.posterior.refinement.budget import TRIAL_WORK, Budget, node_limits, price_of_nodes
from pyro_cvi.posterior.refinement.conditional import ConditionalPlans
from pyro_cvi.posterior.refinement.integration import Rule, integrate, proposal_along_axes
from pyro_cvi.posterior.refinement.maps import Mixture, map_of_fit
from pyro_cvi.posterior.refinement.nodes import Nodes, suits_nodes
from pyro_cvi.posterior.refinement.sample import Method, Sample
from pyro_cvi.posterior.refinement.target import Target
from pyro_cvi.posterior.refinement.weighting import integrated_sample, off_nodes, weighted_sample
from pyro_cvi.posterior.refinement.windows import chain_sample
from pyro_cvi.utils import work

_FIT_DRAWS = 128  # from which the fit's moments are taken
_UNDRAWN_SD = 0.1  # of a latent whose family gives only its mean
_FEW_HYPERPARAMETERS = 2  # over which exact nodes are more precise than any draws
_EXCELLENT_SHARE = 0.5  # of the draws that are effective, at which other nodes could add nothing
_MOST_FAILED = 0.02  # of the nodes
_MOST_SHIFT = 1.0  # sds, by which corrected draws may move away from the nodes' own mean
_FAR_FROM_FIT = 4.0  # the root mean square distance of draws from the fit's mean, in its sds
_SURELY_TOO_LOW = 3.0  # nats
_USEFUL_DRAWS = 200  # an unreliable sample that is worth fewer is likely to be worse than the fit


def _merit(sample: Sample) -> tuple[bool, bool, bool, float]:
    """Return a key that is greater for the sample which is likelier to be right."""
    is_uncorrected = sample.method is Method.NODES
    is_useful = not is_uncorrected and sample.worth >= _USEFUL_DRAWS
    return sample.is_reliable, is_useful, is_uncorrected, sample.worth


def _of_rule(sample: Sample, nodes: Nodes, rule: Rule) -> Sample:
    """Return a sample of draws at the rule's nodes, with what the rule adds to its errors."""
    mean, sd = rule.moments()
    shifts = (sample.weights @ sample.points[:, nodes.positions] - mean).abs() / sd
    is_covered = nodes.failed_share(rule) <= _MOST_FAILED and bool(shifts.max() < _MOST_SHIFT)
    names = nodes.plans.names
    by_site = rule.tail_errors.split([nodes.target.latents[name].size for name in names])
    return replace(
        sample,
        is_sound=sample.is_sound and is_covered,
        nodes=len(rule.points),
        node_error=rule.error,
        tail_errors={name: float(x.max()) for name, x in zip(names, by_site, strict=True)},
    )


class Search:
    """Finds draws from the target, given its fit and the names of its hyperparameters.

    :param show: Is called with the name of each piece of work as that begins.
    """

    def __init__(
        self,
        target: Target,
        fitted: ElboEstimate,
        names: Sequence[str],
        show: Callable[[str], None],
    ) -> None:
        self.target, self.fitted, self.names, self.show = target, fitted, names, show
        self.budget = Budget(target.log_joint)
        draws = target.pack(fixed_draws(fitted, min(_FIT_DRAWS, self.budget.most_draws)))
        is_undrawn = (draws == draws[0]).all(0)
        self.fit_draws = draws + is_undrawn * _UNDRAWN_SD * torch.randn_like(draws)
        self.fit_mixture = Mixture.of_one(target, map_of_fit(target, fitted, self.fit_draws))

    def best_sample(self) -> Sample:
        """Return the first ample sample, or else the best one, or else the fit's own draws."""
        best = None
        least_evidence = -math.inf
        for sample in self._samples():
            best = sample if best is None or sample.is_ample else max(best, sample, key=_merit)
            if sample.method is Method.WEIGHTS:
                least_evidence = max(least_evidence, sample.log_evidence)
            if sample.is_ample:
                break
        assert best is not None
        # Importance weights seldom overstate the evidence, but a bridge fails without an overlap.
        if not best.log_evidence > least_evidence - _SURELY_TOO_LOW:
            best = replace(best, log_evidence=least_evidence)
        if not any(_merit(best)[:-1]):
            points = self.target.pack(fixed_draws(self.fitted, self.budget.draws))
            tried = replace(best, points=points, nodes=0, chains=0, log_density=None)
            return tried.unweighted(Method.FIT)
        if self.fitted.plan.has_local_optima:
            best = replace(best, has_left_fit=self._has_left_fit(best))
        return off_nodes(best, self.target, self.names) if best.nodes else best

    def _has_left_fit(self, sample: Sample) -> bool:
        """Return whether the sample is far from the fit, in a site whose fitted sds should hold."""
        too_narrow = sites_with_small_sds(self.fitted.plan)
        positions = self.target.positions(self.target.latents.keys() - too_narrow)
        fit = self.fit_draws[:, positions]
        squares = ((sample.points[:, positions] - fit.mean(0)) / fit.std(0)).square()
        return bool((sample.weights @ squares > _FAR_FROM_FIT**2).any())

    def _samples(self) -> Iterator[Sample]:
        """Yield the sample of each method that applies and is affordable, the likeliest first."""
        whole = None
        if self.target.size <= MOST_HYPERPARAMETERS and not self._has_few_exact_nodes():
            whole = self._whole
            if whole.effective_draws > _EXCELLENT_SHARE * len(whole.points):
                yield whole
        nodes, price = self._priced_nodes or (None, 0.0)
        if whole and whole.is_ample and not (nodes and nodes.are_exact):
            yield whole
        if price > TRIAL_WORK:
            yield from self._moved(self.fit_mixture, is_trial=True)
        if nodes:
            yield from self._at_nodes(nodes, price)
        if self.target.size <= MOST_HYPERPARAMETERS:
            yield self._whole
        else:
            self.show("weights")
            yield weighted_sample(self.fit_mixture, self.budget.draws, is_exact=False)
        yield from self._moved(self.fit_mixture)

    def _has_few_exact_nodes(self) -> bool:
        is_few = len(self.target.positions(self.names)) <= _FEW_HYPERPARAMETERS
        return is_few and self._priced_nodes is not None and self._priced_nodes[0].are_exact

    @cached_property
    def _whole(self) -> Sample:
        self.show("weights")
        limits = self.budget.point_limits(self.target.size)
        return integrated_sample(self.target, self.fit_mixture.map_of(0), limits)

    @cached_property
    def _priced_nodes(self) -> tuple[Nodes, float] | None:
        """The fitter of nodes, with the operations that it is expected to take.

        It is None unless the other latents' q is Gaussian, and its fits are affordable.
        """
        target, trace = self.target, self.target.log_joint.trace
        if trace.discrete or trace.escape or not 0 < len(self.names) < len(target.latents):
            return None
        if any(piece.product for piece in self.fitted.plan.pieces):
            return None  # no proposal of ours can follow the symmetries of a factorization's side
        self.show("nodes")
        centre = {name: x[0] for name, x in target.unpack(self.fit_draws.mean(0, True)).items()}
        try:
            plans = ConditionalPlans(trace, self.names, centre)
            has_same_latents = {*plans.first.trace.latents, *self.names} == target.latents.keys()
            if not (has_same_latents and suits_nodes(plans.first)):
                return None
            nodes = Nodes(target, plans, self.fit_draws, partial(self.show, "nodes"))
        except (CVIError, ValueError, torch.linalg.LinAlgError):
            return None
        with work.counted() as spent:
            nodes.log_density((nodes.centre + nodes.sd)[None])
        price = price_of_nodes(len(nodes.centre), spent.operations)
        return (nodes, price) if self.budget.allows_nodes(price) else None

    def _at_nodes(self, nodes: Nodes, price: float) -> Iterator[Sample]:
        """Yield the nodes' draws with importance weights, then without, and then after moves."""
        size = len(nodes.centre)
        with work.counted() as spent:
            rule = integrate(
                nodes.log_density,
                proposal_along_axes(nodes.log_density, nodes.centre, nodes.sd),
                node_limits(size),
                lambda: self.budget.node_tolerance(size, price, spent.operations, nodes.are_exact),
            )
        if not rule.share:
            return
        self.show("weights")
        mixture = nodes.mixture(rule)
        weighted = weighted_sample(mixture, self.budget.draws, nodes.are_exact)
        yield _of_rule(weighted, nodes, rule)
        uncorrected = replace(weighted, log_evidence=float(rule.log_weights.logsumexp(0)))
        yield _of_rule(uncorrected.unweighted(Method.NODES), nodes, rule)
        if nodes.are_all_kept:
            yield from (_of_rule(moved, nodes, rule) for moved in self._moved(mixture))

    def _moved(self, mixture: Mixture, is_trial: bool = False) -> Iterator[Sample]:
        """Yield the sample of chains that start in the mixture, if the budget allows any."""
        limits = self.budget.chain_limits(len(mixture.probabilities) > 1, is_trial)
        if limits:
            yield chain_sample(mixture, limits, partial(self.show, "moves"))
