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

# These can turn a NaN into a number, so filling it in would change their result.
_SWALLOWING = functions("nan_to_num fmax fmin nansum nanmean nanmedian heaviside")


def innermost(site: Site) -> tuple[Any, Tensor | None]:
    """Return the distribution inside a site's wrappers, and the mask over its batch or None.

    The wrappers are ``Independent`` and ``MaskedDistribution``. The mask combines the site's own
    with those of the wrappers, of which only tensors count.
    """
    fn = site["fn"]
    mask = site["mask"] if isinstance(site["mask"], Tensor) else None
    while isinstance(fn, (Independent, MaskedDistribution)):
        if isinstance(fn, Independent):
            if mask is not None:
                mask = mask[(..., *[None] * fn.reinterpreted_batch_ndims)]
        elif isinstance(fn._mask, Tensor):
            mask = fn._mask if mask is None else mask & fn._mask
        fn = fn.base_dist
    return fn, mask


def is_masked(site: Site) -> bool:
    """Whether the site, or a wrapper of its distribution, has a tensor as a mask."""
    return innermost(site)[1] is not None


def with_valid_value(site: Site) -> Site:
    """Return the site with its masked observations replaced, if its value has any NaN.

    The replacement is the first observation that is finite throughout. If there is none, it is the
    first observation with zeros for its NaNs.
    """
    fn, mask = innermost(site)
    value = site["value"]
    if mask is None or not isinstance(value, Tensor) or traced(value) or traced(mask):
        return site
    if not value.is_floating_point() or not value.isnan().any():
        return site
    event_dim = len(fn.event_shape)
    mask, value = torch.broadcast_tensors(mask[(..., *[None] * event_dim)], value)
    rows = value.reshape(-1, *fn.event_shape)
    is_finite = rows.isfinite().reshape(len(rows), -1).all(-1)
    stand_in = rows[is_finite.long().argmax()].nan_to_num(0.0)
    return {**site, "value": torch.where(mask, value, stand_in)}


def check_unmasked(site: Site) -> None:
    """Validate a site's arguments and observed value as torch would, in the unmasked rows only.

    A failure raises ``ModelError``.
    """
    fn, mask = innermost(site)
    rules = getattr(fn, "arg_constraints", {})
    checks = [(name, rule, getattr(fn, name)) for name, rule in rules.items() if name in vars(fn)]
    for name, rule, value in [*checks, ("value", fn.support, site["value"])]:
        if constraints.is_dependent(rule) or site["mask"] is False or traced(mask):
            continue
        if name == "value" and not site["is_observed"]:
            continue
        valid = concrete(rule.check(concrete(value)))
        if name != "value" and valid.dim() > len(fn.batch_shape):
            valid = valid.flatten(len(fn.batch_shape)).all(-1)
        if mask is not None:
            valid = valid | ~mask
        if not valid.all():
            raise ModelError(f"The {name} of site '{site['name']}' is outside {rule}.")


def is_from_validation(error: ValueError) -> bool:
    """Whether torch's validation raised the error, judging by its message."""
    return "but found invalid values" in str(error)


@contextlib.contextmanager
def without_validation() -> Iterator[None]:
    """Turn torch's validation off by default for the length of a ``with`` block.

    Torch checks a distribution's arguments before any mask is known, so it would refuse masked
    NaNs.
    """
    before = Distribution._validate_args
    Distribution._validate_args = False
    try:
        yield
    finally:
        Distribution._validate_args = before


def _has_nan(leaf: Any) -> bool:
    """Whether the leaf is a dense floating tensor that holds a NaN."""
    is_data = isinstance(leaf, Tensor) and leaf.layout == torch.strided
    return is_data and leaf.is_floating_point() and bool(compact(leaf).isnan().any())


def _may_swallow(node: Node) -> bool:
    """Whether a NaN might go in, and a number come out, for some values of the latents."""
    selects = any(not parent.dtype.is_floating_point for parent in node.parents)
    return selects or not node.dtype.is_floating_point or node.func in _SWALLOWING


def _filled(data: Tensor) -> Tensor:
    """Return the data with each NaN replaced by the median of the rest, or by 1 if all are NaN."""
    values = compact(data)
    is_present = ~compact(data).isnan()
    median = data.detach().nanmedian().nan_to_num(1.0)
    return values.where(is_present, median).expand(data.shape)


def fill_masked(densities: Mapping[Node, Any]) -> None:
    """Replace the NaNs in the graph's constants, in place, if all of them are masked out.

    ``densities`` maps the node of each term to its value in this run. A term that is finite has
    masked every NaN that enters it, unless some operation turns NaN into a number. If that may
    happen, or if a term that reads a NaN is not finite, nothing is changed.
    """
    nodes = ancestors(densities)
    tainted: set[Node] = set()  # the nodes that a NaN reaches
    incomplete: dict[int, Tensor] = {}  # the constants that hold one, by identity
    for node in nodes:
        with_nan = {id(leaf): leaf for leaf in leaves((node.args, node.kwargs)) if _has_nan(leaf)}
        if with_nan or not tainted.isdisjoint(node.parents):
            if _may_swallow(node):
                return
            tainted.add(node)
            incomplete |= with_nan
    for node, density in densities.items():
        if node in tainted and not concrete(density).isfinite().all():
            return
    filled = {key: _filled(data) for key, data in incomplete.items()}

    def substitute(leaf: Any) -> Any:
        return filled.get(id(leaf), leaf)

    for node in nodes:
        if node in tainted:
            parts = node.args, node.kwargs, node.meaning.operands
            node.args, node.kwargs, operands = map_nested(substitute, parts)
            node.meaning = node.meaning._replace(operands=operands)
