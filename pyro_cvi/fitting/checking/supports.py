"""Refuse a fit that ends outside a support, or an argument's range, that its latents move."""

import warnings

from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.messages.bounds import most_broken
from pyro_cvi.messages.estimate import ElboEstimate

_MOST_OUTSIDE = 0.02  # up to this share, the draws that break a bound are only the tail of q
# A stalled q is drawn this many times as widely. A bound that near is what has stopped the steps.
_STALLED_WIDTH = 8.0


def check_bounds(estimate: ElboEstimate, is_stalled: bool = False) -> None:
    """Raise if q is pressed against a bound, and warn if a few of its draws break one."""
    found = most_broken(estimate, _STALLED_WIDTH if is_stalled else 1.0)
    if found is None:
        return
    bound, share = found
    names = listed(repr(name.removesuffix("_unconstrained")) for name in bound.latents)
    subject = f"The support of site '{bound.site}', or the range of one of its arguments,"
    remedy = (
        "Give the latent a prior on the valid values alone, such as Uniform(0, y.min()) for a "
        "Pareto's scale, or pass it through exp, softplus or sigmoid."
    )
    if is_stalled or share > _MOST_OUTSIDE:
        raise UnsupportedError(
            f"{subject} depends on {names}. The fit presses against that bound, and q cannot stay "
            f"inside it. {remedy}"
        )
    warnings.warn(
        f"{subject} depends on {names}, and {share:.1%} of q's draws fall outside it. {remedy}",
        stacklevel=2,
    )
