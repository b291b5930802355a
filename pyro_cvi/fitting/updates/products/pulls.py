"""The gradients of a plan with products, from antithetic pairs with as little noise as possible.

Three devices cut the noise, and none changes a mean. The curvature's couplings and q's own sites
are control variates. And over successive steps, the size of each coordinate's noise runs through
an evenly spread sequence, so that its errors cancel much sooner than independent ones would.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.located import Drawn, Located
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.products.parts import Part
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import Ranks

_GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # the step around a circle that spreads points most evenly
_CALLS_PER_LATENT, _PASSES_PER_COORDINATE = 60, 100  # as ``work`` counts them

# For each latent of a part, where its noise is in its sequence. Without any, the noise is plain.
Phases = tuple[Tensor, ...]


class PartPull(NamedTuple):
    """What the terms ask of one part, in nats and over all ranks."""

    gradient: Tensor  # (D,), in the locations
    growths: list[Tensor]  # for each latent, as in ``Pull``
    prior_curvature: Tensor  # (D,)


class Pulls(NamedTuple):
    loss: float
    drawn: ElboEstimate  # on the last pair
    parts: list[PartPull]
    phases: Sequence[Phases]  # for the next step


@dataclass(frozen=True)
class PartView:
    """One part's share of q, with an entry for each of its latents."""

    part: Part
    factors: list[Located]
    weights: list[float]  # of their entropies in the ELBO

    @staticmethod
    def of(estimate: ElboEstimate, part: Part) -> "PartView":
        factors = [cast(Located, estimate.factors[index]) for index in part.block_indices]
        weights = [float(estimate.plan.blocks[index].weight) for index in part.block_indices]
        return PartView(part, factors, weights)

    @cached_property
    def location(self) -> Tensor:
        return torch.cat([factor.location for factor in self.factors])

    @cached_property
    def precisions(self) -> Tensor:
        """The ``(D,)`` curvature in nats that q's own precisions stand for."""
        return self.in_nats([factor.location_precision for factor in self.factors])

    def in_nats(self, by_latent: Sequence[Tensor]) -> Tensor:
        """Join ``(F,)`` quantities that are given for each unit of weight, into ``(D,)``."""
        return torch.cat(list(map(torch.mul, by_latent, self.weights)))

    def moved(self, shift: Tensor, times: Sequence[Tensor]) -> dict[int, Located]:
        """Return the factors by block index, after a ``(D,)`` shift and the given growths."""
        moves = zip(self.factors, self.part.split(shift), times, strict=True)
        moved = (factor.moved(own_shift, own_times) for factor, own_shift, own_times in moves)
        return dict(zip(self.part.block_indices, moved, strict=True))

    def first_phases(self) -> tuple[Tensor, ...]:
        """Return a random place in [0, 1) for each normal that a draw of the part takes."""
        pairs = zip(self.factors, self.part.sizes, strict=True)
        return tuple(x.mean.new_empty(x.noise_size(x.size, size)).uniform_() for x, size in pairs)


def _on_next_pair(
    estimate: ElboEstimate, views: Sequence[PartView], phases: Sequence[Phases]
) -> ElboEstimate:
    """Return the estimate on a pair with random signs, whose sizes are quantiles at the phases."""
    noise = estimate.redrawn(1).noise
    assert noise is not None
    by_block = dict(noise.by_block)
    for view, own in zip(views, phases, strict=True):
        for index, phase in zip(view.part.block_indices, own, strict=False):
            tail = ((1 - phase) / 2).clamp_(min=torch.finfo(phase.dtype).eps)
            by_block[index] = torch.special.ndtri(tail).copysign(by_block[index])
    return estimate.with_noise(replace(noise, by_block=by_block))


def _control_variates(
    view: PartView, draws: Mapping[int, Tensor], curvature: RowBlocks, exact: Sequence[Messages]
) -> tuple[Sequence[Tensor], Tensor]:
    """Return what to add to each latent's ``(2, F)`` gradients, and the value's likely error.

    All have mean zero. A log-normal factor enters its terms through exp(u) and not through u, so
    its deviation is taken as x / E[x] - 1, which also follows the heavy tail.
    """
    deviations, beyond_linear = [], []
    for n, (role, factor) in enumerate(zip(view.part.roles, view.factors, strict=True)):
        deviation = linear = draws[role.block_index] - factor.mean_of_draws
        site: Tensor | float = 0.0
        if role.is_positive_factor and factor.is_gaussian:
            precision = factor.location_precision
            deviation = (linear - 0.5 / precision).expm1()
            site = view.weights[n] * (precision - exact[n].curvature_diagonal).clamp(min=0)
        deviations.append(deviation)
        beyond_linear.append(site * (deviation - linear))
    both = torch.cat(deviations, -1)
    coupled = torch.stack([curvature.coupled(deviation) for deviation in both])
    error = -(coupled * both).sum(-1).mean() / 2
    return view.part.split(coupled + torch.cat(beyond_linear, -1)), error


def _pull_on_pair(
    drawn: ElboEstimate, view: PartView, curvature: RowBlocks, exact: Sequence[Messages]
) -> tuple[PartPull, Tensor]:
    """Return a part's pull on one pair, and the likely error that it causes in this rank's ELBO.

    A rank has its own draws of the shared latents, and takes its shard for a sample of all rows.
    """
    part, averages = view.part, drawn.sampled_averages(differentiate=True)
    assert drawn.noise is not None and averages.draws and averages.gradients
    work.add(_CALLS_PER_LATENT * len(part.roles), _PASSES_PER_COORDINATE * sum(part.sizes))
    shards = 1 if part.is_sharded else drawn.plan.ranks.count
    corrections, error = _control_variates(view, averages.draws, curvature, exact)
    pulls = []
    for n, index in enumerate(part.block_indices):
        gradients = corrections[n].add(averages.gradients[index], alpha=shards) / view.weights[n]
        sampled = Drawn(drawn.noise.by_block[index], averages.draws[index], gradients)
        pulls.append(view.factors[n].pull(exact[n], sampled))
        error = error + view.weights[n] * pulls[-1].value_error
    gradient = view.in_nats([pull.gradient for pull in pulls])
    prior = view.in_nats([pull.prior_curvature for pull in pulls]).clamp_(min=0)
    return PartPull(gradient, [pull.growth for pull in pulls], prior), error / shards


def _with_share(mean: PartPull, new: PartPull, share: float) -> PartPull:
    """Return a running mean of pulls, in which the new one has this share."""
    pairs = zip(mean.growths, new.growths, strict=True)
    growths = [old.lerp(growth, share) for old, growth in pairs]
    return PartPull(mean.gradient.lerp(new.gradient, share), growths, mean.prior_curvature)


def _over_ranks(pull: PartPull, ranks: Ranks) -> PartPull:
    """Return the mean of the ranks' pulls on a part that they share."""
    vectors = [pull.gradient, *pull.growths]
    means = ranks.sum(torch.cat(vectors)) / ranks.count
    gradient, *growths = means.split(list(map(len, vectors)))
    return PartPull(gradient, growths, pull.prior_curvature)


def pulls_on(
    estimate: ElboEstimate,
    views: Sequence[PartView],
    curvatures: Sequence[RowBlocks],
    phases: Sequence[Phases],
    pairs: int,
) -> Pulls:
    """Return the loss and the parts' pulls, over so many pairs, which are drawn one at a time.

    The ``curvatures`` must not depend on these draws.
    """
    ranks = estimate.plan.ranks
    exact = [[estimate.messages(i, exact_only=True) for i in x.part.block_indices] for x in views]
    means: list[PartPull] = []
    own_loss, drawn = 0.0, estimate
    for count in range(1, pairs + 1):
        drawn = _on_next_pair(drawn, views, phases)
        phases = [tuple((phase + _GOLDEN_STEP).frac_() for phase in own) for own in phases]
        pulls, errors = zip(
            *map(partial(_pull_on_pair, drawn), views, curvatures, exact), strict=True
        )
        means = list(map(partial(_with_share, share=1 / count), means, pulls)) or list(pulls)
        own_loss += drawn.own_loss() + float(torch.stack(errors).sum().nan_to_num(0.0, 0.0, 0.0))
    for position, view in enumerate(views):
        if ranks.count > 1 and not view.part.is_sharded:
            means[position] = _over_ranks(means[position], ranks)
    return Pulls(ranks.total(own_loss / pairs), drawn, means, phases)
