"""Weighted draws from the posterior, with what is known of their quality."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import torch
from torch import Tensor

from pyro_cvi.posterior.diagnostics.importance import effective_count, smoothed
from pyro_cvi.utils.numerics import row_chunks

# With so many effective draws, a mean has a standard error of 0.03 sd, and an sd one of 2%.
AMPLE_DRAWS = 1000
_AMPLE_WEIGHTED = 1500  # more, since weights that are uneven overstate their own worth
ENOUGH_DRAWS = 400  # the usual demand on MCMC
# Error bars need the weights' variance to be finite, which is so below this Pareto shape. If nearly
# all draws count, even a heavy tail lies too far out to matter.
_FINITE_VARIANCE, _EVEN_SHARE = 0.5, 0.8
_CLEARLY_FINITE = 0.4  # since an estimate of that shape is itself uncertain by about 0.1
_BRIDGE_STEPS = 50


class Method(Enum):
    """Where a sample's draws and weights come from."""

    FIT = auto()  # the fit's own draws, unweighted
    NODES = auto()  # q at each node, weighted by the nodes' bounds alone
    WEIGHTS = auto()  # importance weights
    CHAINS = auto()  # Hamiltonian moves


@dataclass(frozen=True)
class Sample:
    """S points and their weights."""

    method: Method
    points: Tensor  # (S, D)
    weights: Tensor  # (S,), which add up to one
    log_evidence: float
    pareto_k: float
    effective_draws: float
    is_sound: bool  # nothing but their number limits the draws' accuracy
    nodes: int = 0  # how many the draws come from, if they hold the hyperparameters at nodes
    log_density: Tensor | None = None  # (S,), the target's, if it is at hand
    chains: int = 0  # if the points are those of so many chains, which take turns
    has_left_fit: bool = False  # they lie far from the optimum of a mixture or a factorization
    node_error: float = 0.0  # the standard error that so few nodes leave, in sds
    # By hyperparameter, the relative error of its unconstrained sd that a few far nodes leave.
    tail_errors: Mapping[str, float] = field(default_factory=dict)

    @property
    def worth(self) -> float:
        """The effective number of draws that remains beside the nodes' error."""
        return self.effective_draws and 1 / (1 / self.effective_draws + self.node_error**2)

    @property
    def is_reliable(self) -> bool:
        return self.is_sound and self.worth >= ENOUGH_DRAWS

    @property
    def is_ample(self) -> bool:
        """Whether no other method is worth trying, since this one has done what its draws allow."""
        if self.method is Method.CHAINS:
            return self.is_reliable
        count = len(self.points)
        is_enough = self.effective_draws >= min(_AMPLE_WEIGHTED, count / 2)
        is_clear = self.pareto_k < _CLEARLY_FINITE or self.effective_draws >= count / 2
        return self.is_reliable and is_enough and is_clear

    def sd_error(self, values: Tensor) -> float:
        """Return the greatest relative standard error of an sd, among ``(S, ...)`` values."""
        table = values.reshape(len(values), -1)
        errors = [self.weights.new_zeros(1)]
        for columns in row_chunks(table.shape[1], len(table)):
            some = table[:, columns].to(self.weights)
            squares = (some - self.weights @ some).square()
            shares = self.weights[:, None] * (squares / (self.weights @ squares) - 1)
            if self.chains:
                shares = shares.unflatten(0, (-1, self.chains)).sum(0)
            errors.append(shares.square().sum(0).sqrt().nan_to_num(0.0) / 2)
        return float(torch.cat(errors).max())

    def unweighted(self, method: Method) -> "Sample":
        """Return the same points with equal weights, as a sample that nothing has confirmed."""
        weights = self.weights.new_full((len(self.points),), 1 / len(self.points))
        return replace(self, method=method, weights=weights, is_sound=False)


def importance_sample(points: Tensor, log_weights: Tensor) -> Sample:
    """Return the ``(S, D)`` points with their Pareto-smoothed weights."""
    on_host = log_weights.cpu().double()
    ordered, pareto_k = smoothed(on_host)
    effective_draws = effective_count(ordered)
    weights = ordered.softmax(0)[on_host.argsort().argsort()].to(points)
    log_evidence = float(ordered.logsumexp(0)) - math.log(len(points))
    is_sound = pareto_k < _FINITE_VARIANCE or effective_draws > _EVEN_SHARE * len(points)
    return Sample(
        Method.WEIGHTS, points, weights, log_evidence, pareto_k, effective_draws, is_sound
    )


def bridged_evidence(at_proposal: Tensor, at_posterior: Tensor) -> float:
    """Estimate log p(data) by Meng and Wong's (1996) bridge between a proposal and the posterior.

    The arguments are the log importance weights at draws of each.
    """
    estimate = at_posterior.median()
    for _ in range(_BRIDGE_STEPS):
        upper = torch.nn.functional.logsigmoid(at_proposal - estimate)
        lower = torch.nn.functional.logsigmoid(estimate - at_posterior)
        means = [logs.logsumexp(0) - math.log(len(logs)) for logs in (upper, lower)]
        # Half a step, since whole ones swing to and fro where the two hardly overlap.
        estimate = estimate + (means[0] - means[1]) / 2
    return float(estimate)
