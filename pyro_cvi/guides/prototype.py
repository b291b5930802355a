"""Run the model once on plain tensors, to learn its latents and where to start them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_cvi.errors import OptionError, UnsupportedError
from pyro_cvi.tracing.latents import Latent, Site, describe_latent, is_latent
from pyro_cvi.tracing.program import Program

InitLocFn = Callable[[Site], Tensor]


def _prior_centre(site: Site, latent: Latent) -> Tensor:
    """The prior mean of a real site. That of a vague scale is absurd, so others get u = 0."""
    zeros = torch.zeros(latent.free_shape, dtype=latent.dtype, device=latent.device)
    try:
        return zeros + site["fn"].mean.nan_to_num(0.0, 0.0, 0.0) if latent.is_real else zeros
    except NotImplementedError:
        return zeros


def _chosen_start(site: Site, latent: Latent, init_loc_fn: InitLocFn) -> Tensor:
    value = torch.as_tensor(init_loc_fn(site), dtype=latent.dtype, device=latent.device)
    try:
        value = value.expand(latent.shape)
    except RuntimeError:
        raise OptionError(
            f"init_loc_fn gave site '{latent.name}' the shape {tuple(value.shape)}, but the site "
            f"has the shape {latent.shape}. Return a value of the site's shape."
        ) from None
    free = latent.transform(value).inv(value)
    if not (free.isfinite().all() and latent.support.check(value).all()):
        raise OptionError(
            f"init_loc_fn gave site '{latent.name}' a value that is not strictly inside "
            f"{latent.support}. Return a finite value inside the support."
        )
    return free


class _Starter(Messenger):
    def __init__(self, program: Program, init_loc_fn: InitLocFn | None) -> None:
        super().__init__()
        self.program, self.init_loc_fn = program, init_loc_fn
        self.latents: dict[str, Latent] = {}
        self.starts: dict[str, Tensor] = {}

    def _pyro_sample(self, site: Site) -> None:
        if not is_latent(site):
            return
        try:
            latent = describe_latent(site, self.program.example)
        except UnsupportedError:
            return  # under Predictive this may be an observation; tracing refuses a real latent
        with torch.no_grad():
            if self.init_loc_fn is None:
                free = _prior_centre(site, latent)
            else:
                free = _chosen_start(site, latent, self.init_loc_fn)
            self.latents[latent.name], self.starts[latent.name] = latent, free.detach().clone()
            site["value"] = latent.constrain(free).clone()


@dataclass(frozen=True)
class Prototype:
    latents: dict[str, Latent]
    starts: dict[str, Tensor]  # in unconstrained space


def run_prototype(program: Program, init_loc_fn: InitLocFn | None) -> Prototype:
    with poutine.block(), _Starter(program, init_loc_fn) as starter:
        program()
    return Prototype(starter.latents, starter.starts)
