"""Run the model once on plain tensors, to learn its latents and where to start them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_cvi.errors import OptionError, UnsupportedError
from pyro_cvi.tracing.latents import (
    Latent,
    Site,
    describe_latent,
    is_latent,
    mark_full_plate,
    note_subsample,
)
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.state_space import hidden_states
from pyro_cvi.tracing.symbolic import concrete
from pyro_cvi.tracing.tape import Tape
from pyro_cvi.tracing.trace import symbolic_source

InitLocFn = Callable[[Site], Tensor]


@dataclass(frozen=True)
class Prototype:
    latents: dict[str, Latent] = field(default_factory=dict)
    starts: dict[str, Tensor] = field(default_factory=dict)  # unconstrained, over all rows
    rows: dict[str, Tensor] = field(default_factory=dict)  # of each subsampled plate


def _prior_centre(site: Site, latent: Latent) -> Tensor:
    """The prior mean of a real site. That of a vague scale is absurd, so others get u = 0."""
    try:
        mean = concrete(site["fn"].mean).nan_to_num(0.0, 0.0, 0.0) if latent.is_real else 0
    except NotImplementedError:
        mean = 0
    return latent.origin() + mean


def _chosen_start(site: Site, latent: Latent, init_loc_fn: InitLocFn) -> Tensor:
    value = torch.as_tensor(concrete(init_loc_fn(site)), dtype=latent.dtype, device=latent.device)
    try:
        value = value if value.shape == latent.full.shape else value.expand(latent.shape)
    except RuntimeError:
        raise OptionError(
            f"init_loc_fn gave site '{latent.name}' the shape {tuple(value.shape)}, but the site "
            f"has the shape {latent.shape}. Return a value of the site's shape."
        ) from None
    if not (
        latent.support.check(value).all()
        and (free := latent.transform(value).inv(value)).isfinite().all()
    ):
        raise OptionError(
            f"init_loc_fn gave site '{latent.name}' a value that is not strictly inside "
            f"{latent.support}. Return a finite value inside the support."
        )
    return free


def in_batch(latent: Latent, full: Tensor) -> Tensor:
    for each in latent.subsamples:
        full = full.index_select(each.axis, each.rows.to(full.device))
    return full


class _Starter(Messenger):
    def __init__(self, program: Program, init_loc_fn: InitLocFn | None, defers: bool) -> None:
        super().__init__()
        self.defers = defers
        self.program, self.init_loc_fn = program, init_loc_fn
        self.found, self.tape = Prototype(), Tape()

    def _pyro_post_sample(self, site: Site) -> None:
        note_subsample(site, self.found.rows)

    def _pyro_sample(self, site: Site) -> None:
        mark_full_plate(site)
        if not is_latent(site):
            return
        try:
            latent = describe_latent(site, self.program.example, self.found.rows)
        except UnsupportedError:
            return  # under Predictive this may be an observation; tracing refuses a real latent
        self.found.latents[latent.name] = latent
        if states := hidden_states(site, latent):
            self.found.latents[states.name], self.found.starts[states.name] = (
                states,
                states.origin(),
            )
        if latent.states:  # symbolic, only so that large selections are not computed
            state = symbolic_source(latent, latent.origin(), self.tape)
            site["value"] = latent.constrain(state if self.defers else state.concrete)
            return
        with torch.no_grad():
            choose = self.init_loc_fn
            free = (
                _prior_centre(site, latent)
                if choose is None
                else _chosen_start(site, latent, choose)
            )
            if free.shape != latent.full.free_shape:
                free = free.mean([each.axis for each in latent.subsamples], True).expand(
                    latent.full.free_shape
                )
            self.found.starts[latent.name] = free.detach()
            site["value"] = latent.constrain(in_batch(latent, free)).clone()


def run_prototype(
    program: Program, init_loc_fn: InitLocFn | None, watcher: Messenger | None = None
) -> Prototype:
    """No handler sees the run, apart from the ``watcher``."""

    def run(starter: _Starter) -> Prototype:
        try:
            with poutine.block(), watcher or Messenger(), starter:
                program()
        finally:
            starter.tape.recording = False
        return starter.found

    starter = _Starter(program, init_loc_fn, defers=True)
    try:
        return run(starter)
    except Exception:
        if not starter.tape.defers:
            raise
    # The model may have failed only because its discrete latents were symbolic.
    return run(_Starter(program, init_loc_fn, defers=False))
