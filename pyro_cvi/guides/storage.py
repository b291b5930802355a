"""Keep the factors of q as unconstrained parameters of the guide and of Pyro's param store.

A parameter's name says what it is, as in ``gaussian-dense{"b":[],"w":[3]}:loc``: the factor, its
sites in order with their unconstrained shapes, and the field. So a saved store or state dict
opens without the data that the plan was made from.
"""

import json
import re
import weakref
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pyro
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from pyro_cvi.families.factor import Factor
from pyro_cvi.numerics import Shape, Workspace
from pyro_cvi.planning.plan import FACTORS, Block
from pyro_cvi.tracing.latents import Latent

_NAME = re.compile(r"([a-z-]+)(\{.*\}):(\w+)", re.DOTALL)

# The model for whose guide each published parameter was made. A loaded one has no entry.
_publishers = WeakIdKeyDictionary()


@dataclass(frozen=True)
class Layout:
    tag: str
    sites: tuple[tuple[str, Shape], ...]

    @staticmethod
    def of(block: Block) -> "Layout":
        return Layout(
            block.tag, tuple((latent.name, latent.free_shape) for latent in block.latents)
        )

    def parameter_name(self, field: str) -> str:
        # Torch forbids dots in the name of a parameter.
        sites = json.dumps(dict(self.sites), separators=(",", ":")).replace(".", "\\u002e")
        return f"{self.tag}{sites}:{field}"

    def fits(self, latents: Mapping[str, Latent]) -> bool:
        return all(name in latents and latents[name].free_shape == s for name, s in self.sites)

    def block(self, latents: Mapping[str, Latent]) -> Block:
        return Block(tuple(latents[name] for name, _ in self.sites), *self.tag.split("-"))


@lru_cache(maxsize=4096)
def _parse(name: str) -> tuple[Layout, str] | None:
    match = _NAME.fullmatch(name)
    if match is None or match[1] not in FACTORS:
        return None
    sites = tuple((site, tuple(shape)) for site, shape in json.loads(match[2]).items())
    return Layout(match[1], sites), match[3]


def by_layout(
    named: Iterable[tuple[str, Any]], prefix: str = ""
) -> dict[Layout, dict[str, Tensor]]:
    """The fields of each factor among named tensors."""
    found: dict[Layout, dict[str, Tensor]] = {}
    for name, tensor in named:
        if name.startswith(prefix) and (parsed := _parse(name[len(prefix) :])):
            found.setdefault(parsed[0], {})[parsed[1]] = tensor
    return found


def read_factor(layout: Layout, fields: Mapping[str, Tensor]) -> Factor:
    space = Workspace(next(iter(fields.values())).device)
    widened = {field: tensor.to(space.dtype, copy=True) for field, tensor in fields.items()}
    return FACTORS[layout.tag].from_fields(widened)


def _reference(model: Callable[..., Any]) -> Callable[[], Any]:
    try:
        return weakref.WeakMethod(model) if hasattr(model, "__self__") else weakref.ref(model)
    except TypeError:
        return lambda: None


def _store_is_used() -> bool:
    return not pyro.settings.get("module_local_params")


class Storage:
    """A view of one guide's parameters. The guide owns them; the param store only lists them."""

    def __init__(self, parameters: dict[str, Any], name: str, model: Any) -> None:
        self.parameters, self.prefix, self.model = parameters, name + ".", model

    def fields(self) -> dict[Layout, dict[str, Tensor]]:
        return by_layout(self.parameters.items())

    def discard(self, unwanted: Callable[[Layout], bool]) -> None:
        store = pyro.get_param_store()
        for layout, fields in self.fields().items():
            for field in fields if unwanted(layout) else ():
                name = layout.parameter_name(field)
                if store._params.get(self.prefix + name) is self.parameters.pop(name):
                    del store[self.prefix + name]

    def write(self, factors: Mapping[Layout, Mapping[str, Tensor]]) -> None:
        """Replace whatever was held for these sites; in place, where an optimizer may hold it."""
        names = {name for layout in factors for name, _ in layout.sites}
        self.discard(lambda old: old not in factors and any(n in names for n, _ in old.sites))
        with torch.inference_mode(False), torch.no_grad():
            for layout, fields in factors.items():
                for field, value in fields.items():
                    name = layout.parameter_name(field)
                    held = self.parameters.get(name)
                    if held is not None and _same_kind(held, value):
                        held.copy_(value)
                    else:
                        copy = value.detach().clone(memory_format=torch.contiguous_format)
                        self.parameters[name] = nn.Parameter(copy)

    def publish(self) -> None:
        """List the parameters in the param store, in place of any others for the same sites."""
        if not _store_is_used():
            return
        store, own = pyro.get_param_store(), self.fields()
        missing = {
            self.prefix + name: parameter
            for name, parameter in self.parameters.items()
            if store._params.get(self.prefix + name) is not parameter
        }
        if not missing:
            return
        sites = {site for layout in own for site in layout.sites}
        for layout, fields in by_layout(list(store._params.items()), self.prefix).items():
            if layout not in own and not sites.isdisjoint(layout.sites):
                missing.update(
                    {self.prefix + layout.parameter_name(field): None for field in fields}
                )
        for name, parameter in missing.items():
            if name in store:
                del store[name]
            if parameter is not None:
                store[name] = parameter
                _publishers[parameter] = _reference(self.model)

    def adopt(self, latents: Mapping[str, Latent]) -> None:
        """Take over what was loaded into the param store, or left there for the same model."""
        if not _store_is_used():
            return
        is_new = not self.parameters

        def offered(tensor: Tensor) -> bool:
            publisher = _publishers.get(tensor)
            return publisher is None or (is_new and publisher() == self.model)

        entries = by_layout(pyro.get_param_store()._params.items(), self.prefix)
        found = [
            (layout, fields)
            for layout, fields in entries.items()
            if layout.fits(latents) and any(map(offered, fields.values()))
        ]
        # Loaded entries go last, to take the place of any that a guide left for the same sites.
        found.sort(key=lambda entry: any(tensor not in _publishers for tensor in entry[1].values()))
        for layout, fields in found:
            self.write({layout: fields})
        if found:
            self.publish()


def _same_kind(first: Tensor, second: Tensor) -> bool:
    return (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)
