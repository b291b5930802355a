"""Conjugate-computation variational inference for Pyro."""

from pyro_cvi.cvi import CVI
from pyro_cvi.errors import CVIError
from pyro_cvi.guides.auto_natural import AutoNatural

__version__ = "0.2.0"
__all__ = ["CVI", "AutoNatural", "CVIError"]
