"""One step of each block in turn: a full one if it is conjugate, and else with a line search."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch

from pyro_cvi.compiler.planning.plan import CALLS_PER_STEP, MAX_SAMPLED_DENSE, Plan
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.rule import finite_messages, rule_for
from pyro_cvi.messages.estimate import ElboEstimate, Score
from pyro_cvi.utils import work

_SMALLEST_RATE = 1e-30  # an exponential in raw units can overshoot by this much
# Nats. Where gradients miss jumps or are cut, a sound step can lose on the draws that suggested it.
_JUMP_SLACK = 0.5
_STANDARD_ERRORS = 3  # of its noise, that a step may lose where it does not follow that noise
_MOST_MISJUDGED = 0.1  # nats, since a long step that loses more has overshot
_FRUGAL_TRIALS = 8  # after which a frugal search leaves the shorter rates to the next step
_MEASURABLE_GAIN = 10  # times its own error, from which a step's gain says something of its rate
_BLIND_GROWTH = 1.5  # of the rate after a step whose gain cannot be predicted
# The most by which one step's gain may raise the rate. A tiny rate has further to recover.
_MOST_GROWTH, _MOST_GROWTH_IF_TINY, _TINY_RATE = 4, 8, 0.05
# A step needs no search if noise has cut its rate to the first of these, and its squared length
# for each coordinate is below the second.
_SAFE_CEILING, _SHORT_STEP = 0.25, 1.0
# A cheap block has at most this many coordinates, and repeats its step at most this often.
_FEW_SCALARS, _MOST_REPEATS = 8, 30
_NEARLY_FULL = 0.6  # a rate above that of the first step that a search shortens


@dataclass(frozen=True)
class Move:
    """What one block's step did."""

    rate: float  # β; zero if no step was accepted
    distance: float  # symmetric KL divergence between the old and the new factor
    next_rate: float

    @property
    def gradient_norm(self) -> float:
        """The length of the natural gradient in the Fisher metric, which has no units."""
        return math.sqrt(self.distance) / self.rate if self.rate else math.inf


Moves = dict[int, Move]  # by block


def gradient_norm(moves: Moves) -> float:
    """The length of the natural gradient of all the blocks that have moved."""
    return math.hypot(*(move.gradient_norm for move in moves.values()))


def distance(plan: Plan, block_index: int, old: Any, new: Any) -> float:
    """The symmetric divergence between two factors of a block, or between two joint ones."""
    return abs(plan.total(block_index, old.symmetric_divergence(new).item()))


class _Change(NamedTuple):
    """How far one step took a factor, over all ranks."""

    forward: float  # KL(new ‖ old)
    symmetric: float  # never below its own rounding
    is_natural: bool


def _change(plan: Plan, block_index: int, old: Factor, new: Factor) -> _Change:
    divergences = torch.stack([new.divergence(old), old.divergence(new)]).tolist()
    *by_rank, naturally = plan.ranks.gathered(*divergences, new.steps_naturally)
    forward, backward = (plan.share(block_index) * sum(values) for values in by_rank)
    rounding = torch.finfo(old.mean.dtype).eps ** 1.5
    return _Change(forward, abs(forward + backward) + rounding, all(naturally))


def _best_rate(rate: float, gain: float, noise: float, change: _Change) -> float:
    """The rate that would have been best for the natural step just taken.

    If the terms were conjugate, the gain would be exactly symmetric KL / β - KL(new ‖ old).
    The shortfall from that measures their curvature relative to the entropy's, whose inverse is
    the best rate (as in Barzilai and Borwein's method).
    """
    if change.symmetric / rate < _MEASURABLE_GAIN * noise:
        return rate
    shortfall = change.symmetric / rate - gain
    best = change.forward / shortfall if shortfall > 0 else math.inf
    growth = _MOST_GROWTH if rate > _TINY_RATE else _MOST_GROWTH_IF_TINY
    return min(1.0, max(rate / 2, min(best, growth * rate)))


def _shorter(rate: float) -> Iterator[float]:
    """The rates that a search tries, from the given one down."""
    first = rate
    while rate > _SMALLEST_RATE:
        yield rate
        # Far from the optimum an exponential overshoots by orders of magnitude.
        rate /= 2 if rate > first / 8 else 4


def _count_trial(plan: Plan, block_index: int) -> None:
    """Note the work of one step of a block's factor, and of measuring its length."""
    block = plan.blocks[block_index]
    stored = block.size
    if block.family.has_normal_predictors:
        stored = block.structure.stored_elements(block.size, block.pattern)
    if block_index in plan.sampled_blocks and block.size <= MAX_SAMPLED_DENSE:
        stored = block.size**2  # its curvature may be full
    work.add(CALLS_PER_STEP, 30 * stored, 10 * stored**2 / max(1, block.size))


def _conjugate_step(
    estimate: ElboEstimate, block_index: int, first_rate: float, measured: bool
) -> tuple[ElboEstimate, Move]:
    """A step that cannot lower the ELBO, and is shortened only to stay in the family's domain.

    A Gaussian that is tied to a precision takes that precision along.
    """
    plan, pair = estimate.plan, estimate.plan.ties.get(block_index)
    indices = (block_index, pair.precision) if pair else (block_index,)
    messages = [finite_messages(estimate, index) for index in indices]
    messages[0].disposable = True

    def factor_in(source: ElboEstimate) -> Any:
        return source.joint(block_index) if pair else source.factors[block_index]

    old = factor_in(estimate)
    for rate in _shorter(first_rate):
        _count_trial(plan, block_index)
        new = old.step(*messages, rate)
        if plan.ranks.any(new is None):
            continue
        after = estimate.replace(dict(zip(indices, new if pair else (new,), strict=True)))
        length = distance(plan, block_index, old, factor_in(after)) if measured else math.inf
        return after, Move(rate, length, 1.0)
    return estimate, Move(0.0, 0.0, first_rate)


def _noise_of_gain(estimate: ElboEstimate, block_index: int, proposal: ElboEstimate) -> float:
    """By how much the draws may misjudge a step that has had their noise taken out.

    Their second moments are not exact, so the error is of the first order in the step's length.
    """
    assert estimate.noise is not None
    factors = estimate.factors[block_index], proposal.factors[block_index]
    squared_length = distance(estimate.plan, block_index, *factors)
    error = math.sqrt(4 * squared_length / estimate.noise.count)
    return min(_STANDARD_ERRORS * error, _MOST_MISJUDGED)


def _searched_step(
    estimate: ElboEstimate, block_index: int, first_rate: float, is_rate_given: bool
) -> tuple[ElboEstimate, Move]:
    """The longest step that is valid and, unless the rate is given, does not lower the score."""
    plan, old = estimate.plan, estimate.factors[block_index]
    block = plan.blocks[block_index]
    direction = rule_for(plan).direction(estimate, block_index, is_rate_given)
    before = Score(-math.inf, 0.0, 0.0) if is_rate_given else estimate.score(block_index)
    has_cuts = direction.is_noisy and not is_rate_given and bool(plan.trace.cut_sites)
    has_jumps = False
    if estimate.sampled and direction.is_noisy:
        has_jumps = estimate.sampled.terms.jumps or block.family.is_discrete
    rounding = before.rounding + (_JUMP_SLACK if has_jumps or has_cuts else 0.0)
    for trial, rate in enumerate(_shorter(first_rate)):
        if plan.method.is_frugal and trial == _FRUGAL_TRIALS:
            return estimate, Move(0.0, 0.0, rate)
        _count_trial(plan, block_index)
        new = direction.at(rate)
        if plan.ranks.any(new is None) or new is None:
            continue
        proposal = estimate.replace({block_index: new})
        # The model may reject a draw from this q, though it accepted those from the present one.
        after = plan.ranks.attempt(partial(proposal.score, block_index))
        if after is None or not math.isfinite(after.value):
            continue
        gain = after.value - before.value
        if has_cuts and math.isfinite(gain):
            gain += estimate.gain_beyond_score(proposal, block_index)
        slack = rounding + before.error
        if gain < -slack and direction.is_noisy and block.structure.has_probes:
            slack += _noise_of_gain(estimate, block_index, proposal)
        if not gain >= -slack:
            continue
        change = _change(plan, block_index, old, proposal.factors[block_index])
        length = math.sqrt(change.symmetric)
        if (
            direction.is_natural
            and change.is_natural
            and block_index not in plan.constant_arguments
        ):
            weight = 1.0 if isinstance(block.weight, torch.Tensor) else block.weight
            noise = rounding + before.error * min(1.0, length)
            next_rate = _best_rate(rate, gain / weight, noise, change)
        else:
            next_rate = min(1.0, _BLIND_GROWTH * rate)
        share = min(1.0, length / direction.length) if direction.length else rate
        return proposal, Move(share, change.symmetric, next_rate)
    return estimate, Move(0.0, 0.0, first_rate)


def _is_cheap(plan: Plan, block_index: int) -> bool:
    """Whether the block is a few scalars, such as a scale, that share no body with another."""
    if plan.method.is_frugal or not plan.method.is_default_update:
        return False
    if len(plan.blocks) == 1 or plan.free_size(block_index) > _FEW_SCALARS:
        return False
    pieces = plan.touching[block_index]
    return all(x.body_blocks == {block_index} or block_index not in x.body_blocks for x in pieces)


def _repeated(
    old: Factor, estimate: ElboEstimate, block_index: int, move: Move
) -> tuple[ElboEstimate, Move]:
    """Go on from a cheap block's first ``move`` away from ``old``, while its steps are long.

    Newton's method overshoots a scale that is too large, and its shortened steps would each wait
    for a whole sweep.
    """
    first = move
    for _ in range(_MOST_REPEATS):
        is_long = move.distance > _SHORT_STEP or move.rate < _NEARLY_FULL
        if not (move.rate and is_long and move.gradient_norm > _SHORT_STEP):
            break
        estimate, move = _searched_step(estimate, block_index, move.next_rate, False)
    if move is first:
        return estimate, move
    length = distance(estimate.plan, block_index, old, estimate.factors[block_index])
    return estimate, Move(1.0, length, move.next_rate)


def _unsearched_step(
    estimate: ElboEstimate, block_index: int, rate: float
) -> tuple[ElboEstimate, Move] | None:
    """A step that is not scored, or None unless it is valid and short."""
    plan, old = estimate.plan, estimate.factors[block_index]
    direction = rule_for(plan).direction(estimate, block_index, False)
    _count_trial(plan, block_index)
    new = None if direction.is_noisy or direction.length else direction.at(rate)
    if plan.ranks.any(new is None) or new is None:
        return None
    proposal = estimate.replace({block_index: new})
    length = distance(plan, block_index, old, proposal.factors[block_index])
    if not length < _SHORT_STEP * plan.free_size(block_index):
        return None
    return proposal, Move(rate, length, _BLIND_GROWTH * rate)


def sweep(
    estimate: ElboEstimate,
    block_indices: Iterable[int],
    rates: Mapping[int, float] = {},
    ceiling: float = 1.0,
    fixed: float | None = None,
    measured: bool = True,
    ceilings: Mapping[int, float] = {},
    is_minibatch: bool = False,
) -> tuple[ElboEstimate, Moves]:
    """Step some blocks in turn, and return the new estimate and what each step did.

    :param rates: By block, the rate from which its search starts; by default one. An adaptive step
        is shortened until the ELBO does not fall.
    :param ceiling: The most that an adaptive rate may be.
    :param fixed: The user's own rate. That step is shortened only to stay valid and finite.
    :param measured: Whether to find the lengths of conjugate steps, which are otherwise infinite.
    :param ceilings: By block, a ceiling in place of the common one.
    :param is_minibatch: Whether the next step will see other data. A search would then cost a
        second pass over the batch, so it is skipped where the ceiling keeps a step short anyway.
    """
    plan, moves = estimate.plan, {}
    for index in block_indices:
        if index in plan.tied_precisions:
            continue
        most = ceilings.get(index, ceiling)
        given = fixed
        if plan.method.follows_gradient and not plan.by_gradient(index):
            given = None  # a rate for plain gradients means nothing to a natural step
        if plan.is_conjugate(index):
            estimate, moves[index] = _conjugate_step(estimate, index, given or most, measured)
            continue
        if index in plan.outside:
            most = min(most, plan.outside[index].most_rate)
        rate = given or min(most, rates.get(index, 1.0))
        stepped = None
        if is_minibatch and not given and most <= _SAFE_CEILING and most < rates.get(index, 0.0):
            stepped = _unsearched_step(estimate, index, rate)
        # A scale that is fitted to weights that have hardly moved would collapse.
        is_repeated = not (given or is_minibatch or estimate.is_noisy) and _is_cheap(plan, index)
        is_repeated &= all(move.rate >= _NEARLY_FULL for move in moves.values())
        old = estimate.factors[index]
        estimate, moves[index] = stepped or _searched_step(estimate, index, rate, bool(given))
        if is_repeated:
            estimate, moves[index] = _repeated(old, estimate, index, moves[index])
    return estimate, moves
