"""Run the chains in windows that grow, until their later moves have enough effective draws.

Between windows the trajectories' length is adapted, and so is a map that fixes no coordinate.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.posterior.refinement.chains import Chains, State
from pyro_cvi.posterior.refinement.history import History, stragglers
from pyro_cvi.posterior.refinement.maps import Composed, DenseMap, Mixture, systematic_choice
from pyro_cvi.posterior.refinement.proposal import tempered
from pyro_cvi.posterior.refinement.sample import AMPLE_DRAWS, Method, Sample, bridged_evidence
from pyro_cvi.utils import work

_FIRST_LENGTH = 4  # moves of each chain, in the first window
_GROWTH = 0.4  # a window's moves, as a share of all so far
_LEAST_PER_CHAIN = 3  # effective draws, after which a chain has forgotten its start
_FAST_ADAPTATION, _SLOW_ADAPTATION = 2.0, 0.3  # of the step, in the first windows and later
_EARLY_WINDOWS = 2
_SHORT_TRAJECTORIES = 0.75  # the autocorrelation from which they are lengthened
_LENGTHENING, _LONGEST = 1.5, 8.0
_MOST_DIVERGENT, _MOST_DIVERGENT_IN_TRIAL = 0.05, 0.003  # of the trajectories
_MOST_DENSE = 256  # coordinates, whose correlations are learned
_LEARNED_DRAWS = 2048
_PRIOR_DRAWS = 0.1  # for each coordinate, by which the last map counts in the next


class ChainLimits(NamedTuple):
    chains: int
    draws: int  # the most that are kept, over all chains
    work: float  # the most operations
    is_trial: bool  # a safer method is at hand, so that few divergences are put up with


def _autocorrelation(states: Sequence[State]) -> float:
    """Return the greatest correlation of a coordinate of the noise between successive states."""
    noise = torch.stack([state.noise for state in states])
    jumps = noise.diff(dim=0).square().mean((0, 1))
    return float((1 - jumps / (2 * noise.var((0, 1)))).max())


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=torch.finfo(values.dtype).eps) ** exponent @ vectors.mT


def _learned(states: Sequence[State]) -> DenseMap:
    """Return the map of the noise that leaves the posterior nearest to a standard normal.

    Nearness is in Fisher's divergence. The covariance is then the geometric mean of the draws' and
    the inverse of the gradients'. For a Gaussian that is exact, even before the chains have mixed.
    """
    noise = torch.cat([state.noise for state in states])
    gradients = torch.cat([state.gradients for state in states]) - noise
    count, size = noise.shape
    mean = noise.mean(0)
    shrinkage = _PRIOR_DRAWS * size / (count + size)
    if size > _MOST_DENSE:
        return DenseMap(mean, ((noise.var(0) + shrinkage) / (gradients.var(0) + shrinkage)) ** 0.25)
    work.add(50, 0, 2 * count * size**2 + 40 * size**3)
    identity = torch.ones_like(mean).diag()
    of_noise, of_gradients = (
        x.mT.cov().reshape(size, size) + shrinkage * identity for x in (noise, gradients)
    )
    root = _power(of_noise, 0.5)
    return DenseMap(mean, root @ _power(root @ of_gradients @ root, -0.25))


def _relearn(chains: Chains, states: Sequence[State]) -> None:
    """Give the chains a better map, without moving them."""
    change, old = _learned(states), chains.mixture.map_of(0)
    if isinstance(old, Composed):
        new = Composed(old.outer, old.inner.after(change))
    else:
        new = Composed(old, change)
    state = chains.state
    mixture = Mixture.of_one(chains.mixture.target, new)
    chains.restart(mixture, state.choices, change.inverse(state.noise))


def _started(mixture: Mixture, count: int) -> Chains:
    """Return chains at draws of the mixture, chosen among twice as many to avoid hopeless ones."""
    choices, noise, log_weights = mixture.weighted_draws(2 * count)
    starts = systematic_choice(tempered(log_weights, count).softmax(0), count)
    return Chains(mixture, choices[starts], noise[starts])


def _replace_stragglers(chains: Chains) -> None:
    """Move each chain that straggles to the place of one that does not."""
    is_behind = stragglers(chains.state)
    if is_behind.any():
        donors = torch.multinomial((~is_behind).float(), len(is_behind), replacement=True)
        chains.state = chains.state.where(is_behind, State(*(x[donors] for x in chains.state)))


def _window(
    chains: Chains, history: History, moves: int, adaptation: float, show: Callable[[], None]
) -> list[State]:
    """Move the chains so many times, and return their last few states."""
    count = min(_LEARNED_DRAWS // len(chains.state.points), history.most_kept // 4)
    states: deque[State] = deque(maxlen=count)
    for _ in range(moves):
        show()
        divergences = chains.advance(adaptation)
        history.add(chains.state, divergences)
        states.append(chains.state)
    return list(states)


def _log_evidence(mixture: Mixture, states: Sequence[State]) -> float:
    # The earlier states are still like those to which the map was fitted, which would bias this.
    at_chains = torch.cat([state.log_weights for state in states[len(states) // 2 :]])
    return bridged_evidence(mixture.weighted_draws(len(at_chains))[2], at_chains)


def chain_sample(mixture: Mixture, limits: ChainLimits, show: Callable[[], None]) -> Sample:
    """Return the draws of chains that start in the mixture. ``show`` is called for each move."""
    count = limits.chains
    history = History(limits.draws // count)
    goal = max(_LEAST_PER_CHAIN, min(AMPLE_DRAWS / count, history.most_kept / 4))
    most_divergent = _MOST_DIVERGENT_IN_TRIAL if limits.is_trial else _MOST_DIVERGENT
    moves = _FIRST_LENGTH
    with work.counted() as spent:
        chains = _started(mixture, count)
        for number in itertools.count(1):
            before, is_early = spent.operations, number <= _EARLY_WINDOWS
            adaptation = _FAST_ADAPTATION if is_early else _SLOW_ADAPTATION
            states = _window(chains, history, moves, adaptation, show)
            per_chain, is_stationary = history.mixing()
            has_diverged = history.divergent_share > most_divergent
            moves_left = (limits.work - spent.operations) / (spent.operations - before) * moves
            is_over = (per_chain >= goal and is_stationary) or (limits.is_trial and has_diverged)
            if moves_left < _FIRST_LENGTH or (is_over and not is_early):
                break
            if not is_early and _autocorrelation(states) > _SHORT_TRAJECTORIES:
                chains.duration = min(_LENGTHENING * chains.duration, _LONGEST)
            _replace_stragglers(chains)
            if mixture.noise_size == mixture.target.size:
                _relearn(chains, states)
            moves = int(max(_FIRST_LENGTH, min(_GROWTH * history.moves, moves_left)))
    points, log_density = history.draws()
    return Sample(
        method=Method.CHAINS,
        points=points,
        weights=torch.full_like(log_density, 1 / len(points)),
        log_evidence=_log_evidence(chains.mixture, states),
        pareto_k=-math.inf,
        effective_draws=per_chain * count,
        is_sound=per_chain >= _LEAST_PER_CHAIN and is_stationary and not has_diverged,
        log_density=log_density,
        chains=count,
    )
