"""The draws that chains have made, and what they show of the chains' mixing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.posterior.refinement.chains import State

_WARM_UP_SHARE = 0.3  # of all the moves
# Between the first and the last third of the draws, a mean may move by so many standard deviations
# and so many standard errors. The latter allow for the many coordinates.
_SLIGHT_DRIFT, _STANDARD_ERRORS = 0.1, 4.0
# A chain straggles if its log-density is below the lower quartile by so many nats, and by so many
# interquartile ranges. It is then still on its way from the start.
_STRAGGLING_NATS, _STRAGGLING_RANGES = 20.0, 5.0
_LEAST_KEPT = 2


def stragglers(state: State) -> Tensor:
    """Return the ``(C,)`` mask of the chains that are far less probable than the others."""
    ordered = state.log_density.sort().values
    lower, upper = ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
    return state.log_density < lower - _STRAGGLING_NATS - _STRAGGLING_RANGES * (upper - lower)


class Mixing(NamedTuple):
    """The worst case over each coordinate, the log-density, and their absolute deviations."""

    draws_per_chain: float  # that are effective; one, if the chains never move
    is_stationary: bool


class History:
    """The points of C chains after their warm-up, thinned so that at most ``most_kept`` remain."""

    def __init__(self, most_kept: int) -> None:
        self.most_kept = most_kept
        self.moves = 0
        self._thinning = 1
        self._straggled = 0  # the number of moves up to the last that left a straggler
        # By the number of the move: (C, D + 1), with the log-density in the last column.
        self._kept: dict[int, Tensor] = {}
        self._divergences: list[Tensor] = []

    @property
    def _warm_up(self) -> int:
        """The number of moves that are left out: the first ones, and all up to any straggler."""
        wanted = max(math.ceil(_WARM_UP_SHARE * self.moves), self._straggled)
        return min(wanted, max(0, self.moves - _LEAST_KEPT * self._thinning))

    def add(self, state: State, divergences: Tensor) -> None:
        """Note the chains' state after a move, in which so many of them diverged."""
        self._kept[self.moves] = torch.cat([state.points, state.log_density[:, None]], -1)
        self._divergences.append(divergences / len(state.points))
        self.moves += 1
        if stragglers(state).any():
            self._straggled = self.moves
        if self.moves - self._warm_up > self._thinning * self.most_kept:
            self._thinning *= 2
        later = (move for move in self._kept if move >= self._warm_up)
        self._kept = {move: self._kept[move] for move in later if not move % self._thinning}

    def draws(self) -> tuple[Tensor, Tensor]:
        """Return the ``(S, D)`` points and their log-densities, with the chains taking turns."""
        kept = torch.cat(list(self._kept.values()))
        return kept[:, :-1], kept[:, -1]

    @property
    def divergent_share(self) -> float:
        return float(torch.stack(self._divergences[self._warm_up :]).mean())

    def mixing(self) -> Mixing:
        """Judge the draws by the differences between the chains.

        The chains are independent, so that needs no model of their autocorrelation.
        """
        deviations = torch.stack(list(self._kept.values()))
        deviations -= deviations.mean((0, 1))
        count, chains, _ = deviations.shape
        third = max(1, count // 3)
        ratios, drifts = [], []
        for values in (deviations, deviations.abs()):
            variance = values.var((0, 1))
            ratios.append(variance / values.mean(0).var(0))
            changes = values[-third:].mean(0) - values[:third].mean(0)
            noise = _STANDARD_ERRORS * (changes.var(0) / chains).sqrt()
            drifts.append((changes.mean(0).abs() - noise) / variance.sqrt())
        least = float(torch.cat(ratios).nan_to_num(0.0).min())
        has_drifted = bool((torch.cat(drifts) > _SLIGHT_DRIFT).any())
        return Mixing(min(least, count), not has_drifted and self._straggled <= self._warm_up)
