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
    value: Tensor  # unconstrained
    constraint: constraints.Constraint


def check_shape(name: str, saved: Tensor, own: Tensor) -> None:
    if saved.shape != own.shape:
        raise CheckpointError(
            f"The checkpoint gives '{name}' the shape {tuple(saved.shape)}, but here it has "
            f"{tuple(own.shape)}. {REMEDY}"
        )


def _store(name: str, own: Saved) -> None:
    state: Any = {"params": {name: own.value}, "constraints": {name: own.constraint}}
    pyro.get_param_store().set_state(state)


class Ledger(Messenger):
    """Notes each parameter that is read, so that a checkpoint holds no other model's."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: dict[str, Saved] = {}  # with the live tensors
        self._stored: set[str] = set()  # those that were read from the param store

    def noting(self) -> contextlib.AbstractContextManager[Any]:
        """A callback may use the CVI while it runs, and Pyro takes no handler twice."""
        return contextlib.nullcontext() if self in runtime._PYRO_STACK else self

    def _pyro_post_param(self, site: Site) -> None:
        if (leaf := leaf_of(site)) is not None:
            self.entries[site["name"]] = Saved(leaf, constraint_of(site) or constraints.real)
            if site["name"] in pyro.get_param_store():
                self._stored.add(site["name"])

    @property
    def is_cleared(self) -> bool:
        """Whether the param store has lost them all. A module keeps its own, as under SVI."""
        store = pyro.get_param_store()._params
        return bool(self._stored) and not any(
            name in store or isinstance(self.entries[name].value, nn.Parameter)
            for name in self._stored
        )

    def forget(self, name: str) -> None:
        del self.entries[name]
        self._stored.discard(name)
        if name in (store := pyro.get_param_store()):
            del store[name]

    def live(self, name: str) -> Saved | None:
        store = pyro.get_param_store()
        if name in store._params:
            return Saved(store._params[name], store._constraints[name])
        return self.entries.get(name) if pyro.settings.get("module_local_params") else None

    def copies(self, names: Any) -> dict[str, Saved]:
        found = ((name, own) for name in names if (own := self.live(name)))
        return {name: own._replace(value=own.value.detach().clone()) for name, own in found}

    def check(self, saved: Mapping[str, Saved]) -> None:
        for name, own in saved.items():
            if live := self.live(name):
                check_shape(name, own.value, live.value)

    @torch.no_grad()
    def write(self, saved: Mapping[str, Saved]) -> None:
        """In place where a parameter exists, since modules and optimizers hold the tensor."""
        for name, own in saved.items():
            if live := self.live(name):
                live.value.copy_(own.value)
            else:
                live = own._replace(value=own.value.clone().requires_grad_())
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
        first = site["args"][1] if len(site["args"]) > 1 else None
        # A module would go on with its own weights, while the store's were trained.
        if isinstance(first, nn.Parameter) and constraint_of(site) in (None, constraints.real):
            self._note(site["name"], first)
        elif isinstance(first, Tensor) and (own := self.loaded.get(site["name"])):
            check_shape(site["name"], transform_to(own.constraint)(own.value), first)

    def _pyro_post_param(self, site: Site) -> None:
        self.read.add(site["name"])
        if (leaf := leaf_of(site)) is not None and site["name"] not in self.moves:
            self._note(site["name"], leaf)

    def _note(self, name: str, leaf: Tensor) -> None:
        if name in self.loaded and leaf is not self.loaded[name].value:
            check_shape(name, self.loaded[name].value, leaf)
            self.moves[name] = leaf

    @torch.no_grad()
    def finish(self) -> None:
        store = pyro.get_param_store()
        for name, leaf in self.moves.items():
            leaf.copy_(self.loaded[name].value)
            if name in store and store._params[name] is not leaf:
                del store[name]
                _store(name, Saved(leaf, self.loaded[name].constraint))
