"""Let rows that are masked out hold NaN.

A mask hides them from the density, but not from its gradient, where zero times NaN is NaN. So they
are filled with valid numbers, once it is shown that no unmasked row reads them.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from pyro_cvi.errors import ModelError
from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_nested
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.operations import functions
from pyro_cvi.tracing.symbolic import concrete, traced
from pyro_cvi.utils.numerics import compact

_SWALLOWING = functions("nan_to_num fmax fmin nansum nanmean nanmedian heaviside")


def innermost(site: Site) -> tuple[Any, Tensor | None]:
    """The distribution inside the site's wrappers, and the mask over its batch if there is one."""
    fn, mask = site["fn"], site["mask"] if isinstance(site["mask"], Tensor) else None
    while isinstance(fn, (Independent, MaskedDistribution)):
        if isinstance(fn, Independent):
            mask = None if mask is None else mask[(..., *[None] * fn.reinterpreted_batch_ndims)]
        elif isinstance(fn._mask, Tensor):
            mask = fn._mask if mask is None else mask & fn._mask
        fn = fn.base_dist
    return fn, mask


def is_masked(site: Site) -> bool:
    return innermost(site)[1] is not None


def with_valid_value(site: Site) -> Site:
    """The site, with one of its unmasked observations in the place of each masked NaN."""
    (fn, mask), value = innermost(site), site["value"]
    if mask is None or not isinstance(value, Tensor) or traced(value) or traced(mask):
        return site
    if not value.is_floating_point() or not value.isnan().any():
        return site
    event = len(fn.event_shape)
    mask, value = torch.broadcast_tensors(mask[(..., *[None] * event)], value)
    flat = value.reshape(-1, *fn.event_shape)
    whole = flat.isfinite().reshape(len(flat), -1).all(-1)
    stand_in = flat[whole.long().argmax()].nan_to_num(0.0)
    return {**site, "value": torch.where(mask, value, stand_in)}


def check_unmasked(site: Site) -> None:
    """Torch's validation, of the rows that count."""
    fn, mask = innermost(site)
    given = {x: rule for x, rule in getattr(fn, "arg_constraints", {}).items() if x in vars(fn)}
    checks = [(name, rule, getattr(fn, name)) for name, rule in given.items()]
    for name, rule, value in [*checks, ("value", fn.support, site["value"])]:
        if constraints.is_dependent(rule) or site["mask"] is False or traced(mask):
            continue
        if name == "value" and not site["is_observed"]:
            continue
        valid = concrete(rule.check(concrete(value)))
        if name != "value" and valid.dim() > len(fn.batch_shape):
            valid = valid.flatten(len(fn.batch_shape)).all(-1)
        if not (valid if mask is None else valid | ~mask).all():
            raise ModelError(f"The {name} of site '{site['name']}' is outside {rule}.")


def is_from_validation(error: ValueError) -> bool:
    return "but found invalid values" in str(error)


@contextlib.contextmanager
def without_validation() -> Iterator[None]:
    """Torch checks a distribution's arguments before any mask is known."""
    before, Distribution._validate_args = Distribution._validate_args, False
    try:
        yield
    finally:
        Distribution._validate_args = before


def _has_nan(leaf: Any) -> bool:
    is_data = isinstance(leaf, Tensor) and leaf.layout == torch.strided
    return is_data and leaf.is_floating_point() and bool(compact(leaf).isnan().any())


def _may_swallow(node: Node) -> bool:
    """Whether a NaN might go in, and a number come out, for some values of the latents."""
    selects = any(not parent.dtype.is_floating_point for parent in node.parents)
    return selects or not node.dtype.is_floating_point or node.func in _SWALLOWING


def fill_masked(densities: Mapping[Node, Any]) -> None:
    """Given each term's node and value. A term that is finite has masked every NaN in it."""
    tainted: set[Node] = set()
    holes: dict[int, Tensor] = {}
    for node in (nodes := ancestors(densities)):
        own = {id(x): x for x in leaves((node.args, node.kwargs)) if _has_nan(x)}
        if own or not tainted.isdisjoint(node.parents):
            if _may_swallow(node):
                return
            tainted.add(node)
            holes |= own
    if not all(concrete(x).isfinite().all() for node, x in densities.items() if node in tainted):
        return
    filled = {
        key: compact(x)
        .where(~compact(x).isnan(), x.detach().nanmedian().nan_to_num(1.0))
        .expand(x.shape)
        for key, x in holes.items()
    }
    for node in (node for node in nodes if node in tainted):
        parts = node.args, node.kwargs, node.meaning.operands
        node.args, node.kwargs, operands = map_nested(lambda x: filled.get(id(x), x), parts)
        node.meaning = node.meaning._replace(operands=operands)
