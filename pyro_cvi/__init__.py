"""Conjugate-computation variational inference for Pyro."""

import importlib
from types import ModuleType

from pyro_cvi.cvi import CVI
from pyro_cvi.elbo import ELBO
from pyro_cvi.errors import CVIError
from pyro_cvi.guides.natural.auto_natural import AutoNatural
from pyro_cvi.released import keep_released_paths
from pyro_cvi.replacing import replacing_svi

__version__ = "0.3.0"
__all__ = ["CVI", "ELBO", "AutoNatural", "CVIError", "replacing_svi"]

keep_released_paths()


def __getattr__(name: str) -> ModuleType:
    """``pyro_cvi.gp`` loads GPyTorch, so it is imported on first use."""
    if name != "gp":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("pyro_cvi.gp")
