"""The inverse Gamma family."""

from pyro_cvi.families.gamma import Gamma


class InverseGamma(Gamma):
    """1/x ~ Gamma(α, β), with η = (α, β) and T(x) = (-log x, -1/x)."""

    power = -1
