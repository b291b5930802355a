"""Save a fit, and load one. A checkpoint that is refused changes nothing."""

import copy
from collections.abc import Mapping, Set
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
    def progress(self) -> dict[str, Any]: ...

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None: ...


@dataclass(frozen=True)
class _Contents:
    is_natural: bool
    parameters: dict[str, Saved]
    model: dict[str, Any]  # the state dicts of those that are modules
    guide: dict[str, Any]
    optim: dict[str, Any]
    progress: dict[str, Any]


def _entries(state: Mapping[str, Any]) -> int:
    return sum(len(state[key]) for key in ("parameters", "model", "guide", "optim"))


def _read(state: Any, is_natural: bool, keys: Set[str]) -> _Contents:
    with reading(state):
        if state["is_natural"] != is_natural:
            kind = "no AutoNatural" if is_natural else "an AutoNatural"
            raise CheckpointError(f"The checkpoint's guide was {kind}. {REMEDY}")
        if state["entries"] != _entries(state):
            raise KeyError("entries")
        parameters = {name: Saved(*decoded(own)) for name, own in state["parameters"].items()}
        model, guide, optim = (dict(state[key]) for key in ("model", "guide", "optim"))
        return _Contents(is_natural, parameters, model, guide, optim, progress_in(state, keys))


def _module(program: Any) -> nn.Module:
    """The module that a program is, or is a method of; else an empty one."""
    module = getattr(inner := poutine.unwrap(program), "__self__", inner)
    return module if isinstance(module, nn.Module) else nn.Module()


def _check_sites(guide: Mapping[str, Any], latents: Mapping[str, Latent]) -> None:
    saved = {name: shape for layout in by_layout(guide.items()) for name, shape in layout.sites}
    own = {name: x.full.free_shape for name, x in latents.items() if not x.is_hidden}
    for name in sorted(saved.keys() | own.keys()) if saved else ():
        # A discrete latent is derived anew from each batch, so it may change its shape.
        is_free = name in own and name in saved and latents[name].states
        if saved.get(name) != own.get(name) and not is_free:
            shapes = (x.get(name, "no such latent") for x in (saved, own))
            raise CheckpointError(
                "At site '{}' the checkpoint has {}, but the model has {}. ".format(name, *shapes)
                + REMEDY
            )


class Checkpointer:
    def __init__(self, model: Any, guide: Any, driver: Resumable) -> None:
        self.model, self.guide, self.driver, self.ledger = model, guide, driver, Ledger()
        self._natural = guide if isinstance(guide, AutoNatural) else None
        # What was loaded and what it replaced, until a run has shown that it suits the model.
        self._unproven: tuple[_Contents, _Contents] | None = None

    def _snapshot(self, optim: Any, also: Any = ()) -> _Contents:
        own = self._natural and self._natural._adapter().storage.prefix
        names = (x for x in (*self.ledger.entries, *also) if not (own and x.startswith(own)))
        moments = optim._state_waiting_to_be_consumed | optim.get_state() if optim else {}
        model, guide = (_module(x).state_dict() for x in (self.model, self.guide))
        states = copy.deepcopy((dict(model), dict(guide), moments))
        return _Contents(bool(own), self.ledger.copies(names), *states, self.driver.progress())

    def save(self, optim: Any) -> dict[str, Any]:
        contents = self._snapshot(optim)
        records = {"parameters": contents.parameters, "progress": contents.progress}
        state = {"format": FORMAT, **vars(contents), **encoded(records)}
        return state | {"entries": _entries(state)}

    def load(self, state: Any, optim: Any) -> None:
        contents = _read(state, bool(self._natural), self.driver.progress().keys())
        self.ledger.check(contents.parameters)
        modules = (
            (self.model, contents.model),
            (None if self._natural else self.guide, contents.guide),
        )
        for program, saved in modules:
            for name, own in _module(program).state_dict().items():
                if isinstance(own, Tensor) and name in saved:
                    check_shape(name, saved[name], own)
        if self._natural and self._natural._knowledge.latents:
            _check_sites(contents.guide, self._natural._knowledge.latents)
        before = self._snapshot(optim, contents.parameters)
        self._write(contents, optim)
        self._unproven = contents, before

    def _write(self, contents: _Contents, optim: Any) -> None:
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
        """The first run after a load shows the model's sites. If they differ, undo the load."""
        if self._unproven is None:
            return
        (loaded, before), numbers = self._unproven, random_state()
        handover = Handover({name: self.ledger.entries[name] for name in loaded.parameters})
        try:
            with poutine.block():
                self._run(program, loaded, handover)
        except CheckpointError:
            for name in loaded.parameters.keys() - before.parameters.keys():
                self.ledger.forget(name)
            self._write(before, optim)
            self._unproven = None
            raise
        finally:
            set_random_state(numbers)
        handover.finish()
        self._unproven = None
        if handover.moves:
            leaves = (handover.moves.get(name, own.value) for name, own in handover.loaded.items())
            self.driver.resume(loaded.progress, list(leaves))

    def _run(self, program: Program, loaded: _Contents, handover: Handover) -> None:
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
