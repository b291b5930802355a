"""Exponential families, and the interface that every factor of q has."""

import importlib
import pkgutil

# Each file enters its own family in the catalogue.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
