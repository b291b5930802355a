"""Let a folder's files enter themselves in a catalogue, with no list to keep up."""

import importlib
import pkgutil
import sys


def import_all(package: str) -> None:
    """Import every module of the named package, in alphabetical order."""
    for module in pkgutil.iter_modules(sys.modules[package].__path__):
        importlib.import_module(f"{package}.{module.name}")
