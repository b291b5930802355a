"""Distributions for marginals that Pyro has no class for."""

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.utils import lazy_property

from pyro_cvi.factors.gaussian.base import Gaussian


class LazyMultivariateNormal(dist.MultivariateNormal):
    """The marginal of some coordinates of a Gaussian factor, with a lazily computed covariance.

    ``index`` has the shape ``(*batch, E)``, and holds the factor's coordinates for each event.
    """

    def __init__(self, factor: Gaussian, index: Tensor, dtype: torch.dtype) -> None:
        self._factor = factor
        self._index = index
        self.loc = factor.mean[index].to(dtype)
        Distribution.__init__(self, index.shape[:-1], index.shape[-1:], validate_args=False)

    @lazy_property
    def _unbroadcasted_scale_tril(self) -> Tensor:
        return self._factor.covariance_root(self._index).to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        return self._factor.marginal_variance[self._index].to(self.loc.dtype)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw ``(*sample_shape, *batch, E)`` values. A single event needs no covariance matrix."""
        if self.batch_shape:
            # The density treats the events as independent, but the factor may correlate them.
            return super().rsample(sample_shape)
        noise = self._factor.mean.new_empty(*sample_shape, len(self._factor.mean)).normal_()
        return self._factor.draw(noise)[..., self._index].to(self.loc.dtype)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        """Return an ordinary ``MultivariateNormal`` with the given batch shape."""
        return dist.MultivariateNormal(self.loc, scale_tril=self.scale_tril).expand(batch_shape)


class TransformedNormal(dist.TransformedDistribution):
    """A transformed Gaussian, with the mean and variance that Pyro's class leaves undefined.

    ``moments`` is called on request, and returns the mean and variance of the transformed value.
    """

    def __init__(
        self,
        base: Distribution,
        transforms: list[Transform],
        moments: Callable[[], tuple[Tensor, Tensor]],
    ) -> None:
        super().__init__(base, transforms)
        self._moments = moments

    @property
    def mean(self) -> Tensor:
        return self._moments()[0].expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self._moments()[1].expand(self.shape())

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        expanded = super().expand(batch_shape, _instance=self.__new__(type(self)))
        expanded._moments = self._moments
        return expanded


def bartlett_draw(scale_tril: Tensor, chi2: Tensor, normals: Tensor) -> Tensor:
    """Return ``(..., D, D)`` Wishart draws by Bartlett's decomposition, (L A) (L A)ᵀ.

    L is ``scale_tril``. The diagonal of A is the square root of the ``(..., D)`` values ``chi2``,
    and its entries below the diagonal are those of the ``(..., D, D)`` standard ``normals``.
    """
    root = scale_tril @ (chi2.sqrt().diag_embed() + normals.tril(-1))
    return root @ root.mT


class BartlettWishart(dist.Wishart):
    """A Wishart that draws without torch's check for singular matrices.

    That check takes every valid draw for a singular one, and warns of each.
    """

    def rsample(self, sample_shape: Any = (), max_try_correction: Any = None) -> Tensor:
        normals = self.scale_tril.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        return bartlett_draw(self.scale_tril, self._dist_chi2.rsample(sample_shape), normals)
