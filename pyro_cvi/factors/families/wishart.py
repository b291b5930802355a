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
    """``(U,)`` degrees of freedom ν, and scale matrices W with W⁻¹ = L Lᵀ, ``(U, D, D)``.

    T(X) = (log |X|, X) and η = ((ν - D - 1) / 2, -W⁻¹ / 2).
    """

    has_statistics = True
    can_be_drawn = False
    unit_rank = 2

    def __init__(self, df: Tensor, tril: Tensor) -> None:
        self.df, self.tril, self.order = df, tril, tril.shape[-1]

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        """Each matrix's log-determinant, its entries, and those of its inverse."""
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
        return torch.cholesky_inverse(self.tril)

    @cached_property
    def mean_matrix(self) -> Tensor:
        return self.df[:, None, None] * self.scale

    @cached_property
    def _log_det_scale(self) -> Tensor:
        """log |2 W|."""
        return self.order * math.log(2) - 2 * self.tril.diagonal(0, -1, -2).log().sum(-1)

    @cached_property
    def _halves(self) -> Tensor:
        return (self.df[:, None] - torch.arange(self.order, device=self.df.device)) / 2

    @cached_property
    def mean_log_det(self) -> Tensor:
        return self._halves.digamma().sum(-1) + self._log_det_scale

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        entries = self.mean_matrix.reshape(-1)
        return torch.cat([self.mean_log_det, entries, torch.zeros_like(entries)])

    @cached_property
    def log_normalizer(self) -> Tensor:
        constant = self.order * (self.order - 1) / 4 * math.log(math.pi)
        return self.df / 2 * self._log_det_scale + self._halves.lgamma().sum(-1) + constant

    @property
    def value_in_place_of_draws(self) -> Tensor:
        return self.mean_matrix

    def natural_parameters(self) -> tuple[Tensor, ...]:
        return (self.df - self.order - 1) / 2, -0.5 * self.tril @ self.tril.mT

    def mean_parameters(self) -> tuple[Tensor, ...]:
        return self.mean_log_det, self.mean_matrix

    def entropy(self) -> Tensor:
        spread = self.order * self.df / 2 - (self.df - self.order - 1) / 2 * self.mean_log_det
        return (self.log_normalizer + spread).sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Wishart)
        relative = torch.linalg.solve_triangular(self.tril, other.tril, upper=False)
        trace = self.df / 2 * (relative.square().sum((-2, -1)) - self.order)
        shape = (self.df - other.df) / 2 * self.mean_log_det
        return (other.log_normalizer - self.log_normalizer + shape + trace).sum()

    def target(self, messages: Messages) -> tuple[Tensor, Tensor]:
        """ν and W⁻¹ after a full step."""
        count = len(self.df)
        entries = messages.linear[count : count + self.tril.numel()].reshape(self.tril.shape)
        return 2 * messages.linear[:count] + self.order + 1, -(entries + entries.mT)

    def moved_towards(self, df: Tensor, inverse_scale: Tensor, rate: float) -> "Wishart | None":
        if rate < 1:
            df, inverse_scale = (
                self.df.lerp(df, rate),
                (self.tril @ self.tril.mT).lerp(inverse_scale, rate),
            )
        tril = cholesky(inverse_scale)
        return Wishart(df, tril) if tril is not None and (df > self.order - 1).all() else None

    def step(self, messages: Messages, rate: float) -> Factor | None:
        return self.moved_towards(*self.target(messages), rate)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_excess_df": (self.df - self.order + 1).log(), **tril_to_fields(self.tril)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Wishart":
        tril = tril_from_fields(fields)
        return cls(fields["log_excess_df"].exp() + tril.shape[-1] - 1, tril)
