"""The inverse Gamma family."""

import pyro.distributions as dist
from torch import Tensor

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.tracing.supports import POSITIVE


class MomentInverseGamma(dist.InverseGamma):
    """Pyro's inverse Gamma with a mean and a variance, which are infinite where they diverge."""

    @property
    def mean(self) -> Tensor:
        return self.rate / (self.concentration - 1).clamp(min=0)

    @property
    def variance(self) -> Tensor:
        return self.mean.square() / (self.concentration - 2).clamp(min=0)


@family("inversegamma", POSITIVE, dist.InverseGamma, MomentInverseGamma)
class InverseGamma(Gamma):
    """Independent values x with 1/x ~ Gamma(α, β), so η = (α, β) and T(x) = (-log x, -1/x)."""

    power = -1
