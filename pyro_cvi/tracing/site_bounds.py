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
    """What torch would have compared, if its validation were on."""
    if not isinstance(fn, Distribution) or fn._validate_args:
        return []
    sides = list(support_sides(fn, site["value"]))
    # A user who turns it off for one distribution may count on its clamps. No clamp helps a
    # support, whose density goes on beyond it.
    if not Distribution._validate_args:
        sides += argument_sides(fn)
    return sides


def _mask_for(mask: Tensor | None, batch_rank: int, lower: Any, upper: Any) -> Tensor | None:
    """The mask over a site's batch, lined up with a comparison. None if it cannot be."""
    if mask is None or traced(mask):
        return None
    shape = max((getattr(side, "shape", ()) for side in (lower, upper)), key=len)
    mask = mask[(..., *[None] * max(0, len(shape) - batch_rank))]
    sizes = zip(reversed(mask.shape), reversed(shape), strict=False)
    return mask if all(1 in pair or pair[0] == pair[1] for pair in sizes) else None


def bounds_of(site: Site, tape: Tape) -> list[Bound]:
    """The bounds of a site, with those of all distributions made since the last one."""
    (fn, mask), sides = innermost(site), tape.comparisons
    tape.comparisons = []
    if site["mask"] is False or getattr(site["fn"], "_mask", None) is False:
        return []
    bounds = []
    for lower, upper in [*sides, *_unvalidated_sides(site, fn)]:
        if traced(lower) or traced(upper):
            own_mask = _mask_for(mask, len(getattr(fn, "batch_shape", ())), lower, upper)
            lower, upper = (x.node if traced(x) else concrete(x) for x in (lower, upper))
            bounds.append(Bound(site["name"], lower, upper, own_mask))
    return bounds


def latents_out_of_bounds(tape: Tape) -> set[str]:
    """The latents in the comparisons that have just failed. NaN in the data fails none of them."""
    names: set[str] = set()
    for sides in tape.comparisons:
        lower, upper = map(concrete, sides)
        if torch.any(lower > upper) or (
            sides is tape.comparisons[-1] and torch.any(lower == upper)
        ):
            names.update(*(side.node.latents for side in sides if traced(side)))
    return names
