"""Refit the other latents at each *node*, which is one value θ of the hyperparameters.

A node's q is Gaussian, and its ELBO estimates log p(data, θ). Each fit sets out from the nearest
node so far, whose sites are nearly right. With a Gaussian likelihood one step is exact.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import CALLS_PER_STEP, Plan
from pyro_cvi.errors import NumericalError
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.fitting.updates.rule import finite_messages
from pyro_cvi.fitting.updates.sweep import gradient_norm, sweep
from pyro_cvi.messages.conjugate import at_mean
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.refinement.conditional import ConditionalPlans
from pyro_cvi.posterior.refinement.integration import Rule
from pyro_cvi.posterior.refinement.maps import AffineMap, FactorMap, Mixture, stored_elements
from pyro_cvi.posterior.refinement.target import Target
from pyro_cvi.utils import work

_MOST_SWEEPS = 30
_NEAR_OPTIMUM = 0.3  # the distance in q's metric that a node's fit may leave
_FIRST_CONTRACTION, _SLOWEST = 0.4, 0.9  # the assumed ratio of successive steps, and its limit
_START_SD = 0.3  # times the fit's own, since the first node's q ignores the fit's correlations
_GAP_DRAWS = 32  # the same at every node, so that their error varies smoothly
_MOST_SPREAD = 4.0  # of the log weights, beyond which so few draws say nothing of the gap
_BULK = 4.0  # sds of the hyperparameters, beyond which a failed node is taken to have no weight
_KEPT_ELEMENTS = 2**26  # over the factors of all nodes that are kept


def suits_nodes(plan: Plan) -> bool:
    """Return whether a conditional plan's q is Gaussian, and can be fitted without draws."""
    return not plan.sampled_blocks and all(block.family.is_gaussian for block in plan.blocks)


def _exact_factor(plan: Plan, factor: Any) -> Any:
    """Return the posterior of a plan that ``is_one_step``, whose messages need no variance."""
    exact = factor.step(finite_messages(ElboEstimate(plan, [at_mean(factor)]), 0), 1.0)
    if exact is None:
        raise NumericalError("The precision is not positive definite at this node.")
    work.add(CALLS_PER_STEP, 0, stored_elements(plan.blocks))
    return exact


def _settled(estimate: ElboEstimate) -> ElboEstimate:
    """Return the estimate after as many sweeps as take it near to its optimum."""
    plan = estimate.plan
    blocks = range(len(plan.blocks))
    rates: dict[int, float] = {}
    last_norm = 0.0
    for _ in range(_MOST_SWEEPS):
        estimate, moves = sweep(estimate, blocks, rates)
        rates = {index: move.next_rate for index, move in moves.items()}
        norm = gradient_norm(moves)
        contraction = min(norm / last_norm, _SLOWEST) if last_norm else _FIRST_CONTRACTION
        if not _NEAR_OPTIMUM < norm * contraction / (1 - contraction) < math.inf:
            break
        last_norm = norm
    return estimate


def _log_weights(target: Target, points: Tensor, noise: Tensor) -> Tensor:
    """Return the ``(J, S)`` log weights of J nodes' draws from one noise, up to each's constant."""
    log_density = target.log_density(points.flatten(0, 1)).view(points.shape[:2])
    return log_density + noise.square().sum(-1) / 2


class Nodes:
    """Fits and remembers nodes. Construction fits a first one at the centre of the fit.

    :param draws: ``(S, D)`` points from the fit.
    :param show: Is called for each node that is fitted.
    """

    def __init__(
        self, target: Target, plans: ConditionalPlans, draws: Tensor, show: Callable[[], None]
    ) -> None:
        self.target, self.plans, self.show = target, plans, show
        self.positions = target.positions(plans.names)
        blocks = plans.first.blocks
        inner = [name for block in blocks for name in block.names]
        self._order = target.positions([*plans.names, *inner]).argsort()
        self._stored = stored_elements(blocks)
        self.noise_size = target.size - len(self.positions)
        self._point = draws.mean(0)
        self.centre, self.sd = self._point[self.positions], draws.std(0)[self.positions]
        self._failures: list[Tensor] = []  # the nodes at which no q was found
        self._kept: list[FactorMap] = []
        self._places = self.centre.new_zeros(0, len(self.centre))  # of those

        first = self._fitted(self.centre, [self._start(block, draws) for block in blocks])[0]
        self._keep(first)
        # The noise of the draws that ``_rest`` takes at each node, if it takes any.
        self._noise: Tensor | None = self.centre.new_zeros(1, self.noise_size)
        if not self.are_exact:
            noise = self.centre.new_empty(_GAP_DRAWS, self.noise_size).normal_()
            spread = _log_weights(target, first(noise)[None], noise).std()
            self._noise = None if spread > _MOST_SPREAD else noise

    def _start(self, block: Block, draws: Tensor) -> Any:
        """Return a narrow factor of independent coordinates, at the mean of the fit's draws."""
        own = draws[:, self.target.positions(block.names)]
        own = mapped(own, block.based_spans, "inverse")
        variance = (_START_SD * own.std(0)).square()
        return block.factor_class.starting_at(
            block.latents[0], own.mean(0), variance, block.pattern
        )

    def _fitted(self, theta: Tensor, factors: Sequence[Any]) -> tuple[FactorMap, Tensor]:
        """Return the node's q from these starting factors, and its bound on log p(data, θ).

        If q is exact, the bound lacks the log joint at q's mean, which ``_rest`` finds in batches.
        """
        point = self._point.index_copy(0, self.positions, theta)
        plan = self.plans.at({name: x[0] for name, x in self.target.unpack(point[None]).items()})
        if plan is None:
            raise NumericalError("The model has another structure at this node.")
        if plan.is_one_step:
            node = FactorMap(theta, plan.blocks, [_exact_factor(plan, *factors)], self._order)
            return node, node.log_det + self.noise_size * math.log(2 * math.pi) / 2
        estimate = _settled(ElboEstimate(plan, list(factors)))
        bound = self.target.log_jacobian(point, self.plans.names) - estimate.loss()
        if not bound.isfinite():
            raise NumericalError("The ELBO is not finite at this node.")
        return FactorMap(theta, plan.blocks, estimate.factors, self._order), bound

    def _keep(self, node: FactorMap) -> None:
        if not self._kept or self.can_keep(len(self._kept) + 1):
            self._kept.append(node)
            self._places = torch.cat([self._places, node.fixed[None]])

    @property
    def are_exact(self) -> bool:
        """Whether the other latents are exactly Gaussian at each node."""
        return self.plans.first.is_one_step

    def can_keep(self, count: int) -> bool:
        return count * self._stored <= _KEPT_ELEMENTS

    @property
    def are_all_kept(self) -> bool:
        return self.can_keep(len(self._kept) + 1)

    def _nearest(self, theta: Tensor) -> FactorMap:
        return self._kept[int(((self._places - theta) / self.sd).square().sum(-1).argmin())]

    def _rest(self, points: Tensor) -> Tensor:
        """Return what J nodes' bounds lack of log p(data, θ), from their ``(J, S, D)`` draws.

        Unless q is exact, that is an estimate of the ELBO's gap.
        """
        assert self._noise is not None
        logs = _log_weights(self.target, points, self._noise)
        if self.are_exact:
            return logs[:, 0]
        typical = logs.masked_fill(logs.isinf(), torch.nan).nanmean(-1)
        return (logs.logsumexp(-1) - math.log(logs.shape[-1]) - typical).nan_to_num(-math.inf)

    def log_density(self, thetas: Tensor) -> Tensor:
        """Fit a node at each of the ``(J, d)`` values, and return their log p(data, θ)."""
        draws = 1 if self._noise is None else len(self._noise)
        batch_size = max(1, self.target.log_joint.batch_size // draws)
        return torch.cat([self._of_batch(batch) for batch in thetas.split(batch_size)])

    def _of_batch(self, thetas: Tensor) -> Tensor:
        values = torch.full_like(thetas[:, 0], -torch.inf)
        draws = {}
        for position, theta in enumerate(thetas):
            self.show()
            fit = partial(self._fitted, theta, self._nearest(theta).factors)
            found = self.plans.first.ranks.attempt(fit)
            if found is None:
                self._failures.append(theta)
                continue
            node, values[position] = found
            self._keep(node)
            if self._noise is not None:
                draws[position] = node(self._noise)
        if draws:
            values[list(draws)] += self._rest(torch.stack(list(draws.values())))
        return values

    def failed_share(self, rule: Rule) -> float:
        """Return the failed nodes within the bulk of the rule, as a share of its points."""
        if not self._failures:
            return 0.0
        mean, sd = rule.moments()
        is_in_bulk = ((torch.stack(self._failures) - mean).abs() < _BULK * sd).all(-1)
        return float(is_in_bulk.sum()) / len(rule.points)

    def mixture(self, rule: Rule) -> Mixture:
        """Return the mixture of the rule's nodes. One that was not kept is fitted at each use."""
        found: dict[int, FactorMap] = {}

        def map_of(index: int) -> AffineMap:
            theta = rule.points[index]
            if index not in found:
                found[index] = self._nearest(theta)
            if self.are_all_kept or torch.equal(found[index].fixed, theta):
                return found[index]
            self.show()
            return self._fitted(theta, found[index].factors)[0]

        log_volumes = -rule.log_proposal - math.log(len(rule.points))
        probabilities = rule.log_weights.softmax(0)
        return Mixture(self.target, map_of, self.noise_size, probabilities, log_volumes)
