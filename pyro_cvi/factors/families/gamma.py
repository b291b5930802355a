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
from pyro_cvi.factors.located import Located, Pull
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import POSITIVE

# The most by which a noisy step changes log E[x], so that one outlying draw cannot throw q far.
_MAX_NOISY_SHIFT = 0.3
# Above this shape, lgamma is too coarse to resolve a small change of the shape.
_HUGE_SHAPE = 1e4
# Below this relative change of a huge shape, the divergence uses a Taylor expansion instead.
_SMALL_SHAPE_CHANGE = 1e-3


@family("gamma", POSITIVE, dist.Gamma)
class Gamma(ScalarFamily):
    """Independent values x = exp(u) ~ Gamma(α, β), with η = (α, β) of shape ``(U, 2)``.

    The density is p(x) = exp(⟨η, T(x)⟩ - A(η)) / x, with T(x) = (log x, -x). The base measure 1/x
    makes η = (α, β), so a tiny α is not rounded away in α - 1.

    A subclass with another ``power`` p gives the Gamma distribution to x = exp(p u). In the
    methods, x always means that Gamma variable.
    """

    power: ClassVar[int] = 1  # the power of the latent that has the Gamma distribution
    has_jacobian = True

    def __init__(self, eta: Tensor) -> None:
        super().__init__(eta)
        self.alpha, self.beta = eta.unbind(-1)

    @classmethod
    def near(cls, mean: Tensor, variance: Tensor) -> "Gamma":
        """Return a factor whose u has this ``(U,)`` mean, and about this variance.

        The shape comes from Var[log x] = ψ′(α) ≈ 1 / (α - 1/2).
        """
        alpha = cls.power**-2 / variance + 0.5
        return cls(torch.stack([alpha, (alpha.digamma() - cls.power * mean).exp()], -1))

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.near(mean, variance)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """E[u] = (ψ(α) - log β) / p, of shape ``(U,)``."""
        return (self.alpha.digamma() - self.beta.log()) / self.power

    @cached_property
    def marginal_variance(self) -> Tensor:
        """Var[u] = ψ′(α) / p², of shape ``(U,)``."""
        return self.alpha.polygamma(1) / self.power**2

    def natural_parameters(self) -> tuple[Tensor, ...]:
        """Return η = (α, β), each of shape ``(U,)``."""
        return self.alpha, self.beta

    def mean_parameters(self) -> tuple[Tensor, ...]:
        """Return μ = ∇A(η) = (ψ(α) - log β, -α/β), each of shape ``(U,)``."""
        return self.power * self.mean, -self.alpha / self.beta

    def log_mean_exp(self, design: Design) -> Tensor:
        """Return log E[x] = log(α / β) for the unit that each row reads.

        This is exact because the planner admits only rows that are p times one coordinate, or zero.
        """
        return design.apply((self.alpha.log() - self.beta.log()) / self.power)

    def entropy(self) -> Tensor:
        entropy_of_logs = (
            self.alpha.lgamma() - self.alpha * self.alpha.digamma() + self.alpha
        ).sum()
        return entropy_of_logs - len(self.alpha) * math.log(abs(self.power))

    def divergence(self, other: Factor) -> Tensor:
        """Return KL(self ‖ other), summed over the units.

        With primes for ``other``, and r = β′ / β, each unit contributes

            log Γ(α′) - log Γ(α) - (α′ - α) ψ(α) + α (r - 1) - α′ log r
        """
        assert isinstance(other, Gamma)
        change = other.alpha - self.alpha
        ratio = other.beta / self.beta
        exact = other.alpha.lgamma() - self.alpha.lgamma() - change * self.alpha.digamma()
        # The same to third order in the change, with ψ′(α) ≈ 1 / (α - 1/2).
        expanded = change.square() / (2 * (self.alpha + change / 3) - 1)
        is_huge = self.alpha > _HUGE_SHAPE
        is_small_change = change.abs() < _SMALL_SHAPE_CHANGE * self.alpha
        shape_term = torch.where(is_huge & is_small_change, expanded, exact)
        return (shape_term + self.alpha * (ratio - 1) - other.alpha * ratio.log()).sum()

    def draw(self, noise: Tensor) -> Tensor:
        return (log_draw(self.alpha, noise) - self.beta.log()) / self.power

    def moved_towards(self, target: Tensor, rate: float, noisy: bool = False) -> Factor | None:
        """Return the factor after a step towards the ``(U, 2)`` target.

        A noisy step is taken in α and log E[x], which the Fisher matrix decouples. It agrees with
        the plain step to first order in the rate, and it always stays in the domain.
        """
        if not noisy:
            return super().moved_towards(target, rate)
        alpha = positive_precision_update(self.alpha, rate * (target[:, 0] - self.alpha))
        slope = target[:, 0] - target[:, 1] * self.alpha / self.beta
        shift = (rate * slope / alpha).clamp(-_MAX_NOISY_SHIFT, _MAX_NOISY_SHIFT)
        return type(self)(torch.stack([alpha, self.beta * alpha / self.alpha * (-shift).exp()], -1))

    def shifted(self, change: Tensor) -> "Gamma":
        """Return the factor with the ``(U,)`` change added to log x, which is p u."""
        return type(self)(torch.stack([self.alpha, self.beta * (-change).exp()], -1))

    @property
    def location(self) -> Tensor:
        """The u at which x is its mean. The Fisher matrix decouples that from α."""
        return (self.alpha / self.beta).log() / self.power

    @property
    def location_precision(self) -> Tensor:
        return self.power**2 * self.alpha

    def slopes(self, eta: Tensor, draws: Tensor) -> Tensor:
        return self.power * (eta[:, 0] - eta[:, 1] * (self.power * draws).exp())

    def pull_towards(self, change: Tensor, prior: Tensor) -> Pull:
        mean = self.alpha / self.beta
        gradient = self.power * (change[:, 0] - change[:, 1] * mean)
        return Pull(gradient, change[:, 0] / self.alpha, self.power**2 * prior[:, 1] * mean)

    def moved(self, shift: Tensor, times: Tensor) -> Located:
        beta = self.beta * times * (-self.power * shift).exp()
        return type(self)(torch.stack([self.alpha * times, beta], -1))

    def quantile(self, noise: Tensor) -> Tensor:
        """Return the ``(n, U)`` quantiles of u at the levels Φ(noise), for ``(n, 1)`` noise."""
        level = noise if self.power > 0 else -noise
        return (log_quantile(self.alpha, level) - self.beta.log()) / self.power

    def centre_and_spread(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        alpha, beta = eta.unbind(-1)
        return (alpha / beta).log() / self.power, alpha.polygamma(1).sqrt() / abs(self.power)

    def statistics(self, free: Tensor) -> tuple[Tensor, Tensor]:
        log_x = self.power * free
        return free.unsqueeze(-1), torch.stack([log_x, -log_x.exp()], -1)

    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """Solve with each unit's Fisher matrix [[ψ′(α), -1/β], [-1/β, α/β²]]."""
        by_alpha, by_log_beta = gradient[:, 0], gradient[:, 1] * self.beta
        trigamma = self.power**2 * self.marginal_variance
        for_alpha = self.alpha * by_alpha + by_log_beta
        for_log_beta = by_alpha + trigamma * by_log_beta
        determinant = self.alpha * trigamma - 1  # of the Fisher matrix in α and log β
        return torch.stack([for_alpha, self.beta * for_log_beta], -1) / determinant[:, None]

    def target(self, messages: Messages) -> Tensor:
        """Return the ``(U, 2)`` coefficients (a, b) of the terms a log x - b x.

        In u, such terms have the linear coefficient p a and the expected curvature p² b E[x].
        """
        beta = messages.curvature_diagonal * self.beta / (self.power**2 * self.alpha)
        return torch.stack([messages.linear / self.power, beta], -1)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_concentration": self.alpha.log(), "log_rate": self.beta.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Gamma":
        return cls(torch.stack([fields["log_concentration"], fields["log_rate"]], -1).exp())
