"""What is known of Pyro's own autoguides without running them."""

from typing import Any

from pyro.infer import autoguide
from pyro.infer.autoguide.initialization import InitMessenger

# After its first call, each of these reads nothing but its parameters. A subclass may do more.
_CONSTANT = (
    autoguide.AutoDelta,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoLowRankMultivariateNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoNormal,
)
_GENERIC_STARTS = (
    autoguide.init_to_feasible,
    autoguide.init_to_mean,
    autoguide.init_to_median,
    autoguide.init_to_sample,
    autoguide.init_to_uniform,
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


def has_generic_start(guide: Any) -> bool:
    """Whether the guide is an autoguide that one of Pyro's rules starts, and no chosen values."""
    if isinstance(guide, autoguide.AutoGuideList):
        return all(map(has_generic_start, guide))
    if not isinstance(guide, autoguide.AutoGuide):
        return False
    # Each autoguide wraps its model in the handler that holds its rule.
    handlers = getattr(guide.model, "args", ())
    rule = next((x.init_fn for x in handlers if isinstance(x, InitMessenger)), None)
    return getattr(rule, "func", rule) in _GENERIC_STARTS
