"""The q from which a plan proceeds: what the guide holds, or a new start."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.families.categorical import Categorical
from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.families.gamma import Gamma
from pyro_cvi.families.markov_chain import MarkovChain
from pyro_cvi.gaussian.base import Gaussian
from pyro_cvi.gaussian.bases import Basis
from pyro_cvi.gaussian.normal_wishart import NormalWishart
from pyro_cvi.gaussian.point import Point
from pyro_cvi.gaussian.student import Student
from pyro_cvi.guides.carrying import carried_over
from pyro_cvi.guides.layout import Record
from pyro_cvi.guides.multiplicative import warm_up
from pyro_cvi.guides.rows import is_subsampled
from pyro_cvi.guides.seeding import break_symmetry
from pyro_cvi.messages.choice import conjugate_messages, estimate_of
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.numerics import Workspace
from pyro_cvi.planning.blocks import (
    BETA,
    CATEGORICAL,
    FACTORS,
    GAMMA_POWERS,
    SCALED,
    WISHART,
    Block,
)
from pyro_cvi.planning.plan import Plan
from pyro_cvi.ranks.aligning import aligned
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.updates.mirror import sweep
from pyro_cvi.updates.recovery import loss_if_valid, without_impossible_states

# Narrow, because exp of a draw from a vague prior overflows.
START_SD = 0.1
_START_COUNTS = 10.0  # per component of a Dirichlet, and beyond the order for a Wishart
_MAX_NARROWINGS = 15
_PRIOR_COST = 1e3  # nats for each coordinate, that a start at the prior may lose
# In standard deviations. A q centred on a symmetry of the model (w * w) would never leave it, and
# the factors of a product must differ from the start by about their own size.
JITTER, PRODUCT_JITTER = 0.1, 10.0


@dataclass
class Starts:
    """Makes a factor for any block: from the held marginals of its latents, or else anew."""

    held: Sequence[Record]
    locations: Mapping[str, Tensor]  # unconstrained, over all rows
    space: Workspace
    follows: bool = False  # the model has parameters that are being learned

    def __post_init__(self) -> None:
        self.by_names = {part.block.names: part for record in self.held for part in record.parts()}
        self.holders = {name: part for names, part in self.by_names.items() for name in names}

    @cached_property
    def seeds(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.locations)}

    def is_new(self, block: Block) -> bool:
        return self.holders.keys().isdisjoint(block.names)

    def is_faithful(self, block: Block) -> bool:
        """Whether the block's factor is exactly what the guide holds, if it holds anything."""
        if self.is_new(block) or block.family == CATEGORICAL or block.is_local:
            return True
        if carried_over(block, self.by_names.get(block.names), self.follows):
            return True
        parts = [self.holders.get(name) for name in block.names]
        return not block.bases and all(
            x
            and not x.block.bases
            and x.block.family == block.family
            and (x.block.structure == "diagonal" or x.block.size == 1)
            for x in parts
        )

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        if carried := carried_over(block, self.by_names.get(block.names), self.follows):
            return carried
        if block.family == CATEGORICAL:
            states = block.latents[0].states
            if block.pattern is None:
                return Categorical(self.space.real(1 / states).expand(block.free_size, states))
            return MarkovChain(
                self.space.ones(block.free_size, states, states) / states, block.pattern
            )
        pairs = (
            self._moments(each, block.bases.get(each.name), sd, jitter) for each in block.latents
        )
        mean, variance = map(torch.cat, zip(*pairs, strict=True))
        if block.family in SCALED:
            return FACTORS[block.tag].independent(mean, variance, block.pattern)
        if block.family in GAMMA_POWERS:
            return FACTORS[block.tag].near(mean, variance)
        value = block.latents[0].constrain(mean.reshape(block.latents[0].free_shape))
        if block.family == WISHART:
            matrices = value.reshape(-1, *value.shape[-2:])
            df = self.space.ones(len(matrices)) * (value.shape[-1] + _START_COUNTS)
            return FACTORS[block.tag](
                df, torch.linalg.cholesky(df[:, None, None] * matrices.inverse())
            )
        value = torch.stack([value, 1 - value], -1) if block.family == BETA else value
        return FACTORS[block.tag](
            _START_COUNTS * value.shape[-1] * value.reshape(-1, value.shape[-1])
        )

    def _moments(
        self, latent: Latent, basis: Basis | None, sd: float, jitter: float
    ) -> tuple[Tensor, Tensor]:
        part, variance, has_all_rows = self.holders.get(latent.name), None, True
        if part and isinstance(part.factor, (Gaussian, Gamma, Point, Student)):
            span = part.block.spans[latent.name]
            mean, jitter = part.posterior.mean[span], 0.0
            variance = None if basis else part.posterior.marginal_variance[span]
            has_all_rows = not is_subsampled(part.block)
        else:
            mean = self.space.real(self.locations[latent.name]).reshape(-1)
        mean = basis.inverse(self.space.real(mean)) if basis else mean
        variance = mean.new_full((), sd**2).expand(mean.shape) if variance is None else variance
        if jitter:
            generator = torch.Generator().manual_seed(self.seeds[latent.name])
            noise = torch.randn(len(mean), generator=generator, device="cpu", dtype=torch.float32)
            mean = mean + jitter * sd * self.space.real(noise)
        selects = has_all_rows and latent.subsamples
        rows = latent.positions(len(latent.free_shape)) if selects else slice(None)
        return self.space.real(mean[rows]), self.space.real(variance[rows])


def narrowed(estimate: Estimate, with_sd: Callable[[float], Mapping[int, Factor]]) -> Estimate:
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


def _at_prior(estimate: Estimate, number: int) -> Estimate:
    """Where the papers start, and from where a GP converges in half the steps.

    The start stays narrow if the conjugate terms are no proper prior, or the link explodes there.
    """
    plan, factor = estimate.plan, estimate.factors[number]
    if plan.method.starts_at_prior:
        messages = conjugate_messages(estimate, number)
    elif any(number in bound.exponent_blocks for bound in plan.touching[number]):
        return estimate
    else:
        own = [row for row in estimate.messages(number).rows if row[0].selects]
        messages = Messages(torch.zeros_like(factor.mean), own)
    wide = estimate.replace({number: prior}) if (prior := factor.step(messages, 1.0)) else estimate
    affordable = loss_if_valid(estimate) + _PRIOR_COST * factor.size
    return wide if loss_if_valid(wide) < affordable else estimate


def _as_on_first_rank(estimate: Estimate) -> Estimate:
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


def starting_estimate(plan: Plan, starts: Starts, chosen: bool) -> Estimate:
    """``chosen`` says that the user gave the starting locations, which are then kept exactly."""
    if plan.method.update == "mirror" or not any(map(starts.is_new, plan.blocks)):
        return _started(plan, starts, chosen)
    # Seeding a mixture counts on full steps.
    by_mirror = replace(plan, method=replace(plan.method, update="mirror"))
    return estimate_of(plan, _started(by_mirror, starts, chosen).factors)


def _started(plan: Plan, starts: Starts, chosen: bool) -> Estimate:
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
    estimate = _as_on_first_rank(estimate_of(plan, factors))
    for number in plan.ties:
        if isinstance(joint := estimate.joint(number), NormalWishart):
            estimate = estimate.replace(
                {number: joint.gaussian_for(joint.gaussian.mean, joint.kappa, joint.precision)}
            )
    if gaussians := {
        n: jitter for n, jitter in delicate.items() if plan.blocks[n].family in SCALED
    }:
        estimate = narrowed(
            estimate,
            lambda sd: {n: starts.factor(plan.blocks[n], sd, x) for n, x in gaussians.items()},
        )
        estimate = _as_on_first_rank(estimate)
    for number in () if chosen else delicate:
        block = plan.blocks[number]
        if not block.is_sharded and (plan.method.starts_at_prior or block.structure == "dual"):
            estimate = _at_prior(estimate if estimate.noise else estimate.redrawn(), number)
    estimate = break_symmetry(estimate if chosen else warm_up(estimate, new), new, chosen)
    # Rows that have no identity from one batch to the next are assigned before anything reads them.
    anonymous = [
        number
        for number, block in enumerate(plan.blocks)
        if block.family == CATEGORICAL
        and (
            block.latents[0].is_hidden
            or block.latents[0].repeats > 1
            or (number in new and starts.held)
        )
    ]
    return sweep(estimate.redrawn(), anonymous, measured=False)[0] if anonymous else estimate
