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
    """Whether this is Pyro's name for the latent behind an ``obs_mask``.

    Pyro itself drops the masked elements of that latent.
    """
    return name.endswith("_unobserved")


def standard_normal(site: Site, free: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return, in two parts, the site's log-density if its unconstrained value u were N(0, I).

    The parts are -|u|² / 2 and -D/2 · log 2π - log |det J|, where D is the number of coordinates
    in one event and J is the Jacobian of the map onto the support. Both have the site's batch
    shape. ``free`` is u, or None to have it computed from the site's value.
    """
    support = bare_support(site)
    value = site["value"]
    batch_rank = len(site["fn"].batch_shape)
    transform = bijection(support, kind_of(support))
    if free is None:
        free = transform.inv(value)
    event_size = math.prod(free.shape[batch_rank:])
    jacobian = transform.log_abs_det_jacobian(free, value)
    jacobian = sum_rightmost(jacobian, jacobian.dim() - batch_rank)
    rest = -event_size / 2 * math.log(2 * math.pi) - jacobian
    exponent = -sum_rightmost(free.square(), free.dim() - batch_rank) / 2
    return exponent, rest


def where_masked(site: Site, density: Tensor, scale: float) -> Tensor:
    """Return the scaled density in the elements that the site masks out, and zero in the rest."""
    return torch.where(site["mask"], 0.0, density * scale)
