"""Save a fit, and load one. A checkpoint that is refused changes nothing."""

import copy
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any, Protocol

from pyro import poutine
from torch import Tensor, nn

from pyro_cvi.errors import CheckpointError
from pyro_cvi.fitting.encoding import decoded, encoded
from pyro_cvi.guides.checkpoints.format import FORMAT, progress_in, reading
from pyro_cvi.guides.checkpoints.parameters import REMEDY, Handover, Ledger, Saved, check_shape
from pyro_cvi.guides.natural.auto_natural import AutoNatural
from pyro_cvi.guides.natural.prototype import run_prototype
from pyro_cvi.posterior.layout import by_layout
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import random_state, set_random_state


class Resumable(Protocol):
    """A driver whose progress, such as its step count and schedules, can be saved and restored."""

    def progress(self) -> dict[str, Any]:
        """Return the state of the fit, apart from q and the parameters."""

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None:
        """Go on from saved ``progress``. The live ``parameters`` hold the loaded values."""


@dataclass(frozen=True)
class _Contents:
    """The decoded contents of a checkpoint."""

    is_natural: bool  # the guide is an AutoNatural
    parameters: dict[str, Saved]
    model: dict[str, Any]  # its state dict, which is empty unless it is a module
    guide: dict[str, Any]  # likewise
    optim: dict[str, Any]
    progress: dict[str, Any]


def _count_entries(state: Mapping[str, Any]) -> int:
    """Count a checkpoint's entries. The count is saved too, so that a lost entry is noticed."""
    return sum(len(state[key]) for key in ("parameters", "model", "guide", "optim"))


def _read(state: Any, is_natural: bool, keys: Set[str]) -> _Contents:
    """Decode a checkpoint, or raise if it is damaged or is of another kind of guide.

    ``keys`` are the entries that its progress must have.
    """
    with reading(state):
        if state["is_natural"] != is_natural:
            kind = "no AutoNatural" if is_natural else "an AutoNatural"
            raise CheckpointError(f"The checkpoint's guide was {kind}. {REMEDY}")
        if state["entries"] != _count_entries(state):
            raise KeyError("entries")
        parameters = {name: Saved(*decoded(entry)) for name, entry in state["parameters"].items()}
        model, guide, optim = (dict(state[key]) for key in ("model", "guide", "optim"))
        return _Contents(is_natural, parameters, model, guide, optim, progress_in(state, keys))


def _module(program: Any) -> nn.Module:
    """Return the module that a program is, or is a method of. Failing that, return an empty one."""
    inner = poutine.unwrap(program)
    module = getattr(inner, "__self__", inner)
    return module if isinstance(module, nn.Module) else nn.Module()


def _check_sites(guide: Mapping[str, Any], latents: Mapping[str, Latent]) -> None:
    """Raise unless an ``AutoNatural``'s state dict has the model's latents, or has no q at all."""
    saved = {name: shape for layout in by_layout(guide.items()) for name, shape in layout.sites}
    if not saved:
        return
    current = {
        name: latent.full.free_shape for name, latent in latents.items() if not latent.is_hidden
    }
    for name in sorted(saved.keys() | current.keys()):
        # A discrete latent is derived anew from each batch, so it may change its shape.
        if name in current and name in saved and latents[name].states:
            continue
        saved_shape = saved.get(name, "no such latent")
        current_shape = current.get(name, "no such latent")
        if saved_shape != current_shape:
            raise CheckpointError(
                f"At site '{name}' the checkpoint has {saved_shape}, but the model has "
                f"{current_shape}. {REMEDY}"
            )


class Checkpointer:
    """Saves and loads the state of one ``CVI``.

    Only a run of the model can show whether a checkpoint suits it. So ``load`` remembers what it
    has replaced, and ``prove`` restores that if the next run does not match.
    """

    def __init__(self, model: Any, guide: Any, driver: Resumable) -> None:
        self.model = model
        self.guide = guide
        self.driver = driver
        self.ledger = Ledger()
        self._natural = guide if isinstance(guide, AutoNatural) else None
        # What was loaded and what it replaced, until a run has shown that it suits the model.
        self._unproven: tuple[_Contents, _Contents] | None = None

    def _snapshot(self, optim: Any, extra_names: Iterable[str] = ()) -> _Contents:
        """Copy the present state, with the ledger's parameters and those in ``extra_names``."""
        names = [*self.ledger.entries, *extra_names]
        if self._natural:
            # The parameters of an AutoNatural are saved in its state dict.
            prefix = self._natural._adapter().storage.prefix
            names = [name for name in names if not name.startswith(prefix)]
        optim_state = {}
        if optim:
            optim_state = optim._state_waiting_to_be_consumed | optim.get_state()
        model_state = dict(_module(self.model).state_dict())
        guide_state = dict(_module(self.guide).state_dict())
        states = copy.deepcopy((model_state, guide_state, optim_state))
        parameters = self.ledger.copies(names)
        return _Contents(bool(self._natural), parameters, *states, self.driver.progress())

    def save(self, optim: Any) -> dict[str, Any]:
        """Return a checkpoint of the fit and of the Pyro optimizer ``optim``, which may be None."""
        contents = self._snapshot(optim)
        records = {"parameters": contents.parameters, "progress": contents.progress}
        state = {"format": FORMAT, **vars(contents), **encoded(records)}
        return state | {"entries": _count_entries(state)}

    def load(self, state: Any, optim: Any) -> None:
        """Check what can be checked without running the model, and then load the checkpoint."""
        contents = _read(state, bool(self._natural), self.driver.progress().keys())
        self.ledger.check(contents.parameters)
        modules = [(self.model, contents.model)]
        if not self._natural:  # an AutoNatural takes its shapes from the checkpoint
            modules.append((self.guide, contents.guide))
        for program, saved in modules:
            for name, current in _module(program).state_dict().items():
                if isinstance(current, Tensor) and name in saved:
                    check_shape(name, saved[name], current)
        if self._natural and self._natural._knowledge.latents:
            _check_sites(contents.guide, self._natural._knowledge.latents)
        before = self._snapshot(optim, contents.parameters)
        self._write(contents, optim)
        self._unproven = contents, before

    def _write(self, contents: _Contents, optim: Any) -> None:
        """Put the contents into the modules, the parameters, the optimizer and the driver."""
        if self._natural:
            self._natural._adapter().storage.discard(lambda _: True)
            self._natural._knowledge.fitted = False
        for program, saved in ((self.model, contents.model), (self.guide, contents.guide)):
            _module(program).load_state_dict(saved, strict=False)
        self.ledger.write(contents.parameters)
        if optim is not None:
            # Pyro gives a saved state only to an optimizer that it has yet to make.
            optim.optim_objs.clear()
            optim._state_waiting_to_be_consumed = copy.deepcopy(contents.optim)
        leaves = [self.ledger.entries[name].value for name in contents.parameters]
        self.driver.resume(contents.progress, leaves)

    def prove(self, program: Program, optim: Any) -> None:
        """After a load, run the program once, and undo the load if the checkpoint does not suit it.

        The run also finds the parameters that modules make only when they are called, which then
        get their loaded values. Torch's generators are left as they were.
        """
        if self._unproven is None:
            return
        loaded, before = self._unproven
        saved_random_state = random_state()
        handover = Handover({name: self.ledger.entries[name] for name in loaded.parameters})
        try:
            with poutine.block():
                self._check_by_running(program, loaded, handover)
        except CheckpointError:
            for name in loaded.parameters.keys() - before.parameters.keys():
                self.ledger.forget(name)
            self._write(before, optim)
            self._unproven = None
            raise
        finally:
            set_random_state(saved_random_state)
        handover.finish()
        self._unproven = None
        if handover.moves:
            leaves = [
                handover.moves.get(name, entry.value) for name, entry in handover.loaded.items()
            ]
            self.driver.resume(loaded.progress, leaves)

    def _check_by_running(self, program: Program, loaded: _Contents, handover: Handover) -> None:
        """Run the model, and a guide of the user's, and raise if they do not match the contents."""
        prototype = run_prototype(program, None, handover)
        if self._natural:
            _check_sites(loaded.guide, prototype.latents)
            return
        with handover:
            self.guide(*program.args, **program.kwargs)
        if loaded.parameters and handover.read.isdisjoint(loaded.parameters):
            raise CheckpointError(
                f"The model and the guide read none of the checkpoint's parameters, such as "
                f"'{min(loaded.parameters)}'. {REMEDY}"
            )
