"""Anderson's acceleration: go to the optimum of the ELBO within the span of the last steps.

The natural gradients at the last iterates give the ELBO's curvature between them. No family has to
supply its Fisher metric for this: in an exponential family the symmetric KL divergence is
⟨Δλ, Δμ⟩, so the divergences between iterates give every inner product.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.factor import Factor
from pyro_cvi.fitting.updates.extrapolation import combined
from pyro_cvi.fitting.updates.sweep import Move, distance
from pyro_cvi.messages.estimate import ElboEstimate

_MOST_STEPS, _LEAST_STEPS = 8, 2
_REMEMBERED_COORDINATES = 2**20  # over all steps
_ENTRIES = 16  # of a matrix, that count as one of those
_SHARES = (1.0, 0.25)  # of the jump, in the order in which they are tried
_RIDGE = 1e-6  # relative; successive steps are nearly parallel, so their curvatures are singular
_ROUNDING = 1e-13  # of the loss, relative


def _burden(block: Block) -> int:
    """In coordinates, of which a matrix's entries are the cheaper."""
    return block.size * (1 + block.size // _ENTRIES if block.structure.is_full else 1)


@dataclass(frozen=True)
class History:
    """Of one block."""

    points: tuple[Factor, ...] = ()  # before and after each step
    fields: tuple[Mapping[str, Tensor], ...] = ()  # of each point
    rates: tuple[float, ...] = ()
    distances: tuple[tuple[float, ...], ...] = ()  # from each point to those before it

    def after(
        self, old: Factor, new: Factor, move: Move, memory: int, distance: Callable[..., float]
    ) -> "History":
        dropped = max(0, len(self.rates) + 1 - memory)
        points = self.points[2 * dropped :]
        rows = [row[2 * dropped :] for row in self.distances[2 * dropped :]]
        unmoved = bool(points) and old is points[-1]
        rows.append((*rows[-1], 0.0) if unmoved else tuple(distance(x, old) for x in points))
        rows.append((*(distance(x, new) for x in points), move.distance))
        fields = (
            *self.fields[2 * dropped :],
            self.fields[-1] if unmoved else old.to_fields(),
            new.to_fields(),
        )
        return History((*points, old, new), fields, (*self.rates[dropped:], move.rate), tuple(rows))

    def products(self) -> Tensor:
        """Among the k displacements from the last iterate, and the k + 1 natural gradients."""
        count = len(self.points)
        rows = [row + (0.0,) * (count - len(row)) for row in self.distances]
        lower = torch.tensor(rows, dtype=torch.float64, device="cpu")
        unit = lower.new_ones(count).diag()
        gradients = (unit[1::2] - unit[::2]) / lower.new_tensor(self.rates)[:, None]
        vectors = torch.cat([unit[:-2:2] - unit[-2], gradients])
        return vectors @ (lower + lower.mT) @ vectors.mT / -2

    def at(self, shares: list[float]) -> Factor:
        """One more step from a combination of the iterates."""
        ratios = [self.rates[-1] / rate for rate in self.rates]
        pairs = ((x * (1 - ratio), x * ratio) for x, ratio in zip(shares, ratios, strict=True))
        return combined(self.points[-1], self.fields, [weight for pair in pairs for weight in pair])


@dataclass(frozen=True)
class Anderson:
    histories: Mapping[int, History] = field(default_factory=dict)

    def after(
        self, before: ElboEstimate, after: ElboEstimate, moves: Mapping[int, Move]
    ) -> "Anderson":
        size = int(after.plan.ranks.max(sum(map(_burden, after.plan.blocks)))) or 1
        memory = min(_MOST_STEPS, max(_LEAST_STEPS, _REMEMBERED_COORDINATES // size))
        return Anderson(
            {
                n: self.histories.get(n, History()).after(
                    before.factors[n],
                    after.factors[n],
                    move,
                    memory,
                    partial(distance, after.plan, n),
                )
                for n, move in moves.items()
            }
        )

    def _optimum(self) -> tuple[Tensor, float] | None:
        """How much of each displacement to take, and the length of their sum."""
        products = torch.stack([history.products() for history in self.histories.values()]).sum(0)
        count = len(products) // 2
        slope = products[:count, -1]
        curvature = slope[:, None] - products[:count, count:-1]
        scale = curvature.diagonal().abs().rsqrt()
        curvature = scale[:, None] * (curvature + curvature.mT) / 2 * scale
        if not count or not curvature.isfinite().all():
            return None
        # The most negative curvature shows how far the ELBO is from quadratic.
        values, vectors = torch.linalg.eigh(curvature)
        ridge = max(_RIDGE, -2 * float(values[0]))
        inverse = values.abs() / (values.square() + ridge**2)
        amounts = scale * (vectors @ (inverse * (scale * slope @ vectors)))
        return amounts, math.sqrt(abs(float(amounts @ products[:count, :count] @ amounts)))

    def jump(self, estimate: ElboEstimate) -> tuple[ElboEstimate, float]:
        """A q with a loss no higher than the last iterate's, and how far it is from that."""
        if (optimum := self._optimum()) is None:
            return estimate, 0.0
        amounts, length = optimum
        for share in _SHARES:
            shares = (share * amounts).tolist()
            shares.append(1 - math.fsum(shares))
            trial = estimate.plan.ranks.attempt(partial(self._if_no_worse, estimate, shares))
            if trial is not None:
                return trial, share * length
        return estimate, 0.0

    def _if_no_worse(self, estimate: ElboEstimate, shares: list[float]) -> ElboEstimate | None:
        """The estimate one step on from this combination of the iterates, unless its loss rises."""
        factors = {index: history.at(shares) for index, history in self.histories.items()}
        trial, level = estimate.replace(factors), estimate.loss()
        return trial if -math.inf < trial.loss() <= level + _ROUNDING * abs(level) else None
