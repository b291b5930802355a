"""The q from which a plan proceeds: what the guide holds, or a new start."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import DEFAULT_UPDATE
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.initialization.from_data import at_origin_if_better, is_far, nearer_the_data
from pyro_cvi.fitting.initialization.held_scales import with_scales_held
from pyro_cvi.fitting.initialization.multiplicative import warm_up
from pyro_cvi.fitting.initialization.seeding import break_symmetry
from pyro_cvi.fitting.updates.recovery import loss_if_valid, without_impossible_states
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.utils.ranks.aligning import aligned

# Narrow, because exp of a draw from a vague prior overflows.
START_SD = 0.1
_NARROWING = 10  # each narrower start divides the standard deviation by this
_MAX_NARROWINGS = 14  # the last gives a deviation of 1e-15, near the rounding of float64
_NOTABLE_GAIN = 1  # nats, that a narrower start must gain to be taken
_PRIOR_COST = 1e3  # nats for each coordinate, that a start at the prior may lose
# The noise in a first mean, in standard deviations. A q that is centred on a symmetry of the model,
# such as that of w * w, would never leave it.
JITTER = 0.1
PRODUCT_JITTER = 10.0  # the sides of a product must differ from the start by about their own size


class Starts(Protocol):
    """Makes a factor for any block: from what the guide holds, or else anew."""

    @property
    def locations(self) -> Mapping[str, Tensor]:
        """The unconstrained value at which each latent starts."""

    @property
    def held(self) -> Sequence[object]:
        """The factors that the guide holds already."""

    def is_new(self, block: Block) -> bool:
        """Return whether the guide holds none of the block's latents."""

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        """Return the block's factor.

        A new one has the standard deviation ``sd``, and its mean is moved by ``jitter`` times that.
        """


def narrowed(
    estimate: ElboEstimate, with_sd: Callable[[float], Mapping[int, Factor]]
) -> ElboEstimate:
    """Narrow some blocks for as long as the loss is not finite or falls notably.

    Inputs in large units make any fixed width too wide. ``with_sd`` gives the blocks' factors at a
    standard deviation. If no width has a finite loss, nothing is narrowed.
    """
    estimate = estimate.redrawn()
    loss = loss_if_valid(estimate)
    widest = without_impossible_states(estimate, loss)
    if widest is not estimate:
        estimate = widest
        loss = loss_if_valid(widest)
    for narrowings in range(1, _MAX_NARROWINGS + 1):
        narrower = estimate.replace(with_sd(START_SD / _NARROWING**narrowings))
        narrower_loss = loss_if_valid(narrower)
        if loss < narrower_loss + _NOTABLE_GAIN:
            break
        estimate = narrower
        loss = narrower_loss
    return estimate if loss < math.inf else widest


def narrowed_near_data(
    estimate: ElboEstimate,
    with_sd: Callable[[float], Mapping[int, Factor]],
    tries_origin: bool = False,
) -> ElboEstimate:
    """Return the ``narrowed`` estimate, moved if the data contradicts it by far."""
    moved = narrow = narrowed(estimate, with_sd)
    if not is_far(narrow):
        return narrow
    blocks = [index for index, factor in with_sd(START_SD).items() if factor.has_scale_matrix]
    if tries_origin:
        moved = at_origin_if_better(narrow, blocks)
    moved = nearer_the_data(moved, blocks)
    if moved is narrow:
        return narrow

    def moved_with_sd(sd: float) -> dict[int, Factor]:
        factors = with_sd(sd).items()
        return {index: x.shifted(moved.factors[index].mean - x.mean) for index, x in factors}

    # Far off, everything has to be narrow. Here it may not, and widening takes many steps.
    return narrowed(moved.replace(moved_with_sd(START_SD)), moved_with_sd)


def _at_prior(estimate: ElboEstimate, block_index: int) -> ElboEstimate:
    """Return the estimate with one block as wide as its prior.

    That is where the papers start, and from there a GP converges in half the steps. The start stays
    narrow if the conjugate terms are no proper prior, or if the link explodes there.
    """
    plan = estimate.plan
    factor = estimate.factors[block_index]
    if plan.method.starts_at_prior:
        messages = estimate.conjugate_messages(block_index)
    elif any(block_index in piece.exponent_blocks for piece in plan.touching[block_index]):
        return estimate
    else:
        # The terms that read one coordinate in each row are taken for the prior.
        rows = estimate.messages(block_index).rows
        diagonal = [
            (design, slope, curvature) for design, slope, curvature in rows if design.selects
        ]
        messages = Messages(torch.zeros_like(factor.mean), diagonal)
    prior = factor.step(messages, 1.0)
    wide = estimate.replace({block_index: prior}) if prior else estimate
    affordable = loss_if_valid(estimate) + _PRIOR_COST * factor.size
    return wide if loss_if_valid(wide) < affordable else estimate


def _as_on_first_rank(estimate: ElboEstimate) -> ElboEstimate:
    """Return the estimate with the first rank's factor for every block that is not sharded.

    Starts may be random, and a checkpoint may have been loaded on one rank alone.
    """
    plan = estimate.plan
    if plan.ranks.count == 1:
        return estimate
    changed = {}
    for block_index, factor in enumerate(estimate.factors):
        block = plan.blocks[block_index]
        if block.is_sharded:
            continue
        fields = factor.to_fields()
        named = {f"{block.names[0]}:{name}": field for name, field in fields.items()}
        from_first_rank = aligned(plan.ranks, named)
        if from_first_rank:
            values = (named | from_first_rank).values()
            changed[block_index] = factor.with_fields(dict(zip(fields, values, strict=True)))
    return estimate.replace(changed) if changed else estimate


def starting_estimate(plan: Plan, starts: Starts, chosen: bool) -> ElboEstimate:
    """Return the plan's estimate at the guide's q, with a start for each block that is new.

    ``chosen`` says that the user gave the starting locations. They are then kept exactly, unless
    they leave the columns of a product or the components of a mixture equal.
    """
    if plan.method.is_default_update or not any(map(starts.is_new, plan.blocks)):
        return _started(plan, starts, chosen)
    # Seeding a mixture counts on full steps.
    by_mirror = replace(plan, method=replace(plan.method, update=DEFAULT_UPDATE))
    return ElboEstimate(plan, _started(by_mirror, starts, chosen).factors)


def _product_jitters(plan: Plan, starts: Starts, new: set[int], chosen: bool) -> dict[int, float]:
    """Return the jitter of those ``new`` blocks that are sides of a product and need one."""
    sides = (side for piece in plan.pieces if piece.product for side in piece.product[1:])
    jitters = {}
    for side in sides:
        for block_index in new.intersection(side.vectors.designs):
            names = plan.blocks[block_index].names
            # Equal columns would stay equal, whoever chose them.
            if not chosen or not any(starts.locations[name].std(correction=0) for name in names):
                jitters[block_index] = PRODUCT_JITTER
    return jitters


def _unassigned_blocks(plan: Plan, starts: Starts, new: set[int]) -> list[int]:
    """Return the discrete blocks that must be stepped before anything reads them.

    Either their rows have no identity from one batch to the next, or they are new beside factors
    that the guide already holds.
    """
    found = []
    for block_index, block in enumerate(plan.blocks):
        if not block.family.is_discrete:
            continue
        latent = block.latents[0]
        if latent.is_hidden or latent.repeats > 1 or (block_index in new and starts.held):
            found.append(block_index)
    return found


def _started(plan: Plan, starts: Starts, chosen: bool) -> ElboEstimate:
    """Do the work of ``starting_estimate``, with the plan's own update rule for any steps."""
    blocks = plan.blocks
    new = {index for index, block in enumerate(blocks) if starts.is_new(block)}
    nonconjugate = [index for index in new if not plan.is_conjugate(index)]
    jitter = 0.0 if chosen else JITTER
    jitters = dict.fromkeys(nonconjugate, jitter) | _product_jitters(plan, starts, new, chosen)
    factors = [
        starts.factor(block, jitter=jitters.get(index, 0.0)) for index, block in enumerate(blocks)
    ]
    estimate = _as_on_first_rank(ElboEstimate(plan, factors))
    for index in plan.ties:
        estimate = estimate.replace({index: estimate.joint(index).conforming_gaussian()})

    gaussians = [index for index in nonconjugate if blocks[index].family.has_scale_matrix]
    if gaussians:
        estimate = (narrowed if chosen else narrowed_near_data)(
            estimate,
            lambda sd: {index: starts.factor(blocks[index], sd, jitter) for index in gaussians},
        )
        estimate = _as_on_first_rank(estimate)

    if not chosen:
        for index in nonconjugate:
            block = blocks[index]
            wants_prior = plan.method.starts_at_prior or block.structure.starts_at_prior
            if wants_prior and not block.is_sharded:
                estimate = _at_prior(estimate if estimate.noise else estimate.redrawn(), index)
        estimate = warm_up(with_scales_held(estimate, new), new)
    estimate = break_symmetry(estimate, new, chosen)

    unassigned = _unassigned_blocks(plan, starts, new)
    if unassigned:
        estimate, _ = sweep(estimate.redrawn(), unassigned, measured=False)
    return estimate
