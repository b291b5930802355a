"""Follow ``OrderedLogistic``, whose constructor writes the latents into a tensor of zeros."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.tracing.tape import frames

_CONSTRUCTOR = dist.OrderedLogistic.__init__.__code__


class _TracedOrderedLogistic(dist.OrderedLogistic):
    """An ``OrderedLogistic`` that keeps the first ``probs`` that it is given.

    The traced probabilities are set first, so the constructor's untraced ones are ignored.
    """

    @property
    def probs(self) -> Tensor:
        return vars(self)["probs"]

    @probs.setter
    def probs(self, value: Tensor) -> None:
        self.__dict__.setdefault("probs", value)


def repairs_ordinal() -> bool:
    """Give an ``OrderedLogistic`` under construction traced probabilities, if there is one.

    Returns whether the present call comes from the constructor of such a repaired distribution,
    whose writes are then no escape. The probabilities are the differences of the cumulative ones,
    which the constructor holds in its local variable ``q``.
    """
    frame = next((frame for frame in frames() if frame.f_code is _CONSTRUCTOR), None)
    if frame is None or "q" not in frame.f_locals:
        return False
    ordinal: Any = frame.f_locals["self"]
    if type(ordinal) is dist.OrderedLogistic:
        cdf = frame.f_locals["q"]
        ordinal.__class__ = _TracedOrderedLogistic
        ordinal.probs = torch.cat([cdf[..., :1], cdf.diff(), 1 - cdf[..., -1:]], -1)
    return type(ordinal) is _TracedOrderedLogistic
