"""Integrate over up to about twenty coordinates, by adaptive quasi-Monte Carlo.

In each round, scrambled Sobol points are mapped through a proposal, which is then fitted to all the
points so far. Every point counts as a draw from the mixture of all the rounds' proposals (Cornuet,
Marin, Mira and Robert 2012). The rounds grow until the moments are precise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from pyro_cvi.posterior.diagnostics.importance import effective_count
from pyro_cvi.posterior.refinement.proposal import Proposal, Stretched, tempered

LogDensity = Callable[[Tensor], Tensor]  # from (S, d) points to (S,) unnormalized values

_MOST_ROUNDS = 16
# The effective share of a round's own points from which the next round is larger, and the factor by
# which that falls in each round, since the family may not hold the density.
_GOOD_SHARE, _LESS_CHOOSY = 0.45, 0.7
_LEAST_SHARE = 0.25  # of the latest round's points, that tempering leaves effective for a fit
# The proposal's tails are stretched, to find those that the family cannot fit. The stretch falls
# with the fourth root of the dimension, so that it costs at most about a fifth of the points.
_MOST_STRETCH = 0.6
_PARTS = 4  # of the points, each spread evenly, whose moments show that error
# The error falls as 1 / J in this many dimensions, faster in fewer, and as 1 / √J in very many.
_FEW_DIMENSIONS = 2
_FARTHEST = 2.5  # sds; the moments that are judged are those of points clipped to this
_TAIL = 4.0  # sds
# The points grow until the tails' error is below this, but only up to so many first rounds.
_RESOLVED_TAIL, _ROUNDS_FOR_TAILS = 0.1, 12
_EDGE = 1e-9  # keeps a Sobol point inside the unit cube
# Along one axis, a step should lose between these many nats. It is doubled or halved so often.
_LEAST_DROP, _MOST_DROP, _AXIS_TRIALS = 0.25, 6.0, 8


class Limits(NamedTuple):
    """How many points an integration takes. Each number is a power of two."""

    first: int  # in a round, while the proposal is poor
    least: int  # in all
    most: int

    def next_round(self, count: int) -> int:
        """Return the size of the round that follows ``count`` points, if the proposal is good."""
        return max(self.first, 2 ** int(math.log2(max(count * 2 / 3, self.least / 4))))


@dataclass(frozen=True)
class Rule:
    """J points of d coordinates, with the log-densities of the target and of the proposal."""

    points: Tensor
    log_density: Tensor
    log_proposal: Tensor

    @property
    def log_weights(self) -> Tensor:
        """The ``(J,)`` logs of the weights, whose sum estimates the density's integral."""
        return self.log_density - self.log_proposal - math.log(len(self.points))

    @property
    def share(self) -> float:
        return effective_count(self.log_weights) / len(self.points)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the ``(d,)`` means and standard deviations."""
        weights = self.log_weights.softmax(0)
        mean = weights @ self.points
        return mean, (weights @ (self.points - mean).square()).sqrt()

    @property
    def error(self) -> float:
        """The typical standard error of a mean or an sd, in units of that sd.

        The far tail of a log scale is left out, since it says nothing of the scale itself.
        """
        mean, sd = self.moments()
        clipped = ((self.points - mean) / sd).clamp(-_FARTHEST, _FARTHEST)
        parts = (
            Rule(clipped[rows], self.log_density[rows], self.log_proposal[rows])
            for rows in (slice(part, None, _PARTS) for part in range(_PARTS))
        )
        moments = torch.stack([torch.stack(part.moments()) for part in parts])
        of_part = float(moments.var(0).mean(-1).max().sqrt().nan_to_num(math.inf))
        return of_part / _PARTS ** (0.5 + 1 / (1 + (len(mean) / _FEW_DIMENSIONS) ** 2))

    @property
    def tail_errors(self) -> Tensor:
        """The ``(d,)`` relative errors that the few farthest points leave in the sds."""
        mean, sd = self.moments()
        squares = ((self.points - mean) / sd).square()
        shares = self.log_weights.softmax(0)[:, None] * squares
        return torch.where(squares > _TAIL**2, shares, 0.0).norm(dim=0) / 2


def proposal_along_axes(log_density: LogDensity, centre: Tensor, sd: Tensor) -> Proposal:
    """Return a first proposal, from a parabola along each axis through the ``(d,)`` centre.

    ``sd`` is a guess at the standard deviations, which may be many times too small.
    """
    at_centre = log_density(centre[None])
    steps, ends = 2 * sd, centre.new_zeros(2, len(centre))
    is_open = torch.ones_like(centre, dtype=torch.bool)
    for trial in range(_AXIS_TRIALS):
        moves = steps.diag()[is_open]
        ends[:, is_open] = log_density(centre + torch.cat([moves, -moves])).view(2, -1)
        drops = (at_centre - ends.mean(0)).nan_to_num(math.inf)
        is_open = (drops < _LEAST_DROP) | (drops > _MOST_DROP)
        if not is_open.any() or trial == _AXIS_TRIALS - 1:
            break
        steps = torch.where(is_open, torch.where(drops < _LEAST_DROP, 2.5, 0.5) * steps, steps)
    widths = steps / (2 * drops.clamp(_LEAST_DROP, _MOST_DROP)).sqrt()
    slopes = ((ends[0] - ends[1]) / (2 * steps)).nan_to_num(0.0, 0.0, 0.0)
    return Proposal.gaussian(centre + (slopes * widths).clamp(-1, 1) * widths, widths.diag())


def _sobol_points(source: Stretched, count: int) -> Tensor:
    """Return ``(count, d)`` points, in an order in which every fourth makes an even set too."""
    with torch.device("cpu"):
        sobol = SobolEngine(len(source.proposal.whitener), scramble=True)
        cells = (count * sobol.draw(count, dtype=torch.float64)).floor()
        # One shift within all the cells makes each axis a trapezoidal rule, which errs far less.
        uniform = ((cells + torch.rand_like(cells[0])) / count).clamp(_EDGE, 1 - _EDGE)
    interleaved = torch.stack(uniform.chunk(_PARTS), 1).flatten(0, 1)
    return source.points(torch.special.ndtri(interleaved).to(source.proposal.bends))


def integrate(
    log_density: LogDensity, proposal: Proposal, limits: Limits, tolerance: Callable[[], float]
) -> Rule:
    """Return a rule for the density, starting from this proposal.

    ``tolerance`` gives the ``error`` that is good enough for the work so far. An infinite one ends
    the work at once.
    """
    points, values = proposal.bends[:0], proposal.bends[0, :0]
    sources: list[tuple[Stretched, int]] = []
    count = limits.first
    for number in range(_MOST_ROUNDS):
        source = Stretched(proposal, min(_MOST_STRETCH, points.shape[-1] ** -0.25))
        sources.append((source, count))
        new = _sobol_points(source, count)
        points, values = torch.cat([points, new]), torch.cat([values, log_density(new)])
        shares = [each.log_prob(points) + math.log(n / len(points)) for each, n in sources]
        rule = Rule(points, values, torch.stack(shares).logsumexp(0))
        is_precise = len(points) >= limits.least and rule.error < tolerance()
        if is_precise and len(points) < _ROUNDS_FOR_TAILS * limits.first:
            is_precise = bool(rule.tail_errors.max() < _RESOLVED_TAIL)
        if is_precise or len(points) >= limits.most or tolerance() == math.inf:
            break
        if not rule.share:  # every point was outside the density's support
            proposal = proposal.narrowed(2)
            continue
        log_weights = tempered(rule.log_weights, _LEAST_SHARE * count)
        proposal = proposal.fitted(points, log_weights, rule.log_proposal)
        own_share = effective_count(values[-count:] - source.log_prob(new)) / count
        if own_share >= _GOOD_SHARE * _LESS_CHOOSY**number:
            count = limits.next_round(len(points))
        while count > max(_PARTS, limits.most - len(points)):
            count //= 2
    return rule
