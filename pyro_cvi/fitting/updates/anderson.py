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

_MOST_STEPS = 8  # that are remembered; each adds divergences to compute in every later step
_LEAST_STEPS = 2  # fewer give no curvature
_REMEMBERED_COORDINATES = 2**20  # over all steps, so that a large q remembers fewer
_ENTRIES_PER_COORDINATE = 16  # this many entries of a dense matrix cost as much as one coordinate
_SHARES = (1.0, 0.25)  # of the jump; the shorter is tried if the whole one overshoots
_RIDGE = 1e-6  # relative; successive steps are nearly parallel, so their curvatures are singular
_RIDGE_OVER_NEGATIVE = 2  # the ridge is at least this multiple of the most negative curvature
_ROUNDING = 1e-13  # a relative rise in the loss that is no more than the rounding of float64


def _burden(block: Block) -> int:
    """Return what it costs to remember one factor of the block, in coordinates."""
    if block.structure.is_full:
        return block.size * (1 + block.size // _ENTRIES_PER_COORDINATE)
    return block.size


@dataclass(frozen=True)
class History:
    """The last k + 1 steps of one block. Checkpoints hold its fields by name.

    The iterates are the points from which those steps began.
    """

    points: tuple[Factor, ...] = ()  # before and after each step
    fields: tuple[Mapping[str, Tensor], ...] = ()  # of each point
    rates: tuple[float, ...] = ()  # of each step
    distances: tuple[tuple[float, ...], ...] = ()  # from each point to those before it

    def after(
        self, old: Factor, new: Factor, move: Move, memory: int, distance: Callable[..., float]
    ) -> "History":
        """Return the history with the step from ``old`` to ``new``, and ``memory`` steps at most.

        ``distance`` gives the symmetric divergence between two factors of the block.
        """
        dropped_steps = max(0, len(self.rates) + 1 - memory)
        dropped_points = 2 * dropped_steps
        points = self.points[dropped_points:]
        rows = [row[dropped_points:] for row in self.distances[dropped_points:]]
        # Unless a jump came between, this step began where the last ended, and that point is known.
        is_continued = bool(points) and old is points[-1]
        if is_continued:
            rows.append((*rows[-1], 0.0))
        else:
            rows.append(tuple(distance(point, old) for point in points))
        rows.append((*(distance(point, new) for point in points), move.distance))
        old_fields = self.fields[-1] if is_continued else old.to_fields()
        fields = (*self.fields[dropped_points:], old_fields, new.to_fields())
        rates = (*self.rates[dropped_steps:], move.rate)
        earlier = (point.remembered() for point in (*points, old))
        return History((*earlier, new), fields, rates, tuple(rows))

    def products(self) -> Tensor:
        """Return the ``(2k + 1, 2k + 1)`` inner products of some vectors, in the Fisher metric.

        The first k vectors lead from the last iterate to the earlier ones. The other k + 1 are the
        natural gradients, which are the steps divided by their rates. Each is a combination of the
        points whose weights add up to zero, so ⟨a, b⟩ = -½ aᵀ D b for the divergences D.
        """
        count = len(self.points)
        rows = [row + (0.0,) * (count - len(row)) for row in self.distances]
        lower = torch.tensor(rows, dtype=torch.float64, device="cpu")
        unit = lower.new_ones(count).diag()
        gradients = (unit[1::2] - unit[::2]) / lower.new_tensor(self.rates)[:, None]
        vectors = torch.cat([unit[:-2:2] - unit[-2], gradients])
        return vectors @ (lower + lower.mT) @ vectors.mT / -2

    def at(self, shares: list[float]) -> Factor:
        """Return the factor one step on from a combination of the iterates, at the last rate.

        ``shares`` has the weight of each iterate, and adds up to one. The natural gradient there is
        taken to be the same combination of theirs.
        """
        weights = []
        for share, rate in zip(shares, self.rates, strict=True):
            ratio = self.rates[-1] / rate
            weights += [share * (1 - ratio), share * ratio]
        return combined(self.points[-1], self.fields, weights)


@dataclass(frozen=True)
class Anderson:
    """The history of each block, by index. Checkpoints hold its fields by name."""

    histories: Mapping[int, History] = field(default_factory=dict)

    def after(
        self, before: ElboEstimate, after: ElboEstimate, moves: Mapping[int, Move]
    ) -> "Anderson":
        """Return the state with one more sweep, which led from ``before`` to ``after``."""
        plan = after.plan
        size = max(1, int(plan.ranks.max(sum(map(_burden, plan.blocks)))))
        memory = min(_MOST_STEPS, max(_LEAST_STEPS, _REMEMBERED_COORDINATES // size))
        histories = {}
        for block_index, move in moves.items():
            history = self.histories.get(block_index, History())
            old = before.factors[block_index]
            new = after.factors[block_index]
            block_distance = partial(distance, plan, block_index)
            histories[block_index] = history.after(old, new, move, memory, block_distance)
        return Anderson(histories)

    def _optimum(self) -> tuple[Tensor, float] | None:
        """Return the ``(k,)`` amount of each displacement in a jump, and the length of that jump.

        This is a regularized Newton step within their span. The result is None if there is no
        displacement yet, or if the curvature is not finite.
        """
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
        ridge = max(_RIDGE, -_RIDGE_OVER_NEGATIVE * float(values[0]))
        inverse = values.abs() / (values.square() + ridge**2)
        amounts = scale * (vectors @ (inverse * (scale * slope @ vectors)))
        return amounts, math.sqrt(abs(float(amounts @ products[:count, :count] @ amounts)))

    def jump(self, estimate: ElboEstimate) -> tuple[ElboEstimate, float]:
        """Return the estimate after a jump that does not raise the loss, and the jump's length.

        If there is no such jump, that is ``estimate`` itself and zero.
        """
        optimum = self._optimum()
        if optimum is None:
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
        """Return the estimate one step on from these shares of the iterates, or None if worse."""
        factors = {index: history.at(shares) for index, history in self.histories.items()}
        trial = estimate.replace(factors)
        loss = estimate.loss()
        return trial if -math.inf < trial.loss() <= loss + _ROUNDING * abs(loss) else None
