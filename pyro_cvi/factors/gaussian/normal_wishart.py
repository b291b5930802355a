"""The joint Normal-Wishart: q(Λ) N(u | m, (κ Λ)⁻¹), for each of G vectors.

As with the Normal-Gamma, it is held as a Wishart and the Gaussian at Λ = E[Λ].
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.factors.gaussian.blocks import BlockGaussian


@dataclass(frozen=True)
class NormalWishart:
    gaussian: BlockGaussian  # whose groups are the vectors, in the order of the matrices
    precision: Wishart

    @cached_property
    def kappa(self) -> Tensor:
        return self._multiple(self.gaussian.tril @ self.gaussian.tril.mT)

    @cached_property
    def _inverse_mean(self) -> Tensor:
        return self.precision.tril @ self.precision.tril.mT / self.precision.df[:, None, None]

    def _multiple(self, matrices: Tensor) -> Tensor:
        """c, for matrices c E[Λ]."""
        return (matrices * self._inverse_mean).sum((-2, -1)) / self.precision.order

    def gaussian_for(self, mean: Tensor, kappa: Tensor, precision: Wishart) -> BlockGaussian:
        tril = torch.linalg.cholesky(kappa[:, None, None] * precision.mean_matrix)
        return BlockGaussian(mean, tril, self.gaussian.members)

    def conforming_gaussian(self) -> BlockGaussian:
        """The Gaussian whose precisions are the multiples of E[Λ] nearest to the present ones."""
        return self.gaussian_for(self.gaussian.mean, self.kappa, self.precision)

    def entropy_beyond_mean_field(self) -> Tensor:
        return (self.precision.mean_matrix.logdet() - self.precision.mean_log_det).sum() / 2

    def divergence(self, other: "NormalWishart") -> Tensor:
        conditional = self.gaussian_for(other.gaussian.mean, other.kappa, self.precision)
        return self.gaussian.divergence(conditional) + self.precision.divergence(other.precision)

    def symmetric_divergence(self, other: "NormalWishart") -> Tensor:
        return other.divergence(self) + self.divergence(other)

    def step(self, own: Messages, scaling: Messages, rate: float) -> tuple[Factor, Factor] | None:
        """``scaling`` holds the scatter about the mean of u, without its covariance."""
        members = self.gaussian.members
        kappa = self.kappa.lerp(self._multiple(self.gaussian.curvatures(own)), rate)
        pull = self._inverse_mean @ own.gradient[members].unsqueeze(-1)
        move = rate * pull / kappa[:, None, None]
        df, inverse_scale = self.precision.target(scaling)
        precision = self.precision.moved_towards(df - 1, inverse_scale - pull @ move.mT, rate)
        if precision is None or not (kappa > 0).all():
            return None
        mean = self.gaussian.mean.index_add(0, members.reshape(-1), move.reshape(-1))
        return self.gaussian_for(mean, kappa, precision), precision
