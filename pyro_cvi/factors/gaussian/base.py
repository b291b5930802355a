"""What all Gaussian structures share."""

import copy
import math
from abc import abstractmethod

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from pyro_cvi.factors.designs.base import CurvedDesign, Design
from pyro_cvi.factors.factor import Factor, SampledMessage
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import POSITIVE
from pyro_cvi.utils.ranks.base import Ranks

# Sampled curvature is noisy, so in one step no variance may grow by more than this factor.
MAX_SAMPLED_WIDENING = 4.0


class Gaussian(Factor):
    """N(m, Σ) over D coordinates, with the precision P = Σ⁻¹. Each subclass stores P its own way.

    A draw is u = m + S ε, for standard normal noise ε and some root S with S Sᵀ = Σ.
    """

    key = "gaussian"
    label = "Normal"
    spellings = {"Normal": None, "MultivariateNormal": None, "LogNormal": POSITIVE}
    is_gaussian = has_normal_predictors = has_scale_matrix = has_jacobian = True

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.independent(mean, variance, pattern)

    @property
    @abstractmethod
    def log_det_precision(self) -> Tensor:
        """log |P|, as a scalar."""

    @abstractmethod
    def quadratic(self, delta: Tensor) -> Tensor:
        """Return δᵀ P δ, from ``(..., D)`` to ``(...,)``."""

    @abstractmethod
    def relative_trace(self, other: "Gaussian") -> Tensor:
        """Return tr(P Σ′), where Σ′ is the covariance of another Gaussian of this class."""

    @property
    @abstractmethod
    def marginal_variance(self) -> Tensor:
        """The ``(D,)`` diagonal of Σ."""

    @abstractmethod
    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Return Σ[row, column], for indices that broadcast together."""

    @abstractmethod
    def rescaled(self, factor: Tensor) -> "Gaussian":
        """Return the Gaussian with its deviations from the mean divided by the ``(D,)`` factor."""

    @classmethod
    @abstractmethod
    def independent(
        cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None
    ) -> "Gaussian":
        """Return a Gaussian with independent coordinates that have these ``(D,)`` moments."""

    def at(self, mean: Tensor) -> "Gaussian":
        """Return a copy with another mean. It keeps the caches, which concern only Σ."""
        other = copy.copy(self)
        other.mean = mean
        return other

    def concentrated(self, times: float) -> "Gaussian":
        return self.rescaled(torch.full_like(self.mean, times))

    def shifted(self, change: Tensor) -> "Gaussian":
        return self.at(self.mean + change)

    def no_wider_than(self, sd: float) -> "Gaussian":
        """Return the Gaussian with every standard deviation above ``sd`` shrunk to ``sd``."""
        return self.rescaled((self.marginal_variance.sqrt() / sd).clamp(min=1))

    def shape_gradient(self, noise: Tensor, gradients: Tensor, ranks: Ranks) -> Tensor | None:
        """Return None, since a Gaussian has no parameters beyond its location and its scale."""
        return None

    def root_of_covariance(self) -> Tensor:
        """Return some ``(D, D)`` matrix S with S Sᵀ = Σ."""
        return self.covariance_root(torch.arange(self.size, device=self.mean.device))

    def covariance(self, index: Tensor) -> Tensor:
        """Return the covariance of each row of indices, from ``(..., E)`` to ``(..., E, E)``."""
        return self.entries(index.unsqueeze(-1), index.unsqueeze(-2))

    def covariance_root(self, index: Tensor) -> Tensor:
        """Return the lower Cholesky factors of ``covariance(index)``."""
        return torch.linalg.cholesky(self.covariance(index))

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        """Return the ``(R,)`` variances of ``matrix @ u[columns]``, for an ``(R, W)`` matrix."""
        if columns is None:
            columns = torch.arange(len(self.mean), device=matrix.device)
        return (matrix @ self.entries(columns[:, None], columns) * matrix).sum(-1)

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Return the rows of a root of Σ, as ``Covariance.root_in`` describes.

        Only a structure with a finite ``condition_estimate`` is asked for them.
        """
        raise NotImplementedError

    def variance(self, design: Design) -> Tensor:
        assert isinstance(design, CurvedDesign)
        return design.variance(self)

    def log_mean_exp(self, design: Design) -> Tensor:
        return design.apply(self.mean) + self.variance(design) / 2

    def entropy(self) -> Tensor:
        return (len(self.mean) * math.log(2 * math.pi * math.e) - self.log_det_precision) / 2

    def log_prob(self, value: Tensor, kept: Tensor | None = None) -> Tensor:
        """Return the log-density, from ``(..., D)`` to ``(...,)``.

        With the ``(D,)`` mask ``kept``, it is the marginal density of those coordinates.
        """
        if kept is not None:
            return self._marginal_log_prob(value, kept)
        return (len(self.mean) - self.quadratic(value - self.mean)) / 2 - self.entropy()

    def _marginal_log_prob(self, value: Tensor, kept: Tensor) -> Tensor:
        """Return the log-density of the ``kept`` coordinates, from their dense covariance."""
        index = kept.nonzero().squeeze(-1)
        root = self.covariance_root(index)
        marginal = MultivariateNormal(self.mean[index], scale_tril=root, validate_args=False)
        return marginal.log_prob(value[..., index])

    def divergence(self, other: Factor) -> Tensor:
        """Return KL(self ‖ other) = (tr(P′ Σ) - D + log |P| - log |P′| + δᵀ P′ δ) / 2.

        Here P′ is the precision of ``other``, and δ is the difference of the means.
        """
        assert isinstance(other, Gaussian)
        excess_trace = other.relative_trace(self) - len(self.mean)
        log_ratio = self.log_det_precision - other.log_det_precision
        return (excess_trace + log_ratio + other.quadratic(self.mean - other.mean)) / 2


class SolvedGaussian(Gaussian):
    """A Gaussian that stores only some entries of Σ, and finds all else by solving with P."""

    @abstractmethod
    def solve(self, vectors: Tensor) -> Tensor:
        """Return Σ v, from ``(..., D)`` to ``(..., D)``."""

    @abstractmethod
    def has_entries(self, row: Tensor, column: Tensor) -> bool:
        """Return whether all the entries at these broadcast indices are stored."""

    def covariance(self, index: Tensor) -> Tensor:
        """Return the ``(..., E, E)`` covariances, by solving with P if some are not stored."""
        if self.has_entries(index.unsqueeze(-1), index.unsqueeze(-2)):
            return super().covariance(index)
        unit_vectors = self.mean.new_zeros(*index.shape, self.size).scatter_(
            -1, index.unsqueeze(-1), 1.0
        )
        columns = index.unsqueeze(-2).expand(*index.shape, -1)
        return self.solve(unit_vectors).gather(-1, columns)

    def over_all_columns(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        """Return the ``(R, W)`` matrix at its ``columns`` among ``(R, D)`` zeros."""
        if columns is None:
            return matrix
        return matrix.new_zeros(len(matrix), self.size).index_copy_(-1, columns, matrix)

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        rows = self.over_all_columns(matrix, columns)
        return (self.solve(rows) * rows).sum(-1)


class WhitenedGaussian(Gaussian):
    """A Gaussian that can take the messages of sampled terms, which are derivatives in ε."""

    @abstractmethod
    def whiten(self, gradients: Tensor) -> Tensor:
        """Return ∂f/∂ε given ∂f/∂u, with one row of D values for each draw."""

    @abstractmethod
    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        """Return the message with derivatives in u, given one with derivatives in ε."""


class ProbedGaussian(Gaussian):
    """A Gaussian that shapes its own noise, and makes its own message of the sampled terms."""

    @abstractmethod
    def with_probes(self, noise: Tensor) -> Tensor:
        """Return ``(S, D)`` standard normal noise that is made of this, and suits the factor."""

    @abstractmethod
    def sampled_message(self, noise: Tensor, gradients: Tensor) -> SampledMessage:
        """Return the message of terms with these ``(S, D)`` gradients at this noise's draws."""
