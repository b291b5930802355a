"""CVI for GPyTorch's variational GPs."""

from pyro_cvi.gp.cvi import CVI
from pyro_cvi.gp.full import FullGP

__all__ = ["CVI", "FullGP"]
