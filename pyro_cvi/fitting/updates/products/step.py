"""One step of a plan with large products.

All sampled latents move at once, on the same antithetic pair, and no line search follows. A step
that went wrong shows in the next one's loss, and is then taken back. The other latents follow by
their closed forms and quadrature.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from pyro_cvi.factors.located import Located
from pyro_cvi.fitting.stopping import StepOutcome, noise_tolerance
from pyro_cvi.fitting.updates.faults import gradient_not_finite, loss_not_finite
from pyro_cvi.fitting.updates.products.memory import Clocks, PartState, ProductState
from pyro_cvi.fitting.updates.products.newton import PartStep, Rates, newton_step, precisions_of
from pyro_cvi.fitting.updates.products.pulls import (
    PartPull,
    first_phases,
    located,
    pulls_on,
    weights_of,
)
from pyro_cvi.fitting.updates.products.settling import observed
from pyro_cvi.fitting.updates.products.symmetries import Column, symmetries_of, turn_along, turned
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.fitting.updates.sweep import Move, Moves, sweep
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.products.curvature import ProductCurvature
from pyro_cvi.messages.products.parts import Part
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.utils.ranks.base import ALONE
from pyro_cvi.fitting.updates.products.knobs import K

# For so many first steps the factors grow from their start. Scales that were fitted to them now
# would collapse, so those wait, and the curvature is found anew in each step.
_GROWING = int(K("hold", 5))
# Later it is found every other step, and after this many, once in so many.
_YOUNG, _REFRESH = 20, int(K("every", 4))
_MOMENTUM = K("mom", 0.9)
_CONCENTRATION_RATE = K("prec", 0.5)
_LOCAL_RATE = K("loc", 0.7)  # of a batch's own rows, whose rivals hardly move within one step
# A concentration may rise by the first factor in a step while the factors grow, and then by the
# second. One wild draw would otherwise narrow a coordinate for many steps.
_MOST_GROWTH_AT_FIRST, _MOST_GROWTH = 10.0, K("mg", 3.0)
_JITTER = 0.1  # at most, in unconstrained space
_ALIKE = 0.3  # locations that differ by less than this share of the jitter sit on a symmetry
_LEAST_JITTERED = 8  # coordinates

# A loss has jumped if it exceeds the last few by this many times its noise.
_JUMP, _COMPARED_LOSSES, _KEPT_LOSSES = 5.0, 3, 10
_TAKEN_BACK = 0.75  # of a step that went wrong
_CAUTION, _RECOVERY = 0.7, 1.03  # factors on the rates after such a step, and after any other


def _curvature_of(estimate: ElboEstimate) -> ProductCurvature:
    assert estimate.sampled is not None
    return estimate.sampled.curvature


def _off_symmetries(estimate: ElboEstimate) -> ElboEstimate:
    """Jitter each side of a product whose locations are all alike, by about its own deviations.

    At zero, or with equal columns, an antithetic pair gives no gradient that could part them.
    """
    changed = {}
    for part in _curvature_of(estimate).parts:
        for role, factor in zip(part.roles, located(estimate, part), strict=True):
            if not role.is_multiplied or role.latent.size < _LEAST_JITTERED:
                continue
            location = factor.location
            size = factor.location_precision.rsqrt().clamp(max=_JITTER)
            noise = fixed_normals(role.block_index, location.shape, location)
            is_alike = location.std() < _ALIKE * size.mean()
            changed[role.block_index] = factor.moved(is_alike * size * noise, size.new_ones(()))
    return estimate.replace(changed)


def _curvatures(
    estimate: ElboEstimate, memory: ProductState, is_minibatch: bool
) -> tuple[list[RowBlocks], list[RowBlocks]]:
    """Return each part's curvature for this step, and the one to remember.

    A global latent steps by the curvature of earlier batches. That of its own batch would weigh
    the batch's gradient by its own size, and so move the fixed point.
    """
    parts, age = _curvature_of(estimate).parts, memory.age
    old = [state.curvature for state in memory.parts if state]
    interval = 1 if age <= _GROWING else 2 if age < _YOUNG else _REFRESH
    if len(old) == len(parts) and age % interval:
        return old, old
    locations = [torch.cat([x.location for x in located(estimate, part)]) for part in parts]
    fresh = _curvature_of(estimate).at(locations)
    if not (is_minibatch and memory.parts):
        return fresh, fresh
    share = estimate.plan.trace.scale**-0.5
    pairs = list(zip(memory.parts, fresh, strict=True))
    used = [state.curvature if state else new for state, new in pairs]
    return used, [state.curvature.towards(new, share) if state else new for state, new in pairs]


def _has_jumped(loss: float, losses: Sequence[float], nats: float) -> bool:
    """Return whether a loss is above the earlier ones by more than noise can explain.

    ``nats`` is the least noise. While the loss falls quickly, its changes would overrate that.
    """
    changes = [abs(later - earlier) for earlier, later in pairwise(losses)]
    noise = max(nats, statistics.median(changes)) if len(losses) == _KEPT_LOSSES else nats
    return bool(losses) and not loss <= min(losses[-_COMPARED_LOSSES:]) + _JUMP * noise


def _taken_back(estimate: ElboEstimate, state: StepState) -> StepOutcome:
    """Undo most of the last step, and go on more carefully from rest."""
    memory, changed, part_states = state.products, {}, []
    for part, old in zip(_curvature_of(estimate).parts, memory.parts, strict=True):
        if old is not None:
            moves = zip(located(estimate, part), part.split(old.shift), old.log_times, strict=True)
            for index, (factor, shift, log_times) in zip(part.block_indices, moves, strict=True):
                changed[index] = factor.moved(-_TAKEN_BACK * shift, (-_TAKEN_BACK * log_times).exp())
            old = replace(
                old,
                velocity=torch.zeros_like(old.velocity),
                shift=(1 - _TAKEN_BACK) * old.shift,
                log_times=tuple((1 - _TAKEN_BACK) * each for each in old.log_times),
            )
        part_states.append(old)
    # With no losses to compare, the next step is sure to go forward unless its loss is not finite.
    cautious = ProductState(memory.age, tuple(part_states), boldness=_CAUTION * memory.boldness)
    schedule = replace(state.schedule, error=math.inf)
    moves = {index: Move(1 - _TAKEN_BACK, math.inf, 1.0) for index in changed}
    return StepOutcome(
        estimate.replace(changed), moves, replace(state, products=cautious, schedule=schedule)
    )


def _clocks(
    part: Part, old: PartState | None, pull: PartPull, memory: ProductState
) -> tuple[Clocks, Clocks]:
    """Return the clocks of a part's locations and of its concentrations, after this pull.

    The rows of a local part are others in each step, so its clocks count the visits to a row.
    """
    if old is None:
        batches = [role.latent.full.size / role.latent.size for role in part.roles]
        clocks = Clocks.started(memory.age / pull.gradient.new_tensor(batches))
        return clocks, clocks
    locations = old.location_clocks.after(list(part.split(pull.gradient * old.shift)))
    growths = list(map(torch.mul, pull.growths, old.log_times))
    return locations, old.concentration_clocks.after(growths)


def _rates(part: Part, clocks: tuple[Clocks, Clocks], state: StepState, scale: float) -> Rates:
    """Return a part's rates. One row of the batch stands for ``scale`` rows."""
    memory, ceiling = state.products, state.schedule.ceiling
    shares = [_LOCAL_RATE if part.is_local else 1 / max(2, role.rivals) for role in part.roles]
    locations = clocks[0].rates * clocks[0].ticks.new_tensor(shares) * (memory.boldness * ceiling)
    # Momentum multiplies noise, of which a batch has much. Nesterov's builds up as t / (t + 3).
    most = max(0.0, 1 - (1 - _MOMENTUM) * scale ** K("ms", 0.5))
    momentum = 0.0 if part.is_local else min(most, memory.run / (memory.run + 3))
    is_growing = memory.age <= _GROWING * scale
    return Rates(
        locations,
        clocks[1].rates * (_CONCENTRATION_RATE * ceiling),
        momentum,
        _MOST_GROWTH_AT_FIRST if is_growing else _MOST_GROWTH,
    )


def _columns(
    estimate: ElboEstimate, part: Part, pull: PartPull, curvature: RowBlocks
) -> dict[int, Column]:
    """Return what a turn needs of each of the part's latents, by block index."""
    factors, weights = located(estimate, part), weights_of(estimate, part)
    precision = precisions_of(factors, weights)
    # What the products do not explain of a precision is taken for a sampled prior's.
    unexplained = (precision - curvature.diagonal).clamp_(min=0)
    prior = pull.prior_curvature.where(pull.prior_curvature > 0, unexplained)
    gradients, precisions, priors = map(part.split, (pull.gradient, precision, prior))
    return {
        index: Column(
            factors[n].location,
            1 / factors[n].location_precision,
            gradients[n],
            -weights[n] * pull.growths[n],
            precisions[n],
            priors[n],
        )
        for n, index in enumerate(part.block_indices)
    }


def _turn(
    estimate: ElboEstimate,
    pulls: Sequence[PartPull],
    states: Sequence[PartState | None],
    state: StepState,
    changed: dict[int, Located],
) -> tuple[Tensor, ...]:
    """Move the ``changed`` factors and the velocities along the symmetries, and return the turns."""
    plan, curvature = estimate.plan, _curvature_of(estimate)
    symmetries = symmetries_of(curvature)
    columns, velocities, rates = {}, {}, {}
    for part, pull, own in zip(curvature.parts, pulls, states, strict=True):
        if own is not None and symmetries:
            columns |= _columns(estimate, part, pull, own.curvature)
            velocities |= zip(part.block_indices, part.split(own.velocity), strict=True)
            if not part.is_sharded:  # so that all ranks take the same turn
                rates |= zip(part.block_indices, own.location_clocks.rates, strict=True)
    turns = []
    lasts = state.products.turns if len(state.products.turns) == len(symmetries) else ()
    for position, symmetry in enumerate(symmetries):
        shared = [rates[index] for side in symmetry.sides for index in side if index in rates]
        is_sharded = [any(plan.blocks[x].is_sharded for x in side) for side in symmetry.sides]
        rate = state.schedule.ceiling * state.products.boldness / plan.trace.scale
        turn = turn_along(
            symmetry,
            columns,
            [plan.ranks if each else ALONE for each in is_sharded],
            lasts[position] if lasts else None,
            rate * torch.stack(shared).max() if shared else 0.0,
        )
        turned(symmetry, turn, changed, velocities)
        turns.append(turn)
    return tuple(turns)


def _sweep_of_the_others(
    estimate: ElboEstimate, state: StepState, is_minibatch: bool
) -> tuple[ElboEstimate, Moves]:
    """Step the blocks that are in no sampled term. On batches, the global ones take an average."""
    plan, age = estimate.plan, state.products.age
    others = [index for index in range(len(plan.blocks)) if index not in plan.sampled_blocks]
    ceiling = state.schedule.ceiling / (1 + age / _YOUNG) if plan.trace.is_batch else 1.0
    ceilings = {index: 1.0 for index in others if plan.blocks[index].is_local}
    return sweep(
        estimate, others, state.rates, ceiling, ceilings=ceilings, is_minibatch=is_minibatch
    )


def _is_finite(estimate: ElboEstimate, loss: float, pulls: Sequence[PartPull]) -> bool:
    totals = [each.sum() for pull in pulls for each in (pull.gradient, *pull.growths)]
    return math.isfinite(loss) and estimate.plan.ranks.all(math.isfinite(torch.stack(totals).sum()))


def product_step(
    estimate: ElboEstimate, state: StepState, settings: Settings, context: StepContext, pairs: int
) -> tuple[float, StepOutcome]:
    """Take one step on so many antithetic pairs, and return the loss before it with the outcome."""
    plan, memory, parts = estimate.plan, state.products, _curvature_of(estimate).parts
    if not memory.age:
        estimate = _off_symmetries(estimate)
    olds = memory.parts or (None,) * len(parts)
    used, kept = _curvatures(estimate, memory, context.is_minibatch)
    # New phases now and then keep two coordinates from staying in step with each other.
    is_new = memory.age.bit_count() == 1 and memory.age > _YOUNG
    phases = [
        None if part.is_local else first_phases(estimate, part) if is_new or not old else old.phases
        for part, old in zip(parts, olds, strict=True)
    ]
    loss, drawn, pulls, phases = pulls_on(estimate, parts, used, phases, pairs)

    sizes = [(plan.free_size(i), float(plan.blocks[i].weight)) for i in plan.sampled_blocks]
    least_noise = math.sqrt(sum(size * weight**2 for size, weight in sizes) / 2)
    if K('dbg',0): print(memory.age,round(loss,1),round(memory.boldness,2),state.schedule.ceiling,round(state.schedule.window.scatter/max(1,len(state.schedule.window.losses)),4),[[int(t) for t in (*p.location_clocks.ticks,-1,*p.concentration_clocks.ticks)] for p in memory.parts if p]) if memory.age%K('dbg',0)==0 or not memory.run else 0
    if not _is_finite(estimate, loss, pulls):
        if not (memory.run and any(memory.parts)):
            if not math.isfinite(loss):
                raise loss_not_finite(drawn)
            raise gradient_not_finite(drawn, min(plan.sampled_blocks))
        return memory.losses[-1], _taken_back(estimate, state)
    usual_loss = loss
    if not context.is_minibatch and _has_jumped(loss, memory.losses, least_noise):
        usual_loss = drawn.redrawn(1).loss()  # a wild draw is no fault of the last step
        if _has_jumped(usual_loss, memory.losses, least_noise):
            return loss, _taken_back(estimate, state)

    changed: dict[int, Located] = {}
    states: list[PartState | None] = []
    steps: list[PartStep] = []
    for n, (part, old, pull) in enumerate(zip(parts, olds, pulls, strict=True)):
        factors, clocks = located(estimate, part), _clocks(part, old, pull, memory)
        rates = _rates(part, clocks, state, plan.trace.scale)
        weights = weights_of(estimate, part)
        step = newton_step(part, factors, weights, pull, used[n], old and old.velocity, rates)
        moved = map(lambda x, *move: x.moved(*move), factors, part.split(step.shift), step.times)
        changed |= zip(part.block_indices, moved, strict=True)
        log_times = tuple(times.log() for times in step.times)
        own = phases[n]
        states.append(
            own and PartState(kept[n], own, step.velocity, step.shift, log_times, *clocks)
        )
        steps.append(step)
    is_grown = memory.age >= _GROWING
    turns = _turn(estimate, pulls, states, state, changed) if is_grown else ()
    after, moves = drawn.replace(changed), {}
    if is_grown:
        after, moves = _sweep_of_the_others(after, state, context.is_minibatch)
    if plan.trace.parameters:
        after.origin = drawn

    count = sum(size * weight for size, weight in sizes)
    shares = (
        step.scatter / (1 if part.is_sharded else plan.ranks.count)
        for part, step in zip(parts, steps, strict=True)
    )
    scatter = plan.ranks.total(float(torch.stack(list(shares)).sum())) / count
    tolerance = noise_tolerance(plan, settings, context)
    schedule = observed(state.schedule, usual_loss, scatter, count, tolerance)
    following = ProductState(
        memory.age + 1,
        tuple(states),
        turns,
        (*memory.losses[1 - _KEPT_LOSSES :], usual_loss),
        min(1.0, _RECOVERY * memory.boldness),
        memory.run + 1,
    )
    moves = {i: move for i, move in moves.items() if move.rate}
    moves[min(changed)] = Move(1.0, scatter * count, 1.0)
    return loss, StepOutcome(after, moves, replace(state, products=following, schedule=schedule))
