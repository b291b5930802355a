"""How far one step on a noisy gradient may move a GP's own parameters.

With q following them, they bear steps many times longer than a network's weights do.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.parameters import Parameter

_RAW = 0.2  # under a softplus, about a fifth of a small value
_OF_SPACING = 0.35


def _spacing(points: Tensor) -> Tensor:
    """The typical distance to a point's nearest neighbour, along one axis."""
    distances = torch.cdist(points, points)
    nearest = torch.where(distances > 1e-3 * distances.mean(), distances, torch.inf).amin(-1)
    return nearest.median().nan_to_num(0.0, _RAW) / points.shape[-1] ** 0.5


class Strides:
    def __init__(self, strategy: Any) -> None:
        self._strategy = strategy

    @cached_property
    def _of_points(self) -> Tensor:
        """From their first spacing. Idle points drift apart, and would go ever faster."""
        return _OF_SPACING * _spacing(self._strategy.inducing_points)

    @torch.no_grad()
    def __call__(self, parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
        found = {}
        for name, parameter in parameters.items():
            if parameter.leaf is self._strategy.inducing_points:
                found[name] = self._of_points
            elif name.rpartition(".")[2].startswith("raw_"):
                found[name] = _RAW * (parameter.leaf.mean() / 4).clamp(min=1)
        return found
