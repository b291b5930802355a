"""Turn what validation has compared, or would have, into the bounds of a site."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_cvi.tracing.bounds import Bound, argument_sides, support_sides
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.missing import innermost
from pyro_cvi.tracing.symbolic import concrete, traced
from pyro_cvi.tracing.tape import Tape


def _unvalidated_sides(site: Site, fn: Any) -> list[tuple[Any, Any]]:
    """Return the (lower, upper) pairs that torch would have compared, if validation is off."""
    if not isinstance(fn, Distribution) or fn._validate_args:
        return []
    sides = list(support_sides(fn, site["value"]))
    # A user who turns validation off for one distribution may rely on it to clamp its arguments, so
    # those are bounded only if it is off globally. The support is always bounded, since nothing
    # clamps the value and the density's formula goes on beyond it.
    if not Distribution._validate_args:
        sides += argument_sides(fn)
    return sides


def _mask_for(mask: Tensor | None, batch_rank: int, lower: Any, upper: Any) -> Tensor | None:
    """Return the mask over a site's batch, lined up with the axes of a comparison.

    The result is None if there is no constant mask, or if it does not broadcast with the sides.
    """
    if mask is None or traced(mask):
        return None
    shape = max((getattr(side, "shape", ()) for side in (lower, upper)), key=len)
    mask = mask[(..., *[None] * max(0, len(shape) - batch_rank))]
    sizes = zip(reversed(mask.shape), reversed(shape), strict=False)
    return mask if all(1 in pair or pair[0] == pair[1] for pair in sizes) else None


def bounds_of(site: Site, tape: Tape) -> list[Bound]:
    """Return the bounds on latents from a site and from all distributions made since the last one.

    This takes the comparisons off the tape.
    """
    fn, mask = innermost(site)
    compared = tape.comparisons
    tape.comparisons = []
    if site["mask"] is False or getattr(site["fn"], "_mask", None) is False:
        return []
    bounds = []
    for lower, upper in [*compared, *_unvalidated_sides(site, fn)]:
        if traced(lower) or traced(upper):
            aligned_mask = _mask_for(mask, len(getattr(fn, "batch_shape", ())), lower, upper)
            lower = lower.node if traced(lower) else concrete(lower)
            upper = upper.node if traced(upper) else concrete(upper)
            bounds.append(Bound(site["name"], lower, upper, aligned_mask))
    return bounds


def latents_out_of_bounds(tape: Tape) -> set[str]:
    """Return the names of the latents in the comparisons that validation has just seen fail.

    NaN in the data fails none of these comparisons, so it is not blamed on a latent.
    """
    names: set[str] = set()
    for sides in tape.comparisons:
        lower, upper = map(concrete, sides)
        # Equality fails a strict bound, and only the last comparison can have raised the error.
        is_last = sides is tape.comparisons[-1]
        if torch.any(lower > upper) or (is_last and torch.any(lower == upper)):
            names.update(*(side.node.latents for side in sides if traced(side)))
    return names
