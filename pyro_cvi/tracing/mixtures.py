"""Give a ``MixtureSameFamily`` the discrete latent that it sums out.

With it, the mixture is the same model as one written with an assignment per row, and gets the
same conjugate updates. The loss is then that model's, which bounds the summed-out one's from above.
"""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.tracing.latents import Latent, Site
from pyro_cvi.tracing.supports import DISCRETE
from pyro_cvi.tracing.symbolic import traced
from pyro_cvi.utils.numerics import broadcast_shapes

_MIXTURES = (dist.MixtureSameFamily, torch.distributions.MixtureSameFamily)
_WRAPPERS = (dist.Independent, torch.distributions.Independent, ExpandedDistribution)


def component_name(site: str) -> str:
    """Return the name of the hidden latent that assigns a mixture site's rows to components."""
    return f"component of {site}"


def learned_mixture(site: Site) -> Any:
    """Return the site's ``MixtureSameFamily`` if data is observed from one, and otherwise None.

    A mixture that is the prior of a latent is left summed out. So is one whose scale or mask
    depends on latents, or that is masked out altogether.
    """
    fn = site["fn"]
    while type(fn) in _WRAPPERS:
        fn = fn.base_dist
    is_data = not any(traced(site[key]) for key in ("value", "scale", "mask"))
    if type(fn) in _MIXTURES and is_data and site["mask"] is not False:
        return fn
    return None


def hidden_component(site: Site, mixture: Any, table: Tensor) -> tuple[Latent, int]:
    """Return the latent that picks each element's component, and the number of axes to sum.

    ``table`` is the ``(*batch, K)`` joint log-density of the value and each of K components. The
    axes to sum are the last batch axes of the mixture, which the site counts as part of its event.
    """
    fn = site["fn"]
    summed = len(fn.event_shape) - len(mixture.event_shape)
    shape = broadcast_shapes(table.shape[:-1], (*fn.batch_shape, *fn.event_shape[:summed]))
    scale = site["scale"] if isinstance(site["scale"], Tensor) else float(site["scale"])
    weight = scale * (1 if site["mask"] is None else site["mask"])
    if isinstance(weight, Tensor):
        weight = weight.detach()[(..., *[None] * summed)]
        shape = broadcast_shapes(shape, weight.shape)
        weight = weight.expand(shape).reshape(-1)
    states = table.shape[-1]
    latent = Latent(
        name=component_name(site["name"]),
        shape=shape,
        event_dim=0,
        support=constraints.integer_interval(0, states - 1),
        kind=DISCRETE,
        free_shape=shape,
        dtype=table.dtype,
        device=table.device,
        states=states,
        holds_indices=True,
        hidden_weight=weight,
    )
    return latent, summed
