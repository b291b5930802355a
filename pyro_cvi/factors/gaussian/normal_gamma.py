"""The joint Normal-Gamma: q(τ) q(u | τ), where each coordinate's precision is a multiple of a τ.

It is held as a Gamma and the Gaussian at τ = E[τ]. Every term that touches u is τ times a
square, whose expectation is the same as if those two were independent. So only the entropy and
the step differ from mean field.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.factors.gaussian.base import Gaussian


@dataclass(frozen=True)
class NormalGamma:
    """A Gaussian over D coordinates, together with the U Gamma variables that scale them."""

    gaussian: Gaussian  # q(u | τ) at τ = E[τ]
    precision: Gamma  # of τ, or of a variance 1/τ
    owner: Tensor  # (D,), which τ scales each coordinate

    @property
    def _mean_precision(self) -> Tensor:
        """E[τ] = α / β, of shape ``(U,)``."""
        return self.precision.alpha / self.precision.beta

    def _by_owner(self, values: Tensor) -> Tensor:
        """Sum ``(D,)`` values over the coordinates that each τ scales, which gives ``(U,)``."""
        return torch.zeros_like(self.precision.alpha).index_add_(0, self.owner, values)

    def _gaussian_at(self, precision: Tensor) -> Gaussian:
        """Return q(u | τ) at the ``(U,)`` values of τ."""
        return self.gaussian.rescaled((precision / self._mean_precision).sqrt()[self.owner])

    def conforming_gaussian(self) -> Gaussian:
        """Return the nearest Gaussian that this family can hold, which is the present one."""
        return self.gaussian

    def entropy_beyond_mean_field(self) -> Tensor:
        """Return the joint entropy less the entropies of the two factors that hold it.

        That is (log E[τ] - E[log τ]) / 2 for each coordinate.
        """
        alpha = self.precision.alpha
        return (alpha.log() - alpha.digamma())[self.owner].sum() / 2

    def divergence(self, other: "NormalGamma") -> Tensor:
        """Return KL(self ‖ other), as the divergence of q(τ) plus the expected one of q(u | τ)."""
        conditional = self.gaussian.divergence(other._gaussian_at(self._mean_precision))
        return conditional + self.precision.divergence(other.precision)

    def symmetric_divergence(self, other: "NormalGamma") -> Tensor:
        """Return KL(self ‖ other) + KL(other ‖ self)."""
        return other.divergence(self) + self.divergence(other)

    def step(self, own: Messages, scaling: Messages, rate: float) -> tuple[Factor, Factor] | None:
        """Return the Gaussian and the Gamma after a joint step, or None if either is invalid.

        ``own`` holds the messages to u. ``scaling`` holds those to τ, whose squares are taken at
        the mean of u, without its variance.
        """
        gaussian = self.gaussian.step(own, rate)
        if not isinstance(gaussian, Gaussian):
            return None
        # Completing the square takes half a power of τ for each coordinate, and the move's gain.
        move = gaussian.mean - self.gaussian.mean
        gain = self._by_owner(own.gradient * move) / self._mean_precision
        taken = torch.stack([self._by_owner(torch.ones_like(gaussian.mean)), gain], -1) / 2
        precision = self.precision.moved_towards(self.precision.target(scaling) - taken, rate)
        if not isinstance(precision, Gamma):
            return None
        moved = NormalGamma(gaussian, self.precision, self.owner)
        return moved._gaussian_at(precision.alpha / precision.beta), precision

    def spread(self, value: Tensor) -> Tensor:
        """Return √(E[τ] / τ), by which each coordinate's deviation from the mean is multiplied.

        ``value`` holds ``(..., U)`` values of the precision or variance. The result is
        ``(..., D)``.
        """
        return (self._mean_precision / value**self.precision.power).sqrt()[..., self.owner]
