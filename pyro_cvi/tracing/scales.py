"""Read a site's ``poutine.scale``, which may be any kind of number or a weight for each row."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.utils.numerics import Shape, broadcast_shapes, compact


class ScaledSite(NamedTuple):
    """The least and greatest weight of a site with some weight above one, and its plates' names."""

    least: float
    greatest: float
    plates: frozenset[str]


def scale_range(scale: Any) -> tuple[float, float]:
    """Return the least and the greatest weight in a scale.

    A scale that is empty, or that depends on latents, counts as one.
    """
    if not isinstance(scale, Tensor):
        return float(scale), float(scale)
    if traced(scale) or not scale.numel():
        return 1.0, 1.0
    least, greatest = torch.stack(compact(scale.detach()).aminmax()).tolist()
    return float(least), float(greatest)


def weights_of(scale: Any, batch_shape: Shape) -> tuple[float, Tensor | None]:
    """Return the greatest weight in a scale, and each batch element's weight divided by it.

    The second result has shape ``batch_shape``, or is None if all weights are equal.
    """
    least, greatest = scale_range(scale)
    if least == greatest:
        return greatest, None
    shape = broadcast_shapes(scale.shape, batch_shape)
    return greatest, scale.detach().expand(shape).sum_to_size(batch_shape) / greatest


def scaled_site(site: Any) -> ScaledSite | None:
    """Return the range of a site's weights and its plates, or None if no weight exceeds one."""
    least, greatest = scale_range(site["scale"])
    if greatest <= 1:
        return None
    return ScaledSite(least, greatest, frozenset(frame.name for frame in site["cond_indep_stack"]))
