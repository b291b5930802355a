"""The posterior of one site: its distribution, coordinates, moments and quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.errors import OptionError
from pyro_cvi.posterior.layout import Record
from pyro_cvi.tracing.latents import Latent

# The number of draws behind a moment or quantile that has no closed form. The error of a mean is
# then about 1% of the standard deviation.
DRAWS = 8192


def fixed_noise(count: int, size: int, like: Tensor) -> Tensor:
    """Return ``(count, size)`` antithetic standard normals, for an even ``count``.

    The noise is the same at every call, and torch's global generator is left as it was.
    """
    generator = torch.Generator(like.device).manual_seed(0)
    half = like.new_empty(count // 2, size).normal_(generator=generator)
    return torch.cat([half, -half])


def checked_levels(quantiles: Sequence[float]) -> Tensor:
    """Return the levels of some quantiles as a vector on the CPU, or raise if they are invalid."""
    levels = torch.as_tensor(quantiles, dtype=torch.float64, device="cpu").reshape(-1)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise OptionError(f"quantiles must be in [0, 1], but are {quantiles!r}.")
    return levels


def empirical_quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    """Return the ``(n, *shape)`` quantiles of ``(S, *shape)`` draws, without interpolating."""
    return draws.sort(0).values[(levels * (len(draws) - 1)).round().long()]


@dataclass(frozen=True)
class Marginal(ABC):
    """The posterior of one latent, read from the record that holds its factor.

    Methods that end in ``_wide`` leave their result in the engine's working type. The public
    results are cast to ``dtype``.
    """

    latent: Latent
    record: Record
    dtype: torch.dtype

    @property
    def factor(self) -> Any:
        """The block's factor, over the latents' own unconstrained values."""
        return self.record.posterior

    def site_share(self, flat: Tensor) -> Tensor:
        """Return the site's ``(..., *free_shape)`` part of its block's flat values."""
        share = flat[..., self.record.block.free_spans[self.latent.name]]
        return share.reshape(flat.shape[:-1] + self.latent.free_shape)

    @abstractmethod
    def distribution(self) -> Any:
        """Return the marginal as a Pyro distribution, in the site's own shape and support."""

    @abstractmethod
    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """Return the natural parameters η if ``natural``, and else the mean parameters E[T(x)]."""

    @abstractmethod
    def quantiles_wide(self, levels: Tensor) -> Tensor:
        """Return the ``(n, *shape)`` quantiles of each element, at ``(n,)`` levels in [0, 1]."""

    def coordinates(self, natural: bool) -> tuple[Tensor, ...]:
        """Return the natural or the mean parameters, in the site's type."""
        return tuple(tensor.to(self.dtype) for tensor in self.coordinates_wide(natural))

    def quantiles(self, levels: Tensor) -> Tensor:
        """Return the ``(n, *shape)`` quantiles at ``(n,)`` levels, in the site's type."""
        return self.quantiles_wide(levels.to(self.factor.mean)).to(self.dtype)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of each element, both in the site's shape."""
        distribution = self.distribution()
        return distribution.mean, distribution.variance

    def median(self) -> Tensor:
        """Return the median of each element, in the site's shape."""
        return self.quantiles(self.factor.mean.new_full((1,), 0.5))[0]
