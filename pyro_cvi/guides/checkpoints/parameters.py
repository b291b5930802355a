"""The parameters that a fit's programs read, wherever Pyro keeps them."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions import constraints, transform_to

from pyro_cvi.errors import CheckpointError
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.parameters import constraint_of, leaf_of

REMEDY = "Load it into the model and the guide that saved it."


class Saved(NamedTuple):
    """A parameter as Pyro's param store keeps it."""

    value: Tensor  # unconstrained
    constraint: constraints.Constraint


def check_shape(name: str, saved: Tensor, current: Tensor) -> None:
    """Raise if a checkpoint's tensor differs in shape from the one that it is to replace."""
    if saved.shape != current.shape:
        raise CheckpointError(
            f"The checkpoint gives '{name}' the shape {tuple(saved.shape)}, but here it has "
            f"{tuple(current.shape)}. {REMEDY}"
        )


def _store(name: str, entry: Saved) -> None:
    """Put the entry's unconstrained tensor itself into the param store, without a copy."""
    state: Any = {"params": {name: entry.value}, "constraints": {name: entry.constraint}}
    pyro.get_param_store().set_state(state)


class Ledger(Messenger):
    """Notes each parameter that is read, so that a checkpoint holds no other model's."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: dict[str, Saved] = {}  # with the live tensors
        self._stored: set[str] = set()  # those that were read from the param store

    def noting(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which the ledger notes parameters.

        It does nothing if the ledger is active already, as when a callback uses the CVI during a
        run, because Pyro takes no handler twice.
        """
        return contextlib.nullcontext() if self in runtime._PYRO_STACK else self

    def _pyro_post_param(self, site: Site) -> None:
        """Note the unconstrained tensor and the constraint behind a param statement."""
        leaf = leaf_of(site)
        if leaf is not None:
            self.entries[site["name"]] = Saved(leaf, constraint_of(site) or constraints.real)
            if site["name"] in pyro.get_param_store():
                self._stored.add(site["name"])

    @property
    def is_cleared(self) -> bool:
        """Whether the param store has lost every parameter that was read from it.

        A module's parameter never counts as lost, since the module keeps it, as under SVI.
        """
        store = pyro.get_param_store()._params
        return bool(self._stored) and not any(
            name in store or isinstance(self.entries[name].value, nn.Parameter)
            for name in self._stored
        )

    def forget(self, name: str) -> None:
        """Remove a parameter from the ledger and from the param store."""
        del self.entries[name]
        self._stored.discard(name)
        store = pyro.get_param_store()
        if name in store:
            del store[name]

    def live(self, name: str) -> Saved | None:
        """Return the parameter of this name that a run would now read, or None if there is none."""
        store = pyro.get_param_store()
        if name in store._params:
            return Saved(store._params[name], store._constraints[name])
        return self.entries.get(name) if pyro.settings.get("module_local_params") else None

    def copies(self, names: Any) -> dict[str, Saved]:
        """Return detached copies of those of the named parameters that exist."""
        copies = {}
        for name in names:
            if live := self.live(name):
                copies[name] = live._replace(value=live.value.detach().clone())
        return copies

    def check(self, saved: Mapping[str, Saved]) -> None:
        """Raise if a saved parameter differs in shape from the live one of its name."""
        for name, entry in saved.items():
            if live := self.live(name):
                check_shape(name, entry.value, live.value)

    @torch.no_grad()
    def write(self, saved: Mapping[str, Saved]) -> None:
        """Give the parameters their saved values, and create those that do not exist yet.

        One that exists is written in place, since modules and optimizers hold its tensor.
        """
        for name, entry in saved.items():
            if live := self.live(name):
                live.value.copy_(entry.value)
            else:
                live = entry._replace(value=entry.value.clone().requires_grad_())
                if not pyro.settings.get("module_local_params"):
                    _store(name, live)
            self.entries[name] = live


class Handover(Messenger):
    """Gives loaded values to the modules that make or register their parameters only in a run."""

    def __init__(self, loaded: Mapping[str, Saved]) -> None:
        super().__init__()
        self.loaded = loaded
        self.read: set[str] = set()
        self.moves: dict[str, Tensor] = {}  # the tensors that are to take the loaded values

    def _pyro_param(self, site: Site) -> None:
        """Compare the initial value in a param statement with the loaded one of that name."""
        name = site["name"]
        initial = site["args"][1] if len(site["args"]) > 1 else None
        # A module would go on with its own weights, while the store's were trained.
        if isinstance(initial, nn.Parameter) and constraint_of(site) in (None, constraints.real):
            self._note(name, initial)
        elif isinstance(initial, Tensor) and name in self.loaded:
            entry = self.loaded[name]
            check_shape(name, transform_to(entry.constraint)(entry.value), initial)

    def _pyro_post_param(self, site: Site) -> None:
        self.read.add(site["name"])
        leaf = leaf_of(site)
        if leaf is not None and site["name"] not in self.moves:
            self._note(site["name"], leaf)

    def _note(self, name: str, leaf: Tensor) -> None:
        """Mark ``leaf`` to take the loaded value of this name, unless it is that very tensor."""
        if name in self.loaded and leaf is not self.loaded[name].value:
            check_shape(name, self.loaded[name].value, leaf)
            self.moves[name] = leaf

    @torch.no_grad()
    def finish(self) -> None:
        """Copy the loaded values into the marked tensors, and make the param store list those."""
        store = pyro.get_param_store()
        for name, leaf in self.moves.items():
            leaf.copy_(self.loaded[name].value)
            if name in store and store._params[name] is not leaf:
                del store[name]
                _store(name, Saved(leaf, self.loaded[name].constraint))
