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
_ROUNDING = 1 + 1e-6


def check_scaled_latents(trace: Trace) -> None:
    """Raise if such a latent shares a plate with scaled data, below a latent that is less scaled.

    With only one of those two signs the scale may be meant to temper the model, so this warns.
    """
    scaled = trace.scaled_sites
    observed = [own for name, own in scaled.items() if name not in trace.latents]
    for name, latent in trace.latents.items() if observed else ():
        if latent.states or name not in scaled or scaled[name].least <= _ROUNDING * latent.scale:
            continue
        shares_plate = any(scaled[name].plates & each.plates for each in observed)
        others = (x for x, own in trace.latents.items() if not own.is_auxiliary)
        has_global = any(x not in scaled or scaled[x].greatest < scaled[name].least for x in others)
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
