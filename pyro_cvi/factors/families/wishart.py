"""The Wishart family."""

import math
from collections.abc import Mapping
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.catalogue import family
from pyro_cvi.factors.families.triangles import cholesky, tril_from_fields, tril_to_fields
from pyro_cvi.tracing.supports import MATRIX


@family("wishart", MATRIX, dist.Wishart)
class Wishart(Factor):
    """``(U,)`` degrees of freedom ν, and scale matrices W with W⁻¹ = L Lᵀ, ``(U, D, D)``.

    T(X) = (log |X|, X) and η = ((ν - D - 1) / 2, -W⁻¹ / 2).
    """

    def __init__(self, df: Tensor, tril: Tensor) -> None:
        self.df, self.tril, self.order = df, tril, tril.shape[-1]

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
