"""Keep the factors of q as parameters of the guide, and list them in Pyro's param store."""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from pyro_cvi.posterior.layout import Layout, by_layout
from pyro_cvi.tracing.latents import Latent

# The model for whose guide each published parameter was made. A loaded one has no entry.
_publishers = WeakIdKeyDictionary()


def _weak_reference(model: Callable[..., Any]) -> Callable[[], Any]:
    """Return a weak reference to the model, or a dead one if the model allows none."""
    try:
        return weakref.WeakMethod(model) if hasattr(model, "__self__") else weakref.ref(model)
    except TypeError:
        return lambda: None


def _store_is_used() -> bool:
    """Return whether Pyro keeps the parameters of modules in its global param store."""
    return not pyro.settings.get("module_local_params")


class Storage:
    """A view of one guide's parameters. The guide owns them; the param store only lists them."""

    def __init__(self, parameters: dict[str, Any], name: str, model: Any) -> None:
        self.parameters = parameters
        self.prefix = name + "."  # of their names in the param store
        self.model = model

    def fields(self) -> dict[Layout, dict[str, Tensor]]:
        """Return the guide's live parameters, grouped into the fields of each record."""
        return by_layout(self.parameters.items())

    def discard(self, unwanted: Callable[[Layout], bool]) -> None:
        """Remove the ``unwanted`` records from the guide, and their listings from the store."""
        store = pyro.get_param_store()
        for layout, fields in self.fields().items():
            if not unwanted(layout):
                continue
            for field in fields:
                name = layout.parameter_name(field)
                parameter = self.parameters.pop(name)
                if store._params.get(self.prefix + name) is parameter:
                    del store[self.prefix + name]

    def write(self, factors: Mapping[Layout, Mapping[str, Tensor]]) -> None:
        """Store the factors' fields in place of whatever was held for their sites.

        A parameter of the same shape, type and device is written in place, since an optimizer may
        hold it.
        """
        names = {name for layout in factors for name, _ in layout.sites}
        held_fields = self.fields()

        def is_replaced(old: Layout) -> bool:
            if old in factors:
                return held_fields[old].keys() != factors[old].keys()
            return any(name in names for name, _ in old.sites)

        self.discard(is_replaced)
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
        store = pyro.get_param_store()
        held = self.fields()
        # The store's entries that must change. None marks one that is only to be removed.
        changes = {
            self.prefix + name: parameter
            for name, parameter in self.parameters.items()
            if store._params.get(self.prefix + name) is not parameter
        }
        if not changes:
            return
        sites = {site for layout in held for site in layout.sites}
        for layout, fields in by_layout(list(store._params.items()), self.prefix).items():
            if not sites.isdisjoint(layout.sites):
                for stale_field in fields.keys() - held.get(layout, ()):
                    changes[self.prefix + layout.parameter_name(stale_field)] = None
        for name, parameter in changes.items():
            if name in store:
                del store[name]
            if parameter is not None:
                store[name] = parameter
                _publishers[parameter] = _weak_reference(self.model)

    def adopt(self, latents: Mapping[str, Latent]) -> None:
        """Take over what was loaded into the param store, or left there for the same model."""
        if not _store_is_used():
            return
        is_new = not self.parameters

        def is_offered(tensor: Tensor) -> bool:
            """Return whether a tensor was loaded, or was left for a new guide of its model."""
            publisher = _publishers.get(tensor)
            return publisher is None or (is_new and publisher() == self.model)

        entries = by_layout(pyro.get_param_store()._params.items(), self.prefix)
        found = [
            (layout, fields)
            for layout, fields in entries.items()
            if layout.fits(latents) and any(map(is_offered, fields.values()))
        ]
        # Loaded entries go last, to take the place of any that a guide left for the same sites.
        found.sort(key=lambda entry: any(tensor not in _publishers for tensor in entry[1].values()))
        for layout, fields in found:
            loaded = {name: tensor for name, tensor in fields.items() if tensor not in _publishers}
            self.write({layout: loaded if "loc" in loaded else fields})
        if found:
            self.publish()


def _same_kind(first: Tensor, second: Tensor) -> bool:
    return (first.shape, first.dtype, first.device) == (second.shape, second.dtype, second.device)
