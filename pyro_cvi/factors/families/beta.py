"""The Beta family."""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import UNIT
from pyro_cvi.utils.numerics import row_chunks

# Quantiles are interpolated linearly between nodes, so they need a finer grid than integrals do.
_QUANTILE_NODES = 1025


@family("beta", UNIT, dist.Beta)
class Beta(Dirichlet, ScalarFamily):
    """Independent values x = sigmoid(u) ~ Beta(a, b), each held as a Dirichlet on (x, 1 - x).

    The parameters are η = (a, b), of shape ``(U, 2)``, and T(x) = (log x, log(1 - x)).
    """

    unit_rank = 0
    coordinates_per_element = 2

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        return logsigmoid(torch.stack([free, -free], -1)).reshape(-1)

    @classmethod
    def to_units(cls, value: Tensor) -> Tensor:
        """Return each probability beside its complement, ``(U, 2)``."""
        return torch.stack([value, 1 - value], -1).reshape(-1, 2)

    @classmethod
    def from_units(cls, units: Tensor) -> Tensor:
        return units[:, 0]

    def natural_parameters(self) -> tuple[Tensor, ...]:
        return self.eta.unbind(-1)

    def mean_parameters(self) -> tuple[Tensor, ...]:
        return self.mean.reshape(-1, 2).unbind(-1)

    def centre_and_spread(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return (eta[:, 0] / eta[:, 1]).log(), eta.polygamma(1).sum(-1).sqrt()

    def statistics(self, free: Tensor) -> tuple[Tensor, Tensor]:
        logs = logsigmoid(torch.stack([free, -free], -1))
        return logs, logs

    def quantile(self, noise: Tensor) -> Tensor:
        """Return the ``(n, U)`` quantiles of u at the levels Φ(noise), for ``(n, 1)`` noise.

        Torch has no incomplete beta function, so they are interpolated on the quadrature grid.
        """
        quantiles = []
        for units in row_chunks(len(self.eta), _QUANTILE_NODES):
            free, mass = (tensor.mT for tensor in self.grid(units, _QUANTILE_NODES))
            cdf = (mass.cumsum(-1) - mass / 2).contiguous()
            levels = torch.special.ndtr(noise).mT.expand(len(cdf), -1).contiguous()
            above = torch.searchsorted(cdf, levels).clamp(1, _QUANTILE_NODES - 1)
            low, high = cdf.gather(-1, above - 1), cdf.gather(-1, above)
            fraction = ((levels - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
            quantiles.append(free.gather(-1, above - 1).lerp(free.gather(-1, above), fraction).mT)
        return torch.cat(quantiles, -1)
