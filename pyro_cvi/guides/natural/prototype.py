"""Run the model once on plain tensors, to learn its latents and where to start them."""

import contextlib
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
    """What one plain run has shown of the model: its latents, their starts and its plates' rows."""

    latents: dict[str, Latent] = field(default_factory=dict)
    starts: dict[str, Tensor] = field(default_factory=dict)  # unconstrained, over all rows
    rows: dict[str, Tensor] = field(default_factory=dict)  # of each subsampled plate


def _prior_centre(site: Site, latent: Latent) -> Tensor:
    """Return the default unconstrained start: the prior mean of a real site, and otherwise zero.

    The mean is not used for other sites, because that of a vague prior on a scale is far too large.
    A mean that is undefined or infinite counts as zero.
    """
    mean: Tensor | int = 0
    if latent.is_real:
        with contextlib.suppress(NotImplementedError):
            mean = concrete(site["fn"].mean).nan_to_num(0.0, 0.0, 0.0)
    return latent.origin() + mean


def _chosen_start(site: Site, latent: Latent, init_loc_fn: InitLocFn) -> Tensor:
    """Return the unconstrained form of the start that ``init_loc_fn`` gives, or raise if it is bad.

    The start may cover all the rows of the site's plates, or broadcast to the rows of this run.
    """
    value = torch.as_tensor(concrete(init_loc_fn(site)), dtype=latent.dtype, device=latent.device)
    try:
        if value.shape != latent.full.shape:
            value = value.expand(latent.shape)
    except RuntimeError:
        raise OptionError(
            f"init_loc_fn gave site '{latent.name}' the shape {tuple(value.shape)}, but the site "
            f"has the shape {latent.shape}. Return a value of the site's shape."
        ) from None
    if latent.support.check(value).all():
        free = latent.transform(value).inv(value)
        if free.isfinite().all():
            return free
    raise OptionError(
        f"init_loc_fn gave site '{latent.name}' a value that is not strictly inside "
        f"{latent.support}. Return a finite value inside the support."
    )


def in_batch(latent: Latent, full: Tensor) -> Tensor:
    """Select the rows of the latent's batch from ``full``, its value over all rows."""
    for subsample in latent.subsamples:
        full = full.index_select(subsample.axis, subsample.rows.to(full.device))
    return full


class _Starter(Messenger):
    """Gives each latent its starting value, and notes what it finds in a ``Prototype``.

    With ``defers``, discrete latents are symbolic, so that large selections are not computed.
    """

    def __init__(self, program: Program, init_loc_fn: InitLocFn | None, defers: bool) -> None:
        super().__init__()
        self.defers = defers
        self.program = program
        self.init_loc_fn = init_loc_fn
        self.found = Prototype()
        self.tape = Tape()

    def _pyro_post_sample(self, site: Site) -> None:
        note_subsample(site, self.found.rows)

    def _pyro_sample(self, site: Site) -> None:
        """Describe a latent site, and give it its start or, if it is discrete, its first state."""
        mark_full_plate(site)
        if not is_latent(site):
            return
        try:
            latent = describe_latent(site, self.program.example, self.found.rows)
        except UnsupportedError:
            return  # under Predictive this may be an observation; tracing refuses a real latent
        self.found.latents[latent.name] = latent
        if states := hidden_states(site, latent):
            self.found.latents[states.name] = states
            self.found.starts[states.name] = states.origin()
        if latent.states:
            state = symbolic_source(latent, latent.origin(), self.tape)
            site["value"] = latent.constrain(state if self.defers else state.concrete)
            return
        with torch.no_grad():
            if self.init_loc_fn is None:
                free = _prior_centre(site, latent)
            else:
                free = _chosen_start(site, latent, self.init_loc_fn)
            if free.shape != latent.full.free_shape:
                # Only the batch's rows have a start, so every row takes their average.
                row_axes = [subsample.axis for subsample in latent.subsamples]
                free = free.mean(row_axes, True).expand(latent.full.free_shape)
            self.found.starts[latent.name] = free.detach()
            site["value"] = latent.constrain(in_batch(latent, free)).clone()


def run_prototype(
    program: Program, init_loc_fn: InitLocFn | None, watcher: Messenger | None = None
) -> Prototype:
    """Run the model with each latent at its start, and return what the run has shown.

    No outer handler sees the run, apart from the ``watcher``.
    """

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
