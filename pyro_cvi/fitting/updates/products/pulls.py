"""The gradients of a plan with products, from antithetic pairs with as little noise as possible.

Three devices cut the noise, and none changes a mean. The curvature's couplings and q's own sites
are control variates. And over successive steps, the size of each coordinate's noise runs through
an evenly spread sequence, so that its errors cancel much sooner than independent ones would.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.located import Drawn, Located, Pull
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.products.parts import Part
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.utils import work

_GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # the step around a circle that spreads points most evenly
_CALLS_PER_LATENT, _PASSES_PER_COORDINATE = 60, 100  # as ``work`` counts them


class PartPull(NamedTuple):
    """What the terms ask of one part, in nats and over all ranks."""

    gradient: Tensor  # (D,), in the locations
    growths: list[Tensor]  # for each latent, as in ``Pull``
    prior_curvature: Tensor  # (D,)


class Pulls(NamedTuple):
    loss: float
    drawn: ElboEstimate  # on the last pair
    parts: list[PartPull]
    phases: list[tuple[Tensor, ...] | None]  # for the next step


def located(estimate: ElboEstimate, part: Part) -> list[Located]:
    """Return the factors of a part's latents."""
    return [cast(Located, estimate.factors[index]) for index in part.block_indices]


def weights_of(estimate: ElboEstimate, part: Part) -> list[float]:
    """Return the weight that the entropy of each of a part's latents has in the ELBO."""
    return [float(estimate.plan.blocks[index].weight) for index in part.block_indices]


def first_phases(estimate: ElboEstimate, part: Part) -> tuple[Tensor, ...]:
    """Return a random place in [0, 1) for each normal that a draw of the part takes."""
    plan = estimate.plan
    sizes = (plan.blocks[index].noise_size for index in part.block_indices)
    return tuple(plan.trace.workspace.zeros(size).uniform_() for size in sizes)


def _on_next_pair(
    estimate: ElboEstimate, parts: Sequence[Part], phases: Sequence[tuple[Tensor, ...] | None]
) -> ElboEstimate:
    """Return the estimate on a pair with random signs, whose sizes are quantiles at the phases."""
    noise = estimate.redrawn(1).noise
    assert noise is not None
    by_block = dict(noise.by_block)
    for part, own in zip(parts, phases, strict=True):
        for index, phase in zip(part.block_indices, own or (), strict=False):
            tail = ((1 - phase) / 2).clamp_(min=torch.finfo(phase.dtype).eps)
            by_block[index] = torch.special.ndtri(tail).copysign(by_block[index])
    return estimate.with_noise(replace(noise, by_block=by_block))


def _corrections(
    drawn: ElboEstimate, part: Part, curvature: RowBlocks, exact: Sequence[Messages]
) -> tuple[Sequence[Tensor], Tensor]:
    """Return what cancels most of the noise in each latent's ``(2, F)`` gradients, and in the value.

    All have mean zero. A log-normal factor enters its terms through exp(u) and not through u, so
    its deviation is taken as x / E[x] - 1, which also follows the heavy tail.
    """
    draws = drawn.sampled_averages(differentiate=True).draws
    assert draws is not None
    deviations, beyond_linear = [], []
    entries = zip(part.roles, located(drawn, part), weights_of(drawn, part), exact, strict=True)
    for role, factor, weight, messages in entries:
        deviation = linear = draws[role.block_index] - factor.mean_of_draws
        site: Tensor | float = 0.0
        if role.is_positive_factor and factor.is_gaussian:
            precision = factor.location_precision
            deviation = (linear - 0.5 / precision).expm1()
            site = weight * (precision - messages.curvature_diagonal).clamp(min=0)
        deviations.append(deviation)
        beyond_linear.append(site * (deviation - linear))
    both = torch.cat(deviations, -1)
    coupled = torch.stack([curvature.coupled(deviation) for deviation in both])
    return part.split(coupled + torch.cat(beyond_linear, -1)), -(coupled * both).sum() / 4


def _part_pull(
    drawn: ElboEstimate, part: Part, curvature: RowBlocks, exact: Sequence[Messages]
) -> tuple[list[Pull], Tensor]:
    """Return each latent's pull on one pair, and by how much that pair flatters this rank's ELBO.

    A rank has its own draws of the shared latents, and takes its shard for a sample of all rows.
    """
    work.add(_CALLS_PER_LATENT * len(part.roles), _PASSES_PER_COORDINATE * sum(part.sizes))
    averages = drawn.sampled_averages(differentiate=True)
    assert drawn.noise is not None and averages.draws and averages.gradients
    shards = 1 if part.is_sharded else drawn.plan.ranks.count
    corrections, luck = _corrections(drawn, part, curvature, exact)
    pulls = []
    for position, (factor, weight) in enumerate(
        zip(located(drawn, part), weights_of(drawn, part), strict=True)
    ):
        index = part.block_indices[position]
        gradients = torch.add(corrections[position], averages.gradients[index], alpha=shards)
        sampled = Drawn(drawn.noise.by_block[index], averages.draws[index], gradients / weight)
        pulls.append(factor.pull(exact[position], sampled))
        luck = luck + weight * pulls[-1].luck
    return pulls, luck / shards


def _averaged(estimate: ElboEstimate, part: Part, totals: list[Tensor], pairs: int) -> list[Tensor]:
    """Turn sums over this rank's pairs into means over the pairs of all ranks that share a part."""
    ranks = estimate.plan.ranks
    if part.is_sharded or ranks.count == 1:
        return totals if pairs == 1 else [total / pairs for total in totals]
    means = ranks.sum(torch.cat(totals)) / (pairs * ranks.count)
    return list(means.split([len(total) for total in totals]))


def pulls_on(
    estimate: ElboEstimate,
    parts: Sequence[Part],
    curvatures: Sequence[RowBlocks],
    phases: Sequence[tuple[Tensor, ...] | None],
    pairs: int,
) -> Pulls:
    """Return the loss and the parts' pulls, over so many pairs, which are drawn one at a time.

    The ``curvatures`` must not depend on these draws. A part without phases has plain noise.
    """
    exact = [[estimate.messages(i, exact_only=True) for i in part.block_indices] for part in parts]
    totals: list[list[Tensor]] = [[] for _ in parts]
    priors: list[Tensor] = []
    own_loss, drawn, later = 0.0, estimate, list(phases)
    for _ in range(pairs):
        drawn = _on_next_pair(drawn, parts, later)
        later = [own and tuple((phase + _GOLDEN_STEP).frac_() for phase in own) for own in later]
        drawn.prepare_messages()
        priors, lucks = [], []
        for position, part in enumerate(parts):
            pulls, luck = _part_pull(drawn, part, curvatures[position], exact[position])
            weighted = list(zip(weights_of(drawn, part), pulls, strict=True))
            found = [torch.cat([weight * pull.gradient for weight, pull in weighted])]
            found += (pull.growth for pull in pulls)
            totals[position] = list(map(torch.add, totals[position], found)) or found
            priors.append(torch.cat([weight * pull.prior_curvature for weight, pull in weighted]))
            lucks.append(luck)
        own_loss += drawn.own_loss() + float(torch.stack(lucks).sum().nan_to_num(0.0, 0.0, 0.0))
    by_part = []
    for part, total, prior in zip(parts, totals, priors, strict=True):
        gradient, *growths = _averaged(estimate, part, total, pairs)
        by_part.append(PartPull(gradient, growths, prior.clamp(min=0)))
    return Pulls(estimate.plan.ranks.total(own_loss / pairs), drawn, by_part, later)
