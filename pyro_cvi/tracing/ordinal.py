"""Follow ``OrderedLogistic``, whose constructor writes the latents into a tensor of zeros."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.tracing.tape import frames

_CONSTRUCTOR = dist.OrderedLogistic.__init__.__code__


class _TracedOrderedLogistic(dist.OrderedLogistic):
    """Keeps the first probabilities that it is given, and not the constructor's untraced ones."""

    @property
    def probs(self) -> Tensor:
        return vars(self)["probs"]

    @probs.setter
    def probs(self, value: Tensor) -> None:
        self.__dict__.setdefault("probs", value)


def repairs_ordinal() -> bool:
    """Whether that constructor is the caller. Its distribution is then given traced values."""
    frame = next((frame for frame in frames() if frame.f_code is _CONSTRUCTOR), None)
    if frame is None or "q" not in frame.f_locals:
        return False
    ordinal: Any = frame.f_locals["self"]
    if type(ordinal) is dist.OrderedLogistic:
        below = frame.f_locals["q"]
        ordinal.__class__ = _TracedOrderedLogistic
        ordinal.probs = torch.cat([below[..., :1], below.diff(), 1 - below[..., -1:]], -1)
    return type(ordinal) is _TracedOrderedLogistic
