"""Refuse a continuous latent for each row of a minibatch that only ``poutine.scale`` marks as one.

Nothing tells the guide which rows such a batch holds, so it would take the latent for a global one.
"""

import warnings

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.trace import Trace

_REMEDY = (
    "If it belongs to the rows of a minibatch, give their plate its full size and subsample=, in "
    "place of poutine.scale."
)
# A site's scale counts as its plates' own up to this ratio, since it may be rounded to float32.
_ROUNDING_RATIO = 1 + 1e-6


def check_scaled_latents(trace: Trace) -> None:
    """Raise if a continuous latent under ``poutine.scale`` appears to belong to a minibatch.

    There are two signs of that: it shares a plate with scaled data, and some other latent is scaled
    less. With only one of them the scale may be meant to temper the model, so this warns instead.
    A scalar latent that shows only the second sign passes without a warning.
    """
    scaled = trace.scaled_sites
    scaled_data = [site for name, site in scaled.items() if name not in trace.latents]
    if not scaled_data:
        return
    for name, latent in trace.latents.items():
        if latent.states or name not in scaled:
            continue
        least_scale = scaled[name].least
        if least_scale <= _ROUNDING_RATIO * latent.scale:
            continue
        shares_plate = any(scaled[name].plates & site.plates for site in scaled_data)
        has_global = any(
            other_name not in scaled or scaled[other_name].greatest < least_scale
            for other_name, other in trace.latents.items()
            if not other.is_auxiliary
        )
        subject = f"The continuous latent '{name}' is under poutine.scale"
        if shares_plate and has_global:
            raise UnsupportedError(
                f"{subject}, in the plate of scaled data, so the guide cannot tell which rows it "
                f"holds. {_REMEDY}",
                name,
            )
        if shares_plate or (has_global and latent.size > 1):
            warnings.warn(
                f"{subject}, and is fitted as a global one with a scaled prior. {_REMEDY}",
                stacklevel=2,
            )
