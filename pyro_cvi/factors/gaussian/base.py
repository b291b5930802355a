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
    """N(m, P⁻¹), drawn as u = m + S ε for some root S of the covariance."""

    key, label = "gaussian", "Normal"
    spellings = {"Normal": None, "MultivariateNormal": None, "LogNormal": POSITIVE}
    is_gaussian = has_normal_predictors = has_scale_matrix = has_jacobian = True

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.independent(mean, variance, pattern)

    @property
    @abstractmethod
    def log_det_precision(self) -> Tensor: ...

    @abstractmethod
    def quadratic(self, delta: Tensor) -> Tensor:
        """δᵀ P δ, from ``(..., D)`` to ``(...,)``."""

    @abstractmethod
    def relative_trace(self, other: "Gaussian") -> Tensor:
        """tr(P Σ) for the covariance Σ of another Gaussian of this class."""

    @property
    @abstractmethod
    def marginal_variance(self) -> Tensor:
        """``(D,)``."""

    @abstractmethod
    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Of the covariance, at indices that broadcast together."""

    @abstractmethod
    def rescaled(self, factor: Tensor) -> "Gaussian":
        """With each coordinate's deviation from the mean divided by its ``factor``."""

    @classmethod
    @abstractmethod
    def independent(
        cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None
    ) -> "Gaussian":
        """With independent coordinates."""

    def at(self, mean: Tensor) -> "Gaussian":
        """With another mean. All that is cached concerns the covariance alone."""
        other = copy.copy(self)
        other.mean = mean
        return other

    def concentrated(self, times: float) -> "Gaussian":
        return self.rescaled(torch.full_like(self.mean, times))

    def shifted(self, change: Tensor) -> "Gaussian":
        return self.at(self.mean + change)

    def no_wider_than(self, sd: float) -> "Gaussian":
        """With each coordinate whose standard deviation is above ``sd`` shrunk to that."""
        return self.rescaled((self.marginal_variance.sqrt() / sd).clamp(min=1))

    def shape_gradient(self, noise: Tensor, gradients: Tensor, ranks: Ranks) -> Tensor | None:
        """None, since a Gaussian has no parameters beyond its location and its scale."""
        return None

    def root_of_covariance(self) -> Tensor:
        """Some ``(D, D)`` matrix S with S Sᵀ = Σ."""
        return self.covariance_root(torch.arange(self.size, device=self.mean.device))

    def covariance(self, index: Tensor) -> Tensor:
        """The covariance of each row of coordinates, from ``(..., E)`` to ``(..., E, E)``."""
        return self.entries(index.unsqueeze(-1), index.unsqueeze(-2))

    def covariance_root(self, index: Tensor) -> Tensor:
        return torch.linalg.cholesky(self.covariance(index))

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        """Var[matrix @ u[columns]]."""
        columns = torch.arange(len(self.mean), device=matrix.device) if columns is None else columns
        return (matrix @ self.entries(columns[:, None], columns) * matrix).sum(-1)

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        raise NotImplementedError

    def variance(self, design: Design) -> Tensor:
        assert isinstance(design, CurvedDesign)
        return design.variance(self)

    def log_mean_exp(self, design: Design) -> Tensor:
        return design.apply(self.mean) + self.variance(design) / 2

    def entropy(self) -> Tensor:
        return (len(self.mean) * math.log(2 * math.pi * math.e) - self.log_det_precision) / 2

    def log_prob(self, value: Tensor, kept: Tensor | None = None) -> Tensor:
        """With a ``(D,)`` mask, the marginal density of the ``kept`` coordinates."""
        if kept is not None:
            return self._marginal_log_prob(value, kept)
        return (len(self.mean) - self.quadratic(value - self.mean)) / 2 - self.entropy()

    def _marginal_log_prob(self, value: Tensor, kept: Tensor) -> Tensor:
        index = kept.nonzero().squeeze(-1)
        root = self.covariance_root(index)
        marginal = MultivariateNormal(self.mean[index], scale_tril=root, validate_args=False)
        return marginal.log_prob(value[..., index])

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Gaussian)
        spread = other.relative_trace(self) - len(self.mean)
        log_ratio = self.log_det_precision - other.log_det_precision
        return (spread + log_ratio + other.quadratic(self.mean - other.mean)) / 2


class WhitenedGaussian(Gaussian):
    """A structure that can take messages from sampled terms, which arrive in terms of ε."""

    @abstractmethod
    def whiten(self, gradients: Tensor) -> Tensor:
        """From ∂f/∂u to ∂f/∂ε, ``(S, D)``."""

    @abstractmethod
    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        """From derivatives in ε to derivatives in u."""
