"""One step of a plan with large products.

All sampled latents move at once, on the same antithetic pair, and no line search follows. A step
that went wrong shows in the next one's loss, and is then taken back. The other latents follow by
their closed forms and quadrature.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from pyro_cvi.factors.located import Located
from pyro_cvi.fitting.stopping import StepOutcome, noise_tolerance
from pyro_cvi.fitting.updates.faults import gradient_not_finite, has_bad_data, loss_not_finite
from pyro_cvi.fitting.updates.products import setbacks
from pyro_cvi.fitting.updates.products.memory import PartState, ProductState
from pyro_cvi.fitting.updates.products.newton import newton_step
from pyro_cvi.fitting.updates.products.pulls import PartView, Phases, Pulls, pulls_on
from pyro_cvi.fitting.updates.products.rates import GROWING, clocks_after, rates_of
from pyro_cvi.fitting.updates.products.rescaling import rescaling
from pyro_cvi.fitting.updates.products.settling import observed
from pyro_cvi.fitting.updates.products.turns import turn_along
from pyro_cvi.fitting.updates.state import Settings, StepContext, StepState
from pyro_cvi.fitting.updates.sweep import Move, Moves, sweep
from pyro_cvi.messages.draws import fixed_normals
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.products.curvature import ProductCurvature
from pyro_cvi.messages.products.parts import Part
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.messages.products.trades import trades_of

# Once the factors have grown, the curvature is found every other step. After the first of these
# numbers of steps, it is found once in the second.
_YOUNG, _REFRESH = 20, 4
_GROWN = 2 * GROWING  # steps, after which the scales above the factors have been fitted too
_JITTER = 0.1  # at most, in unconstrained space
_ALIKE = 0.3  # locations that differ by less than this share of the jitter sit on a symmetry
_LEAST_JITTERED = 8  # coordinates


def _structure(estimate: ElboEstimate) -> ProductCurvature:
    assert estimate.sampled is not None
    return estimate.sampled.curvature


def _views(estimate: ElboEstimate) -> list[PartView]:
    return [PartView.of(estimate, part) for part in _structure(estimate).parts]


def _suits(memory: ProductState, parts: Sequence[Part]) -> bool:
    """Return whether the memory is of these parts. Other data may have other terms sampled."""
    remembered = [len(state.velocity) if state else None for state in memory.parts]
    return remembered == [None if part.is_local else sum(part.sizes) for part in parts]


def _off_symmetries(estimate: ElboEstimate) -> ElboEstimate:
    """Jitter each side of a product whose locations are all alike, by about its own deviations.

    At zero, or with equal columns, an antithetic pair gives no gradient that could part them.
    """
    changed = {}
    for view in _views(estimate):
        for role, factor in zip(view.part.roles, view.factors, strict=True):
            if not role.is_multiplied or role.latent.size < _LEAST_JITTERED:
                continue
            location = factor.location
            size = factor.location_precision.rsqrt().clamp(max=_JITTER)
            noise = fixed_normals(role.block_index, location.shape, location)
            is_alike = location.std() < _ALIKE * size.mean()
            changed[role.block_index] = factor.moved(is_alike * size * noise, size.new_ones(()))
    return estimate.replace(changed)


def _curvatures(
    estimate: ElboEstimate, views: Sequence[PartView], memory: ProductState, is_minibatch: bool
) -> tuple[list[RowBlocks], list[RowBlocks]]:
    """Return each part's curvature for this step, and the one to remember.

    After the first passes, a global latent steps by the curvature of earlier batches. That of its
    own batch would weigh the batch's gradient by its own size, and so move the fixed point.
    """
    age, scale = memory.age, estimate.plan.trace.scale
    is_growing = age <= GROWING * scale
    old = [state.curvature for state in memory.parts if state]
    if len(old) == len(views) and not is_growing and age % (2 if age < _YOUNG else _REFRESH):
        return old, old
    fresh = _structure(estimate).at([view.location for view in views])
    if not (is_minibatch and memory.parts):
        return fresh, fresh
    pairs = list(zip(memory.parts, fresh, strict=True))
    kept = [state.curvature.towards(new, scale**-0.5) if state else new for state, new in pairs]
    return kept if is_growing else [state.curvature if state else new for state, new in pairs], kept


def _trades(estimate: ElboEstimate, views: Sequence[PartView]) -> torch.Tensor | None:
    """Return the trades of scale, if one step on one rank can move every row of their latents."""
    if len(views) > 1 or views[0].part.is_local or estimate.plan.ranks.count > 1:
        return None
    return trades_of(views[0].part, views[0].location, _structure(estimate).terms)


def _phases(views: Sequence[PartView], memory: ProductState) -> list[Phases]:
    """Return where each part's noise goes on. A local part's rows change, so it has plain noise.

    New phases now and then keep two coordinates from staying in step with each other.
    """
    is_due = not memory.parts or (memory.age > _YOUNG and memory.age.bit_count() == 1)
    if is_due:
        return [() if view.part.is_local else view.first_phases() for view in views]
    return [state.phases if state else () for state in memory.parts]


def _is_finite(pulls: Pulls) -> bool:
    totals = [each.sum() for pull in pulls.parts for each in (pull.gradient, *pull.growths)]
    ranks = pulls.drawn.plan.ranks
    return math.isfinite(pulls.loss) and ranks.all(math.isfinite(torch.stack(totals).sum()))


def _sampled_step(
    views: Sequence[PartView],
    pulls: Pulls,
    curvatures: tuple[list[RowBlocks], list[RowBlocks]],
    state: StepState,
    batches: float,
) -> tuple[dict[int, Located], ProductState, float]:
    """Return the new sampled factors, the memory of their moves, and the step's scatter in nats."""
    plan, memory = pulls.drawn.plan, state.products
    changed: dict[int, Located] = {}
    part_states: list[PartState | None] = []
    scatters = []
    share = state.schedule.ceiling * memory.boldness / plan.trace.scale
    for n, (view, pull) in enumerate(zip(views, pulls.parts, strict=True)):
        part, old = view.part, memory.parts[n] if memory.parts else None
        clocks = clocks_after(part, old, pull, memory.age, batches)
        rates = rates_of(part, clocks, state, plan.trace.scale)
        step = newton_step(view, pull, curvatures[0][n], old.velocity if old else None, rates)
        if memory.trades is not None:
            rate = share * clocks[0].rates.max()
            shift = step.shift + rescaling(view, pull, curvatures[0][n], memory.trades, rate)
            step = step._replace(shift=shift)
        changed |= view.moved(step.shift, step.times)
        scatters.append(step.scatter * plan.share(part.block_indices[0]))
        log_times = tuple(times.log() for times in step.times)
        new = PartState(
            curvatures[1][n], pulls.phases[n], step.velocity, step.shift, log_times, *clocks
        )
        part_states.append(None if part.is_local else new)

    symmetries = _structure(pulls.drawn).symmetries if memory.age >= GROWING else []
    turns: tuple[torch.Tensor, ...] = ()
    if symmetries:
        stepped = zip(views, pulls.parts, part_states, strict=True)
        kept = [(view, pull, own) for view, pull, own in stepped if own]
        scales = _structure(pulls.drawn).scales_at([view.location for view in views])
        if plan.ranks.all(all(bool(each.all()) for each in scales.values())):  # else a mask
            turns = turn_along(symmetries, kept, changed, memory.turns, share, scales)
    scatter = plan.ranks.total(float(torch.stack(scatters).sum()))
    return changed, replace(memory, parts=tuple(part_states), turns=turns), scatter


def _sweep_of_the_others(
    estimate: ElboEstimate, state: StepState, is_minibatch: bool
) -> tuple[ElboEstimate, Moves]:
    """Step the blocks that are in no sampled term. On batches, the global ones take an average.

    They wait while the factors grow, since a scale that was fitted to those now would collapse.
    """
    plan, age = estimate.plan, state.products.age
    if age < GROWING:
        return estimate, {}
    others = [index for index in range(len(plan.blocks)) if index not in plan.sampled_blocks]
    ceiling = state.schedule.ceiling / (1 + age / _YOUNG) if plan.trace.is_batch else 1.0
    ceilings = {index: 1.0 for index in others if plan.blocks[index].is_local}
    return sweep(
        estimate, others, state.rates, ceiling, ceilings=ceilings, is_minibatch=is_minibatch
    )


def product_step(
    estimate: ElboEstimate, state: StepState, settings: Settings, context: StepContext, pairs: int
) -> tuple[float, StepOutcome]:
    """Take one step on so many antithetic pairs, and return the loss before it with the outcome."""
    if not _suits(state.products, _structure(estimate).parts):
        state = replace(state, products=ProductState())
    plan, memory = estimate.plan, state.products
    if not memory.age:
        estimate = _off_symmetries(estimate)
    views = _views(estimate)
    if memory.age == _GROWN:
        memory = replace(memory, trades=_trades(estimate, views))
        state = replace(state, products=memory)
    curvatures = _curvatures(estimate, views, memory, context.is_minibatch)
    pulls = pulls_on(estimate, views, curvatures[0], _phases(views, memory), pairs)
    loss = usual_loss = pulls.loss
    if not _is_finite(pulls):
        if memory.run and any(memory.parts) and not plan.ranks.any(has_bad_data(pulls.drawn)):
            return memory.losses[-1], setbacks.taken_back(pulls.drawn, views, state)
        if math.isfinite(loss):
            raise gradient_not_finite(pulls.drawn, min(plan.sampled_blocks))
        raise loss_not_finite(pulls.drawn)
    if not context.is_minibatch and setbacks.has_jumped(loss, estimate, memory.losses):
        usual_loss = pulls.drawn.redrawn(1).loss()  # a wild draw is no fault of the last step
        if setbacks.has_jumped(usual_loss, estimate, memory.losses):
            return loss, setbacks.taken_back(pulls.drawn, views, state)

    batches = plan.ranks.max(max(max(view.part.batches) for view in views))
    changed, memory, scatter = _sampled_step(views, pulls, curvatures, state, batches)
    after, moves = _sweep_of_the_others(pulls.drawn.replace(changed), state, context.is_minibatch)
    if plan.trace.parameters:
        after.origin = pulls.drawn
    # While the sampled latents move, another block that cannot is no sign of a stall.
    moves = {index: move for index, move in moves.items() if move.rate}
    moves[min(changed)] = Move(1.0, scatter, 1.0)
    count = sum(plan.free_size(i) * float(plan.blocks[i].weight) for i in plan.sampled_blocks)
    tolerance = noise_tolerance(plan, settings, context)
    schedule = observed(
        state.schedule,
        usual_loss,
        scatter / count,
        count,
        tolerance,
        max(batches, plan.trace.scale**0.5),
    )
    later = replace(state, products=setbacks.gone_well(memory, usual_loss), schedule=schedule)
    return loss, StepOutcome(after, moves, later)
