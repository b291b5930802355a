"""Keep a point estimate where the model's own type can tell it from the edge of its support.

A density may grow without bound towards an edge, as a sparse Dirichlet's does. Newton steps then
reach an underflow within a few iterations, where an optimizer's would take thousands.
"""

import math

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.factor import Factor
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import SIMPLEX, UNIT

_POSITIVE_ROOT = 2.5  # of the least normal number, so that a product of two values does not vanish


def _inside(latent: Latent, free: Tensor) -> Tensor:
    """The nearest unconstrained value, of the same shape, that is not on an edge."""
    limits = torch.finfo(latent.dtype)
    if latent.is_positive:
        farthest = -math.log(limits.tiny) / _POSITIVE_ROOT
        return free.clamp(-farthest, farthest)
    if latent.kind not in (UNIT, SIMPLEX):
        return free
    free = free.clamp(math.log(limits.eps), -math.log(limits.eps))
    if latent.kind == UNIT:
        return free
    # The shares of a broken stick multiply, so they can vanish though each is inside.
    value = latent.constrain(free)
    least = math.sqrt(limits.eps * torch.finfo(free.dtype).eps)
    floored = value.clamp(min=least)
    floored = latent.transform(value).inv(floored / floored.sum(-1, True))
    return torch.where((value < least).any(-1, True), floored, free)


def away_from_edges(block: Block, factor: Factor) -> Factor:
    """The factor, moved inwards if it is a point in unconstrained space that has gone too far."""
    is_free_point = block.family.is_point and block.family.has_scale_matrix
    if not is_free_point or block.bases or all(latent.is_real for latent in block.latents):
        return factor
    inside = [_inside(latent, free).reshape(-1) for latent, free in block.unpack(factor.mean)]
    return factor.shifted(torch.cat(inside) - factor.mean)
