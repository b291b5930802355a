"""How far one step on a noisy gradient may move a GP's own parameters.

With q following them, they bear steps many times longer than a network's weights do.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.parameters import Parameter

# The stride of a raw parameter. Under a softplus, it changes a small value by about a fifth.
_RAW_STRIDE = 0.2
# Beyond this raw value a softplus is all but linear, so the stride grows in proportion to it.
_LINEAR_RAW_VALUE = 4
# The stride of an inducing point, as a share of the spacing, so that it stays short of the next.
_SHARE_OF_SPACING = 0.35
# Points that are closer than this share of the mean distance count as one. That includes a point
# and itself, whose distance may not round to zero.
_COINCIDENT_SHARE = 1e-3
# The distance to assume if the points have no distinct neighbours to measure it by.
_DEFAULT_DISTANCE = 0.2


def _spacing(points: Tensor) -> Tensor:
    """Return the typical distance, along one axis, between neighbours among ``(..., M, D)`` points.

    It is the median distance to the nearest distinct point, divided by √D.
    """
    distances = torch.cdist(points, points)
    is_distinct = distances > _COINCIDENT_SHARE * distances.mean()
    nearest = torch.where(is_distinct, distances, torch.inf).amin(-1)
    return nearest.median().nan_to_num(0.0, _DEFAULT_DISTANCE) / points.shape[-1] ** 0.5


class Strides:
    """Gives the longest step for a strategy's inducing points and for GPyTorch's raw parameters."""

    def __init__(self, strategy: Any) -> None:
        self._strategy = strategy

    @cached_property
    def _of_points(self) -> Tensor:
        """The stride of the inducing points, which is fixed by their first spacing.

        Idle points drift apart, so they would go ever faster if it followed their spacing.
        """
        return _SHARE_OF_SPACING * _spacing(self._strategy.inducing_points)

    @torch.no_grad()
    def __call__(self, parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
        """Return a scalar stride, by name, for each of the parameters whose scale is known."""
        strides = {}
        for name, parameter in parameters.items():
            if parameter.leaf is self._strategy.inducing_points:
                strides[name] = self._of_points
            elif name.rpartition(".")[2].startswith("raw_"):
                growth = (parameter.leaf.mean() / _LINEAR_RAW_VALUE).clamp(min=1)
                strides[name] = _RAW_STRIDE * growth
        return strides
