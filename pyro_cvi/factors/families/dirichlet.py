"""The Dirichlet family."""

import math
from collections.abc import Mapping
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.log_gamma import log_draw
from pyro_cvi.factors.families.positive_parameters import PositiveParameters
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import SIMPLEX

_START_COUNTS = 10.0  # for each outcome, so that a first q is fairly narrow


@family("dirichlet", SIMPLEX, dist.Dirichlet)
class Dirichlet(PositiveParameters):
    """p(x) = exp(⟨α, log x⟩ - A(α)) / Π x, with η = α of shape ``(U, K)``."""

    has_statistics = True
    unit_rank = 1

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        return cls.coordinates_per_element * math.prod(latent.shape)

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        return latent.constrain(free.reshape(latent.free_shape)).log().reshape(-1)

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        shares = cls.to_units(latent.constrain(mean.reshape(latent.free_shape)))
        return cls(_START_COUNTS * shares.shape[-1] * shares)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return (self.eta.digamma() - self.eta.sum(-1, keepdim=True).digamma()).reshape(-1)

    @cached_property
    def log_normalizer(self) -> Tensor:
        return self.eta.lgamma().sum() - self.eta.sum(-1).lgamma().sum()

    def natural_parameters(self) -> tuple[Tensor, ...]:
        return (self.eta,)

    def mean_parameters(self) -> tuple[Tensor, ...]:
        return (self.mean.reshape(self.eta.shape),)

    def at_its_mean(self) -> "Dirichlet":
        """The same q, but reporting log E[x] for E[log x], as EM would."""
        other = type(self)(self.eta)
        other.mean = (self.eta / self.eta.sum(-1, keepdim=True)).log().reshape(-1)
        return other

    def entropy(self) -> Tensor:
        return self.log_normalizer - (self.eta.reshape(-1) - 1) @ self.mean

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Dirichlet)
        change = (other.eta - self.eta).reshape(-1)
        return other.log_normalizer - self.log_normalizer - change @ self.mean

    def draw(self, noise: Tensor) -> Tensor:
        """The inverse of torch's stick-breaking map, from the logs of independent Gammas."""
        logs = log_draw(self.eta.reshape(-1), noise).unflatten(-1, self.eta.shape)
        later = logs[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)
        counts = torch.arange(later.shape[-1], 0, -1, dtype=logs.dtype, device=logs.device)
        return (logs[..., :-1] - later + counts.log()).flatten(-2)

    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """The Fisher matrix is diag(ψ′(α)) - ψ′(Σα) 1 1ᵀ."""
        inverse, shared = 1 / self.eta.polygamma(1), 1 / self.eta.sum(-1, True).polygamma(1)
        common = (inverse * gradient).sum(-1, True) / (shared - inverse.sum(-1, True))
        return inverse * (gradient + common)

    def target(self, messages: Messages) -> Tensor:
        return messages.linear.reshape(self.eta.shape) + 1

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_concentration": self.eta.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Dirichlet":
        return cls(fields["log_concentration"].exp())
