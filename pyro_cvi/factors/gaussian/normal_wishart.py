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
    """A Gaussian over G vectors of length E, together with the Wishart of their precisions."""

    gaussian: BlockGaussian  # whose groups are the vectors, in the order of the matrices
    precision: Wishart

    @cached_property
    def kappa(self) -> Tensor:
        """The ``(G,)`` multiples κ of E[Λ] that the Gaussian's precisions are."""
        return self._multiple(self.gaussian.tril @ self.gaussian.tril.mT)

    @cached_property
    def _inverse_mean(self) -> Tensor:
        """E[Λ]⁻¹, of shape ``(G, E, E)``."""
        return self.precision.tril @ self.precision.tril.mT / self.precision.df[:, None, None]

    def _multiple(self, matrices: Tensor) -> Tensor:
        """Return the ``(G,)`` mean eigenvalues of M E[Λ]⁻¹, which are c if M = c E[Λ]."""
        return (matrices * self._inverse_mean).sum((-2, -1)) / self.precision.order

    def gaussian_for(self, mean: Tensor, kappa: Tensor, precision: Wishart) -> BlockGaussian:
        """Return the Gaussian with this flat mean and the precisions κ E[Λ] under ``precision``."""
        tril = torch.linalg.cholesky(kappa[:, None, None] * precision.mean_matrix)
        return BlockGaussian(mean, tril, self.gaussian.members)

    def conforming_gaussian(self) -> BlockGaussian:
        """Return the Gaussian whose precisions are the multiples of E[Λ] nearest to its own."""
        return self.gaussian_for(self.gaussian.mean, self.kappa, self.precision)

    def entropy_beyond_mean_field(self) -> Tensor:
        """Return the joint entropy less the entropies of the two factors that hold it.

        That is (log |E[Λ]| - E[log |Λ|]) / 2 for each vector.
        """
        return (self.precision.mean_matrix.logdet() - self.precision.mean_log_det).sum() / 2

    def divergence(self, other: "NormalWishart") -> Tensor:
        """Return KL(self ‖ other), as the divergence of q(Λ) plus the expected one of q(u | Λ)."""
        conditional = self.gaussian_for(other.gaussian.mean, other.kappa, self.precision)
        return self.gaussian.divergence(conditional) + self.precision.divergence(other.precision)

    def symmetric_divergence(self, other: "NormalWishart") -> Tensor:
        """Return KL(self ‖ other) + KL(other ‖ self)."""
        return other.divergence(self) + self.divergence(other)

    def step(self, own: Messages, scaling: Messages, rate: float) -> tuple[Factor, Factor] | None:
        """Return the Gaussian and the Wishart after a joint step, or None if either is invalid.

        ``own`` holds the messages to u. ``scaling`` holds those to Λ, whose scatter is taken about
        the mean of u, without its covariance.
        """
        members = self.gaussian.members
        kappa = self.kappa.lerp(self._multiple(self.gaussian.curvatures(own)), rate)
        scaled_gradient = self._inverse_mean @ own.gradient[members].unsqueeze(-1)
        move = rate * scaled_gradient / kappa[:, None, None]
        df, inverse_scale = self.precision.target(scaling)
        # Completing the square takes one degree of freedom, and the move's share of the scatter.
        precision = self.precision.moved_towards(
            df - 1, inverse_scale - scaled_gradient @ move.mT, rate
        )
        if precision is None or not (kappa > 0).all():
            return None
        mean = self.gaussian.mean.index_add(0, members.reshape(-1), move.reshape(-1))
        return self.gaussian_for(mean, kappa, precision), precision
