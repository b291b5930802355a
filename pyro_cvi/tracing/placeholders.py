"""A density for the elements of a latent that a mask leaves without one.

If nothing else reads them either, they have no posterior. Under a placeholder their q becomes the
placeholder itself, so they add nothing to the ELBO, and the result is that of dropping them.
"""

import math

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from pyro_cvi.tracing.latents import Site, bare_support
from pyro_cvi.tracing.supports import bijection, kind_of


def is_unobserved_part(name: str) -> bool:
    """Pyro names so the latent behind ``obs_mask``, and drops its masked elements itself."""
    return name.endswith("_unobserved")


def standard_normal(site: Site, free: Tensor | None) -> tuple[Tensor, Tensor]:
    """In unconstrained space, for each of the site's batch: the exponent, and all the rest."""
    support, value, rank = bare_support(site), site["value"], len(site["fn"].batch_shape)
    transform = bijection(support, kind_of(support))
    free = transform.inv(value) if free is None else free
    each = math.prod(free.shape[rank:])
    jacobian = transform.log_abs_det_jacobian(free, value)
    rest = -each / 2 * math.log(2 * math.pi) - sum_rightmost(jacobian, jacobian.dim() - rank)
    return -sum_rightmost(free.square(), free.dim() - rank) / 2, rest


def where_masked(site: Site, density: Tensor, scale: float) -> Tensor:
    return torch.where(site["mask"], 0.0, density * scale)
