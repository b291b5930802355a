"""Rewrite a guide's site whose distribution wraps one that can be adopted."""

from typing import Any

import pyro
import pyro.distributions as dist
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import AffineTransform, Independent, Transform, TransformedDistribution

from pyro_cvi.guides.custom.sites import is_readable
from pyro_cvi.tracing.latents import Site

BASE_SUFFIX = "_base"  # of the site that is added for a transformed distribution's base


def lift_mask(site: Site) -> None:
    """Turn ``fn.mask(mask)`` into ``fn`` under ``poutine.mask``, which has the same density."""
    while type(site["fn"]) is dist.MaskedDistribution and site["fn"]._mask is not False:
        if site["mask"] is False:
            return
        mask, outer = site["fn"]._mask, site["mask"]
        if mask is not True:
            site["mask"] = mask & outer if isinstance(outer, Tensor) else mask
        site["fn"] = site["fn"].base_dist


def _without_independent(fn: Any) -> Any:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return fn


def _is_plainly_transformed(fn: Any) -> bool:
    """Whether the density and the draws are those of torch's change of variables."""
    methods = ("log_prob", "rsample")
    if not isinstance(fn, TransformedDistribution) or is_readable(fn):
        return False
    if any(getattr(type(fn), x) is not getattr(TransformedDistribution, x) for x in methods):
        return False
    return is_readable(fn.base_dist) and all(transform.bijective for transform in fn.transforms)


def _with_affine_in_base(base: Any, transforms: list[Transform]) -> tuple[Any, list[Transform]]:
    """Read a constant, centred Normal that is shifted and scaled as the Normal that this gives."""
    first = transforms[0] if transforms else None
    if type(base) is not dist.Normal or type(first) is not AffineTransform:
        return base, transforms
    if base.loc.requires_grad or base.scale.requires_grad or base.loc.any():
        return base, transforms
    scale = first.scale * base.scale
    if scale.shape != base.batch_shape or not (scale > 0).all():
        return base, transforms
    return dist.Normal(first.loc, scale), transforms[1:]


def sample_base_apart(site: Site) -> None:
    """Give a transformed distribution's base a site of its own, as Pyro's autoguides do.

    The site itself becomes a point mass at the transformed value, with the log Jacobian.
    """
    fn = _without_independent(site["fn"])
    if not _is_plainly_transformed(fn) or site["args"] or site["kwargs"]:
        return
    base, transforms = _with_affine_in_base(_without_independent(fn.base_dist), fn.transforms)
    if type(base) is dist.Normal and not (base.loc.requires_grad or base.scale.requires_grad):
        return  # a flow, whose parameters are all in the transforms
    batch_rank, event_dim = len(site["fn"].batch_shape), len(site["fn"].event_shape)
    base = dist.Independent(base, len(base.batch_shape) - batch_rank)
    value = pyro.sample(site["name"] + BASE_SUFFIX, base, infer={"is_auxiliary": True})
    log_density: Any = 0.0
    for transform in transforms:
        moved = transform(value)
        jacobian = transform.log_abs_det_jacobian(value, moved)
        log_density = log_density - sum_rightmost(jacobian, jacobian.dim() - batch_rank)
        value = moved
    site["fn"] = dist.Delta(value, log_density, event_dim)
