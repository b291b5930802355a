"""The Wishart family."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.families.triangles import (
    cholesky,
    inverse_root,
    tril_from_fields,
    tril_to_fields,
)
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import MATRIX

_START_EXCESS = 10.0  # degrees of freedom beyond the order, so that a first q is fairly narrow


@family("wishart", MATRIX, dist.Wishart)
class Wishart(Factor):
    """U independent D × D matrices X, each a Wishart with ν degrees of freedom and the scale W.

    ``df`` holds ν, of shape ``(U,)``. ``tril`` holds L, of shape ``(U, D, D)``, with W⁻¹ = L Lᵀ.
    The statistics are T(X) = (log |X|, X), and η = ((ν - D - 1) / 2, -W⁻¹ / 2).
    """

    has_statistics = True
    can_be_drawn = False
    unit_rank = 2

    def __init__(self, df: Tensor, tril: Tensor) -> None:
        self.df = df
        self.tril = tril
        self.order = tril.shape[-1]

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        """Count each matrix's log-determinant, its entries, and the entries of its inverse."""
        return math.prod(latent.shape[:-2]) + 2 * math.prod(latent.shape)

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        value = latent.constrain(free.reshape(latent.free_shape))
        statistics = value.logdet(), value, torch.linalg.inv(value)
        return torch.cat([statistic.reshape(-1) for statistic in statistics])

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        matrices = cls.to_units(latent.constrain(mean.reshape(latent.free_shape)))
        df = mean.new_full((len(matrices),), matrices.shape[-1] + _START_EXCESS)
        return cls(df, torch.linalg.cholesky(df[:, None, None] * matrices.inverse()))

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        return cls(sites[0]["df"].reshape(-1), inverse_root(cls.to_units(sites[0]["root"])))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"df": self.df, "root": inverse_root(self.tril)}

    @cached_property
    def scale(self) -> Tensor:
        """W, of shape ``(U, D, D)``."""
        return torch.cholesky_inverse(self.tril)

    @cached_property
    def mean_matrix(self) -> Tensor:
        """E[X] = ν W, of shape ``(U, D, D)``."""
        return self.df[:, None, None] * self.scale

    @cached_property
    def _log_det_scale(self) -> Tensor:
        """log |2 W|, of shape ``(U,)``."""
        return self.order * math.log(2) - 2 * self.tril.diagonal(0, -1, -2).log().sum(-1)

    @cached_property
    def _gamma_arguments(self) -> Tensor:
        """The ``(U, D)`` arguments (ν - i) / 2, for i < D, of the multivariate Gamma function."""
        return (self.df[:, None] - torch.arange(self.order, device=self.df.device)) / 2

    @cached_property
    def mean_log_det(self) -> Tensor:
        """E[log |X|] = Σᵢ ψ((ν - i) / 2) + log |2 W|, of shape ``(U,)``."""
        return self._gamma_arguments.digamma().sum(-1) + self._log_det_scale

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The flat E[log |X|] and E[X], followed by zeros in the place of E[X⁻¹].

        A conjugate term reads only the first two, which are the sufficient statistics.
        """
        entries = self.mean_matrix.reshape(-1)
        return torch.cat([self.mean_log_det, entries, torch.zeros_like(entries)])

    @cached_property
    def log_normalizer(self) -> Tensor:
        """A(η) = (ν / 2) log |2 W| + log Γ_D(ν / 2), of shape ``(U,)``."""
        constant = self.order * (self.order - 1) / 4 * math.log(math.pi)
        return self.df / 2 * self._log_det_scale + self._gamma_arguments.lgamma().sum(-1) + constant

    @property
    def value_in_place_of_draws(self) -> Tensor:
        return self.mean_matrix

    def natural_parameters(self) -> tuple[Tensor, ...]:
        """Return η = ((ν - D - 1) / 2, -W⁻¹ / 2), of shapes ``(U,)`` and ``(U, D, D)``."""
        return (self.df - self.order - 1) / 2, -0.5 * self.tril @ self.tril.mT

    def mean_parameters(self) -> tuple[Tensor, ...]:
        """Return μ = (E[log |X|], E[X]), of shapes ``(U,)`` and ``(U, D, D)``."""
        return self.mean_log_det, self.mean_matrix

    def entropy(self) -> Tensor:
        """Return A(η) - ⟨η, μ⟩, summed over the units."""
        minus_inner_product = (
            self.order * self.df / 2 - (self.df - self.order - 1) / 2 * self.mean_log_det
        )
        return (self.log_normalizer + minus_inner_product).sum()

    def divergence(self, other: Factor) -> Tensor:
        """Return KL(self ‖ other) = A(η′) - A(η) + ⟨η - η′, μ⟩, summed over the units."""
        assert isinstance(other, Wishart)
        relative = torch.linalg.solve_triangular(self.tril, other.tril, upper=False)
        trace = self.df / 2 * (relative.square().sum((-2, -1)) - self.order)
        from_df = (self.df - other.df) / 2 * self.mean_log_det
        return (other.log_normalizer - self.log_normalizer + from_df + trace).sum()

    def target(self, messages: Messages) -> tuple[Tensor, Tensor]:
        """Return ν and W⁻¹ after a full step, of shapes ``(U,)`` and ``(U, D, D)``."""
        count = len(self.df)
        entries = messages.linear[count : count + self.tril.numel()].reshape(self.tril.shape)
        return 2 * messages.linear[:count] + self.order + 1, -(entries + entries.mT)

    def moved_towards(self, df: Tensor, inverse_scale: Tensor, rate: float) -> "Wishart | None":
        """Return the factor with ν and W⁻¹ moved by the fraction ``rate`` towards these values.

        The result is None unless ν > D - 1 and W⁻¹ is positive definite.
        """
        if rate < 1:
            df = self.df.lerp(df, rate)
            inverse_scale = (self.tril @ self.tril.mT).lerp(inverse_scale, rate)
        tril = cholesky(inverse_scale)
        if tril is None or not (df > self.order - 1).all():
            return None
        return Wishart(df, tril)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        return self.moved_towards(*self.target(messages), rate)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_excess_df": (self.df - self.order + 1).log(), **tril_to_fields(self.tril)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Wishart":
        tril = tril_from_fields(fields)
        return cls(fields["log_excess_df"].exp() + tril.shape[-1] - 1, tril)
