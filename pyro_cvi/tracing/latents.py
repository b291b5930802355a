"""A latent site: its shape, type and the map from unconstrained space to its support."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints, transforms

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.numerics import Shape
from pyro_cvi.tracing.symbolic import traced

Site = Any  # a Pyro message


@dataclass(frozen=True, eq=False)
class Latent:
    name: str
    shape: Shape
    event_dim: int
    support: constraints.Constraint  # without the wrapper that only counts event axes
    free_shape: Shape  # in unconstrained space
    dtype: torch.dtype
    device: torch.device
    frames: tuple[CondIndepStackFrame, ...]

    @property
    def size(self) -> int:
        return math.prod(self.free_shape)

    @property
    def is_real(self) -> bool:
        return isinstance(self.support, type(constraints.real))

    @property
    def is_positive(self) -> bool:
        """Whether the value is exp of the unconstrained one."""
        lower = getattr(self.support, "lower_bound", None)
        unbounded = not hasattr(self.support, "upper_bound")
        return unbounded and isinstance(lower, (int, float)) and lower == 0

    @property
    def is_elementwise(self) -> bool:
        return self.support.event_dim == 0

    def transform(self, like: Tensor) -> Transform:
        """The bijection onto the support, for tensors of the type and device of ``like``."""
        if self.is_positive:
            return transforms.ExpTransform()
        support = copy.copy(self.support)
        for name, bound in vars(self.support).items():
            if isinstance(bound, Tensor):
                setattr(support, name, bound.detach().to(like.device, like.dtype))
        return biject_to(support)

    def constrain(self, free: Tensor) -> Tensor:
        return self.transform(free)(free)

    def constrain_with_jacobian(self, free: Tensor) -> tuple[Tensor, Tensor]:
        transform = self.transform(free)
        value = transform(free)
        return value, transform.log_abs_det_jacobian(free, value)


def is_latent(site: Site) -> bool:
    """Whether inference must supply the value, as no inner handler or observation has."""
    return site["value"] is None and not site["is_observed"] and not site_is_subsample(site)


def bare_support(site: Site) -> constraints.Constraint:
    support = site["fn"].support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _parameters(distribution: Distribution) -> Iterator[Tensor]:
    for value in vars(distribution).values():
        if isinstance(value, Distribution):
            yield from _parameters(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            yield value


def refuse_moving_support(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"The support of site '{name}' depends on another latent. Sample it on a fixed support "
        "and rescale: for Uniform(0, b), sample Uniform(0, 1) and multiply by b."
    )


def describe_latent(site: Site, fallback: Tensor) -> Latent:
    """Describe a site, or refuse it. ``fallback`` types a prior that has no parameters."""
    name, prior = site["name"], site["fn"]
    if not isinstance(prior, Distribution):
        raise UnsupportedError(
            f"Site '{name}' samples from {prior!r}, which has no shape or support. "
            "Use a distribution from pyro.distributions."
        )
    support = bare_support(site)
    if support.is_discrete:
        raise UnsupportedError(
            f"Site '{name}' is a discrete latent, and CVI fits continuous ones. Pass its value "
            "with obs=, or sum it out in the model (for a mixture, with MixtureSameFamily)."
        )
    if any(map(traced, vars(support).values())):
        raise refuse_moving_support(name)
    frames = tuple(frame for frame in site["cond_indep_stack"] if frame.vectorized)
    for frame in site["cond_indep_stack"]:
        if frame.full_size not in (None, frame.size):
            raise UnsupportedError(
                f"Latent site '{name}' is inside the subsampled plate '{frame.name}', and CVI "
                "subsamples only observations. Sample it in a plate without subsampling and "
                "index it with the batch."
            )
    shape = tuple(prior.batch_shape + prior.event_shape)
    try:
        transform = biject_to(support)
        free_shape = tuple(transform.inverse_shape(shape)) if support.event_dim else shape
    except NotImplementedError:
        raise UnsupportedError(
            f"Site '{name}' has the support {support}, onto which torch has no bijection. "
            "Reparameterize the site with pyro.poutine.reparam."
        ) from None
    parameters = list(_parameters(prior)) or [fallback]
    dtype = max((p.dtype for p in parameters), key=lambda dtype: dtype.itemsize)
    device = max((p.device for p in parameters), key=lambda device: device.type != "cpu")
    return Latent(name, shape, len(prior.event_shape), support, free_shape, dtype, device, frames)
