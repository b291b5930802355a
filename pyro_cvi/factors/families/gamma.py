"""The Gamma family, which also serves Exponential and Chi2 priors."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor, Messages, positive_precision_update
from pyro_cvi.factors.families.log_gamma import log_draw, log_quantile
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import POSITIVE

_MAX_NOISY_SHIFT = 0.3


@family("gamma", POSITIVE, dist.Gamma)
class Gamma(ScalarFamily):
    """x = exp(u) ~ Gamma(α, β), as p(x) = exp(⟨η, T(x)⟩ - A(η)) / x with T(x) = (log x, -x).

    The base measure 1/x makes η = (α, β), so a tiny α is not rounded away in α - 1.
    """

    power: ClassVar[int] = 1  # of x that has the Gamma distribution
    has_jacobian = True

    def __init__(self, eta: Tensor) -> None:
        super().__init__(eta)
        self.alpha, self.beta = eta.unbind(-1)

    @classmethod
    def near(cls, mean: Tensor, variance: Tensor) -> "Gamma":
        """With about the given moments of u."""
        alpha = cls.power**-2 / variance + 0.5
        return cls(torch.stack([alpha, (alpha.digamma() - cls.power * mean).exp()], -1))

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.near(mean, variance)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return (self.alpha.digamma() - self.beta.log()) / self.power

    @cached_property
    def marginal_variance(self) -> Tensor:
        return self.alpha.polygamma(1) / self.power**2

    def natural_parameters(self) -> tuple[Tensor, ...]:
        return self.alpha, self.beta

    def mean_parameters(self) -> tuple[Tensor, ...]:
        """μ = ∇A(η) = (ψ(α) - log β, -α/β)."""
        return self.power * self.mean, -self.alpha / self.beta

    def log_mean_exp(self, design: Design) -> Tensor:
        """The planner admits only rows that are one coordinate times the power, or zero."""
        return design.apply((self.alpha.log() - self.beta.log()) / self.power)

    def entropy(self) -> Tensor:
        of_logs = (self.alpha.lgamma() - self.alpha * self.alpha.digamma() + self.alpha).sum()
        return of_logs - len(self.alpha) * math.log(abs(self.power))

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Gamma)
        change, ratio = other.alpha - self.alpha, other.beta / self.beta
        shape = other.alpha.lgamma() - self.alpha.lgamma() - change * self.alpha.digamma()
        # lgamma of a huge shape is too coarse for a small change; ψ′ ≈ 1/α is then exact enough.
        near = change.square() / (2 * (self.alpha + change / 3) - 1)
        shape = torch.where((self.alpha > 1e4) & (change.abs() < 1e-3 * self.alpha), near, shape)
        return (shape + self.alpha * (ratio - 1) - other.alpha * ratio.log()).sum()

    def draw(self, noise: Tensor) -> Tensor:
        return (log_draw(self.alpha, noise) - self.beta.log()) / self.power

    def moved_towards(self, target: Tensor, rate: float, noisy: bool = False) -> Factor | None:
        if not noisy:
            return super().moved_towards(target, rate)
        # The same step to first order, taken in α and log E[x], which the Fisher matrix decouples.
        alpha = positive_precision_update(self.alpha, rate * (target[:, 0] - self.alpha))
        slope = target[:, 0] - target[:, 1] * self.alpha / self.beta
        shift = (rate * slope / alpha).clamp(-_MAX_NOISY_SHIFT, _MAX_NOISY_SHIFT)
        return type(self)(torch.stack([alpha, self.beta * alpha / self.alpha * (-shift).exp()], -1))

    def shifted(self, change: Tensor) -> "Gamma":
        """With ``change`` added to the log of the Gamma variable."""
        return type(self)(torch.stack([self.alpha, self.beta * (-change).exp()], -1))

    def quantile(self, noise: Tensor) -> Tensor:
        """Of u, at Φ(noise)."""
        level = noise if self.power > 0 else -noise
        return (log_quantile(self.alpha, level) - self.beta.log()) / self.power

    def centre_and_spread(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        alpha, beta = eta.unbind(-1)
        return (alpha / beta).log() / self.power, alpha.polygamma(1).sqrt() / abs(self.power)

    def statistics(self, free: Tensor) -> tuple[Tensor, Tensor]:
        log_x = self.power * free
        return free.unsqueeze(-1), torch.stack([log_x, -log_x.exp()], -1)

    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """The Fisher matrix is [[ψ′(α), -1/β], [-1/β, α/β²]]."""
        by_alpha, by_log_beta = gradient[:, 0], gradient[:, 1] * self.beta
        trigamma = self.power**2 * self.marginal_variance
        alpha, beta = self.alpha * by_alpha + by_log_beta, by_alpha + trigamma * by_log_beta
        return torch.stack([alpha, self.beta * beta], -1) / (self.alpha * trigamma - 1)[:, None]

    def target(self, messages: Messages) -> Tensor:
        # The term a log x - b xᵖ has the curvature p² b E[xᵖ] in u.
        beta = messages.curvature_diagonal * self.beta / (self.power**2 * self.alpha)
        return torch.stack([messages.linear / self.power, beta], -1)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_concentration": self.alpha.log(), "log_rate": self.beta.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Gamma":
        return cls(torch.stack([fields["log_concentration"], fields["log_rate"]], -1).exp())
