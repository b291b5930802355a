"""What is known of Pyro's own autoguides without running them."""

from typing import Any

from pyro.infer import autoguide

# After its first call, each of these reads nothing but its parameters. A subclass may do more.
_CONSTANT = (
    autoguide.AutoDelta,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoLowRankMultivariateNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoNormal,
)


def is_constant_guide(guide: Any) -> bool:
    """Whether the guide's distribution depends on its parameters alone, and it has no effects."""
    if type(guide) is autoguide.AutoGuideList:
        has_constant_parts = all(map(is_constant_guide, guide))
    else:
        has_constant_parts = type(guide) in _CONSTANT
    if not has_constant_parts or "forward" in vars(guide):
        return False
    return not (guide.create_plates or guide._forward_hooks or guide._forward_pre_hooks)
