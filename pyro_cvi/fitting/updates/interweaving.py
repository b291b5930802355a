"""Trade a scale against what it multiplies, so that ``sigma * z`` converges as if centred.

Well-informed effects leave ``sigma`` and ``z`` a narrow, curved valley, which natural steps follow
slowly. Along it the likelihood is constant, so the priors and the entropy alone say where to go.
That is the centred model's update of its scale, and alternating the two is the interweaving of Yu
and Meng (2011).
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.fusion import without_sites
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.fitting.updates.recovery import improves
from pyro_cvi.fitting.updates.sweep import Moves, gradient_norm
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.graph import ancestors, replay

_MOST_ITERATIONS = 6
_LONGEST = 1.0  # the most by which one iteration changes the logarithm of a multiplier
_SHORT = 0.1  # a change in that logarithm after which another iteration would add little
_DIFFERENCE = 1e-3  # in the unconstrained scalars, over which the multipliers' slopes are taken
# Nats. A smaller gain does not repay another pass over the data, and is left to the natural steps.
_LEAST_GAIN = 0.02
# Nats of entropy for each coordinate, for a full step. A q that is far too narrow gains a half.
_WIDENING = 0.2


@dataclass
class _Stretched:
    """Stands in for a Gaussian whose coordinates are multiplied by ``times``, with no solve."""

    inner: Gaussian
    mean: Tensor  # (D,)
    times: Tensor  # (D,)

    condition_estimate = math.inf
    variance = Gaussian.variance
    log_mean_exp = Gaussian.log_mean_exp

    @property
    def marginal_variance(self) -> Tensor:
        return self.inner.marginal_variance * self.times.square()

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return self.inner.entries(row, column) * self.times[row] * self.times[column]

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        times = self.times if columns is None else self.times[columns]
        return self.inner.row_variances(matrix * times, columns)


class _Trade:
    """The q that follow from an estimate's by a shift t of the G scalars in the multipliers."""

    def __init__(self, estimate: ElboEstimate) -> None:
        plan = estimate.plan
        assert plan.scalings is not None
        self.estimate = estimate
        self.multipliers = plan.scalings.multipliers
        graph = ancestors(node for nodes in self.multipliers.values() for node, _ in nodes)
        self.sources = [node for node in graph if node.func is None]
        self.program = [node for node in graph if node.func is not None]
        self.places = {
            name: index for index, block in enumerate(plan.blocks) for name in block.names
        }
        self.centre = torch.cat([self._mean(source.label) for source in self.sources])
        self.start = self._logs(torch.zeros_like(self.centre))
        self.rest = without_sites(plan, plan.scalings.sites)

    def _mean(self, name: str) -> Tensor:
        index = self.places[name]
        return self.estimate.factors[index].mean[self.estimate.plan.blocks[index].spans[name]]

    def _by_source(self, flat: Tensor) -> list[Tensor]:
        return list(flat.split([source.numel for source in self.sources]))

    def _logs(self, shift: Tensor) -> Tensor:
        """Return the log of each scaled coordinate's multiplier, with the latents end to end."""
        trace = self.estimate.plan.trace
        shares = zip(self.sources, self._by_source(self.centre + shift), strict=True)
        values = replay(
            self.program, {x: share.view(x.shape) for x, share in shares}, trace.workspace
        )
        logs = []
        for name, nodes in self.multipliers.items():
            total = torch.zeros_like(self._mean(name)).view(trace.latents[name].free_shape)
            for node, power in nodes:
                value = values[node].reshape(()) if node.numel == 1 else values[node]
                total = total + power * value.abs().clamp(min=torch.finfo(value.dtype).tiny).log()
            logs.append(total.reshape(-1))
        return torch.cat(logs)

    def _stretched(self, shift: Tensor, logs: Tensor) -> dict[int, _Stretched]:
        """Return the blocks that change, given the shift and the multipliers' logs after it."""
        blocks, factors = self.estimate.plan.blocks, self.estimate.factors
        changed: dict[int, _Stretched] = {}

        def stand_in(name: str) -> tuple[_Stretched, slice]:
            index = self.places[name]
            factor: Any = factors[index]
            if index not in changed:
                changed[index] = _Stretched(
                    factor, factor.mean.clone(), torch.ones_like(factor.mean)
                )
            return changed[index], blocks[index].spans[name]

        for source, share in zip(self.sources, self._by_source(shift), strict=True):
            gaussian, span = stand_in(source.label)
            gaussian.mean[span] = self._mean(source.label) + share
        sizes = [len(self._mean(name)) for name in self.multipliers]
        for name, times in zip(
            self.multipliers, (self.start - logs).exp().split(sizes), strict=True
        ):
            gaussian, span = stand_in(name)
            gaussian.mean[span] = self._mean(name) * times
            gaussian.times[span] = times
        return changed

    def newton_step(self, shift: Tensor) -> tuple[Tensor, float, float]:
        """Return the next ``(G,)`` step from a shift, its predicted gain and its length."""
        with torch.enable_grad():
            leaf = shift.clone().requires_grad_()
            logs = self._logs(leaf)
            changed: Any = self._stretched(leaf, logs)
            factors = [changed.get(index, old) for index, old in enumerate(self.estimate.factors)]
            total = ElboEstimate(self.rest, factors).expected_log_joint() - logs.sum()
            (slope,) = torch.autograd.grad(total, leaf)
        axes = torch.ones_like(shift).diag()
        moved = torch.stack([self._logs(shift + _DIFFERENCE * axis) for axis in axes])
        jacobian = (moved - logs) / _DIFFERENCE
        # Each coordinate has the Fisher information 2 about the logarithm of its scale.
        step = torch.linalg.solve(2 * jacobian @ jacobian.mT + axes, slope)
        longest = torch.cat([step @ jacobian, step]).abs().max()
        gain, length = torch.stack([step @ slope / 2, longest]).tolist()
        return step * min(1.0, _LONGEST / length if length else 1.0), gain, length

    def at(self, shift: Tensor) -> ElboEstimate:
        changed = self._stretched(shift, self._logs(shift))
        return self.estimate.replace(
            {index: x.inner.rescaled(1 / x.times).at(x.mean) for index, x in changed.items()}
        )


def _is_widening(before: ElboEstimate, after: ElboEstimate, moves: Moves) -> bool:
    """Whether a scaled block is still much narrower than it should be, as it is at the start.

    A trade would take that for a sign that the scale is too large, and make it collapse.
    """
    scalings = after.plan.scalings
    assert scalings is not None
    for index, block in enumerate(after.plan.blocks):
        if not scalings.multipliers.keys().isdisjoint(block.names):
            growth = float(after.factors[index].entropy() - before.factors[index].entropy())
            if not growth < _WIDENING * moves[index].rate * block.size:
                return True
    return False


def traded(before: ElboEstimate, estimate: ElboEstimate, moves: Moves) -> ElboEstimate:
    """Return the estimate after the best trade of its scales, or itself if none gains notably.

    The ``moves`` have just led to it from ``before``.
    """
    plan = estimate.plan
    if plan.scalings is None or not plan.method.maximizes_elbo:
        return estimate
    if plan.constant_arguments or plan.outside or plan.ties:
        return estimate
    if not gradient_norm(moves) ** 2 > 2 * _LEAST_GAIN or _is_widening(before, estimate, moves):
        return estimate
    trade = _Trade(estimate)

    def proposed() -> ElboEstimate | None:
        shift = unmoved = torch.zeros_like(trade.centre)
        for _ in range(_MOST_ITERATIONS):
            step, gain, length = trade.newton_step(shift)
            if not _LEAST_GAIN < gain < math.inf:
                break
            shift = shift + step
            if length < _SHORT:
                break
        return None if shift is unmoved else trade.at(shift)

    proposal = plan.ranks.attempt(proposed)
    return proposal if proposal and improves(proposal, estimate) else estimate
