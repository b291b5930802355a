"""The q from which a plan proceeds: what the guide holds, or a new start."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import (
    Block,
)
from pyro_cvi.compiler.planning.method import DEFAULT_UPDATE
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.initialization.multiplicative import warm_up
from pyro_cvi.fitting.initialization.seeding import break_symmetry
from pyro_cvi.fitting.updates.recovery import loss_if_valid, without_impossible_states
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.utils.ranks.aligning import aligned

# Narrow, because exp of a draw from a vague prior overflows.
START_SD = 0.1
_MAX_NARROWINGS = 15
_PRIOR_COST = 1e3  # nats for each coordinate, that a start at the prior may lose
# In standard deviations. A q centred on a symmetry of the model (w * w) would never leave it, and
# the factors of a product must differ from the start by about their own size.
JITTER, PRODUCT_JITTER = 0.1, 10.0


class Starts(Protocol):
    """Makes a factor for any block: from what the guide holds, or else anew."""

    @property
    def locations(self) -> Mapping[str, Tensor]:
        """The unconstrained value at which each latent starts."""

    @property
    def held(self) -> Sequence[object]:
        """The factors that the guide holds already."""

    def is_new(self, block: Block) -> bool:
        """Whether the guide holds none of the block's latents."""

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        """A new one has this standard deviation, and is moved by ``jitter`` times that."""


def narrowed(
    estimate: ElboEstimate, with_sd: Callable[[float], Mapping[int, Factor]]
) -> ElboEstimate:
    """Columns in large units make any fixed width too wide."""
    estimate = estimate.redrawn()
    loss = loss_if_valid(estimate)
    if (first := without_impossible_states(estimate, loss)) is not estimate:
        estimate, loss = first, loss_if_valid(first)
    for narrowings in range(1, _MAX_NARROWINGS):
        narrower = estimate.replace(with_sd(START_SD / 10**narrowings))
        narrower_loss = loss_if_valid(narrower)
        if loss < narrower_loss + 1:
            break
        estimate, loss = narrower, narrower_loss
    return estimate if loss < math.inf else first


def _at_prior(estimate: ElboEstimate, number: int) -> ElboEstimate:
    """Where the papers start, and from where a GP converges in half the steps.

    The start stays narrow if the conjugate terms are no proper prior, or the link explodes there.
    """
    plan, factor = estimate.plan, estimate.factors[number]
    if plan.method.starts_at_prior:
        messages = estimate.conjugate_messages(number)
    elif any(number in bound.exponent_blocks for bound in plan.touching[number]):
        return estimate
    else:
        own = [row for row in estimate.messages(number).rows if row[0].selects]
        messages = Messages(torch.zeros_like(factor.mean), own)
    wide = estimate.replace({number: prior}) if (prior := factor.step(messages, 1.0)) else estimate
    affordable = loss_if_valid(estimate) + _PRIOR_COST * factor.size
    return wide if loss_if_valid(wide) < affordable else estimate


def _as_on_first_rank(estimate: ElboEstimate) -> ElboEstimate:
    """Starts may be random, and a checkpoint may have been loaded on one rank alone."""
    plan, changed = estimate.plan, {}
    for number, factor in enumerate(estimate.factors) if plan.ranks.count > 1 else ():
        if not plan.blocks[number].is_sharded:
            fields = factor.to_fields()
            named = {f"{plan.blocks[number].names[0]}:{name}": x for name, x in fields.items()}
            if first := aligned(plan.ranks, named):
                values = (named | first).values()
                changed[number] = factor.with_fields(dict(zip(fields, values, strict=True)))
    return estimate.replace(changed) if changed else estimate


def starting_estimate(plan: Plan, starts: Starts, chosen: bool) -> ElboEstimate:
    """``chosen`` says that the user gave the starting locations, which are then kept exactly."""
    if plan.method.is_default_update or not any(map(starts.is_new, plan.blocks)):
        return _started(plan, starts, chosen)
    # Seeding a mixture counts on full steps.
    by_mirror = replace(plan, method=replace(plan.method, update=DEFAULT_UPDATE))
    return ElboEstimate(plan, _started(by_mirror, starts, chosen).factors)


def _started(plan: Plan, starts: Starts, chosen: bool) -> ElboEstimate:
    new = {number for number, block in enumerate(plan.blocks) if starts.is_new(block)}
    delicate = {
        number: 0.0 if chosen else JITTER for number in new if not plan.is_conjugate(number)
    }
    sides = (side for bound in plan.pieces if bound.product for side in bound.product[1:])
    jitters = delicate | {
        number: PRODUCT_JITTER
        for side in sides
        for number in new.intersection(side.vectors.designs)
        # Equal columns would stay equal, whoever chose them.
        if not chosen
        or not any(starts.locations[name].std(correction=0) for name in plan.blocks[number].names)
    }
    factors = [starts.factor(b, jitter=jitters.get(n, 0.0)) for n, b in enumerate(plan.blocks)]
    estimate = _as_on_first_rank(ElboEstimate(plan, factors))
    for number in plan.ties:
        estimate = estimate.replace({number: estimate.joint(number).conforming_gaussian()})
    if gaussians := {
        n: jitter for n, jitter in delicate.items() if plan.blocks[n].family.has_scale_matrix
    }:
        estimate = narrowed(
            estimate,
            lambda sd: {n: starts.factor(plan.blocks[n], sd, x) for n, x in gaussians.items()},
        )
        estimate = _as_on_first_rank(estimate)
    for number in () if chosen else delicate:
        block = plan.blocks[number]
        if not block.is_sharded and (
            plan.method.starts_at_prior or block.structure.starts_at_prior
        ):
            estimate = _at_prior(estimate if estimate.noise else estimate.redrawn(), number)
    estimate = break_symmetry(estimate if chosen else warm_up(estimate, new), new, chosen)
    # Rows that have no identity from one batch to the next are assigned before anything reads them.
    anonymous = [
        number
        for number, block in enumerate(plan.blocks)
        if block.family.is_discrete
        and (
            block.latents[0].is_hidden
            or block.latents[0].repeats > 1
            or (number in new and starts.held)
        )
    ]
    return sweep(estimate.redrawn(), anonymous, measured=False)[0] if anonymous else estimate
