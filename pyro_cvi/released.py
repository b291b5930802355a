"""The module paths and names of earlier releases, which saved files and programs still use.

``torch.save`` names each class by its module's path. Whenever a class that users may have pickled,
or were told to import, moves or is renamed, its old place is entered here.
"""

import importlib
import pkgutil
import sys
from types import ModuleType
from typing import Any

# Old path and present path, below ``pyro_cvi``. A package stands for all its modules too.
_MOVED_PACKAGES = {
    "diagnostics": "posterior.diagnostics",
    "families": "factors.families",
    "gaussian": "factors.gaussian",
    "planning": "compiler.planning",
}
_MOVED_MODULES = {
    "engine": "fitting.loop",
    "families.catalogue": "factors.catalogue",
    "families.factor": "factors.factor",
    "guides.auto_natural": "guides.natural.auto_natural",
    "guides.distributions": "posterior.distributions",
    "guides.family_marginals": "posterior.family_marginals",
    "guides.gaussian_marginals": "posterior.gaussian_marginals",
    "guides.layout": "posterior.layout",
    "guides.marginals": "posterior.marginals",
    "guides.state": "guides.natural.adapter",
    "guides.summary": "posterior.summary",
    "report": "posterior.report",
}
_RENAMED = {"Knowledge": "ModelInfo"}


def _alias(old_path: str, new_path: str) -> ModuleType:
    """A module at the old path, which looks each name up in the present one."""

    def look_up(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        module = importlib.import_module(f"pyro_cvi.{new_path}")
        return getattr(module, _RENAMED.get(name, name))

    alias = ModuleType(f"pyro_cvi.{old_path}")
    vars(alias).update(__getattr__=look_up, __path__=[])
    return alias


def keep_released_paths() -> None:
    """Make every old path importable."""
    paths = dict(_MOVED_PACKAGES)
    for old, new in _MOVED_PACKAGES.items():
        package = importlib.import_module(f"pyro_cvi.{new}")
        for module in pkgutil.iter_modules(package.__path__):
            paths[f"{old}.{module.name}"] = f"{new}.{module.name}"
    for old, new in (paths | _MOVED_MODULES).items():
        alias = sys.modules[f"pyro_cvi.{old}"] = _alias(old, new)
        parent, _, name = alias.__name__.rpartition(".")
        setattr(sys.modules[parent], name, alias)
