"""Notice that a step has another objective than the last one had.

Over changing batches SVI climbs their average, whether or not anything is scaled. Full steps would
fit the last batch alone.
"""

import math

import torch
from torch import Tensor

from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.tracing.graph import leaves


def _data(estimate: Estimate) -> list[Tensor]:
    program = estimate.plan.trace.program
    found = leaves((program.args, program.kwargs))
    return [x for x in found if isinstance(x, Tensor) and x.layout == torch.strided and x.dim()]


def _same(first: Tensor, second: Tensor) -> bool:
    if first is second:
        return True
    alike = (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)
    return alike and bool(torch.isclose(first, second, 0, 0, equal_nan=True).all())


def _exact_loss(estimate: Estimate) -> float | None:
    trace = estimate.plan.trace
    return None if estimate.sampled or trace.random or trace.rows else estimate.loss()


class Sameness:
    def __init__(self) -> None:
        self.data: list[Tensor] | None = None
        self.loss: float | None = None

    def remember(self, estimate: Estimate) -> None:
        self.data, self.loss = _data(estimate), _exact_loss(estimate)

    @torch.no_grad()
    def has_changed(self, estimate: Estimate) -> bool:
        if self.data is None:
            return False
        data, loss = _data(estimate), _exact_loss(estimate)
        if len(data) != len(self.data) or not all(map(_same, data, self.data)):
            return True
        if loss is None or self.loss is None:
            return False
        return not math.isclose(loss, self.loss, rel_tol=1e-5, abs_tol=1e-3)
