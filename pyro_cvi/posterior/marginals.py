"""The posterior of one site: its distribution, coordinates, moments and quantiles."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.posterior.layout import Record
from pyro_cvi.tracing.latents import Latent

# For quantities that have no closed form.
DRAWS = 8192


def fixed_noise(count: int, size: int, like: Tensor) -> Tensor:
    """The same antithetic noise at every call, without touching the global generator."""
    half = like.new_empty(count // 2, size).normal_(
        generator=torch.Generator(like.device).manual_seed(0)
    )
    return torch.cat([half, -half])


def empirical_quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    return draws.sort(0).values[(levels * (len(draws) - 1)).round().long()]


@dataclass(frozen=True)
class Marginal(ABC):
    """Methods that end in ``_wide`` answer in the engine's type, and the others in the site's."""

    latent: Latent
    record: Record
    dtype: torch.dtype

    @property
    def factor(self) -> Any:
        return self.record.posterior

    def own(self, flat: Tensor) -> Tensor:
        """The site's share of ``(..., free size)`` values of its block."""
        share = flat[..., self.record.block.free_spans[self.latent.name]]
        return share.reshape(flat.shape[:-1] + self.latent.free_shape)

    @abstractmethod
    def distribution(self) -> Any: ...

    @abstractmethod
    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]: ...

    @abstractmethod
    def quantiles_wide(self, levels: Tensor) -> Tensor: ...

    def coordinates(self, natural: bool) -> tuple[Tensor, ...]:
        return tuple(tensor.to(self.dtype) for tensor in self.coordinates_wide(natural))

    def quantiles(self, levels: Tensor) -> Tensor:
        """``(n, *shape)``, of each element of the value."""
        return self.quantiles_wide(levels.to(self.factor.mean)).to(self.dtype)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of the value."""
        distribution = self.distribution()
        return distribution.mean, distribution.variance

    def median(self) -> Tensor:
        return self.quantiles(self.factor.mean.new_full((1,), 0.5))[0]
