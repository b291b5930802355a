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
    return f"component of {site}"


def learned_mixture(site: Site) -> Any:
    """The site's mixture, if data is observed from one. As a prior, it is left summed out."""
    fn = site["fn"]
    while type(fn) in _WRAPPERS:
        fn = fn.base_dist
    plain = not any(traced(site[key]) for key in ("value", "scale", "mask"))
    return fn if type(fn) in _MIXTURES and plain and site["mask"] is not False else None


def hidden_component(site: Site, mixture: Any, table: Tensor) -> tuple[Latent, int]:
    """The latent that picks from the last axis of ``table``, and how many axes are the event's."""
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
