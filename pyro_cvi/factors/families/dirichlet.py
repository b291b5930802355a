"""The Dirichlet family."""

import math
from collections.abc import Mapping
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.catalogue import family
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.log_gamma import log_draw
from pyro_cvi.factors.families.positive_parameters import PositiveParameters
from pyro_cvi.factors.located import Located, Pull
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import SIMPLEX

_START_COUNTS = 10.0  # for each outcome, so that a first q is fairly narrow


def _later(values: Tensor) -> Tensor:
    """Return the sum of all that follows each of K values but the last, as ``(..., K - 1)``."""
    return values[..., 1:].flip(-1).cumsum(-1).flip(-1)


@family("dirichlet", SIMPLEX, dist.Dirichlet)
class Dirichlet(PositiveParameters):
    """U independent probability vectors, with p(x) = exp(⟨α, log x⟩ - A(α)) / Π x.

    The parameters are η = α, of shape ``(U, K)``. The coordinates are the flattened log x.
    """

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
        probs = cls.to_units(latent.constrain(mean.reshape(latent.free_shape)))
        return cls(_START_COUNTS * probs.shape[-1] * probs)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        """E[log x] = ψ(α) - ψ(Σ α), flattened to ``(U K,)``."""
        return (self.eta.digamma() - self.eta.sum(-1, keepdim=True).digamma()).reshape(-1)

    @cached_property
    def log_normalizer(self) -> Tensor:
        """A(α) = Σ log Γ(α) - log Γ(Σ α), summed over the units."""
        return self.eta.lgamma().sum() - self.eta.sum(-1).lgamma().sum()

    def natural_parameters(self) -> tuple[Tensor, ...]:
        """Return η = α, of shape ``(U, K)``."""
        return (self.eta,)

    def mean_parameters(self) -> tuple[Tensor, ...]:
        """Return μ = E[log x], of shape ``(U, K)``."""
        return (self.mean.reshape(self.eta.shape),)

    def at_its_mean(self) -> "Dirichlet":
        """Return the same q, but with log E[x] in place of E[log x] as its mean, as in EM."""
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
        """Return ``(..., U (K - 1))`` unconstrained draws, from ``(..., 2 U K)`` noise.

        It draws the logs of independent Gammas, and applies the inverse of torch's stick-breaking
        transform without leaving log space.
        """
        logs = log_draw(self.eta.reshape(-1), noise).unflatten(-1, self.eta.shape)
        log_remainders = logs[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)
        return (logs[..., :-1] - log_remainders + self._offsets).flatten(-2)

    @cached_property
    def _offsets(self) -> Tensor:
        """The ``(K - 1,)`` amounts by which torch's coordinates exceed the logits of the sticks.

        A stick is the share that one outcome takes of what the earlier ones have left. Under a
        Dirichlet the sticks are independent Betas.
        """
        sticks = self.eta.shape[-1] - 1
        return torch.arange(sticks, 0, -1, dtype=self.eta.dtype, device=self.eta.device).log()

    @cached_property
    def _sticks(self) -> Tensor:
        """The ``(U, K - 1)`` mean of each stick."""
        return self.eta[:, :-1] / (self.eta[:, :-1] + _later(self.eta))

    @property
    def location(self) -> Tensor:
        """The coordinates of the mean."""
        return ((self.eta[:, :-1] / _later(self.eta)).log() + self._offsets).reshape(-1)

    @property
    def mean_of_draws(self) -> Tensor:
        logits = self.eta[:, :-1].digamma() - _later(self.eta).digamma()
        return (logits + self._offsets).reshape(-1)

    @cached_property
    def _information(self) -> Tensor:
        """The ``(U, K)`` Fisher information α² ψ′(α) in log α, for changes that keep Σ α."""
        return self.eta.square() * self.eta.polygamma(1)

    @property
    def location_precision(self) -> Tensor:
        own, later = self._information[:, :-1], _later(self._information)
        return ((1 - self._sticks).square() * own + self._sticks.square() * later).reshape(-1)

    def slopes(self, eta: Tensor, draws: Tensor) -> Tensor:
        sticks = (draws.unflatten(-1, (len(eta), -1)) - self._offsets).sigmoid()
        return ((1 - sticks) * eta[:, :-1] - sticks * _later(eta)).flatten(-2)

    def pull_towards(self, change: Tensor, prior: Tensor) -> Pull:
        total, sticks = self.eta.sum(-1, keepdim=True), self._sticks
        common = total.polygamma(1)
        # This is the ELBO's gradient in log α.
        slope = self._information * change / self.eta - self.eta * common * change.sum(-1, True)
        gradient = (1 - sticks) * slope[:, :-1] - sticks * _later(slope)
        growth = slope.sum(-1, True) / (self._information.sum(-1, True) - total.square() * common)
        curvature = sticks * (1 - sticks) * (prior[:, :-1] + _later(prior))
        return Pull(gradient.reshape(-1), growth.squeeze(-1), curvature.reshape(-1))

    def moved(self, shift: Tensor, times: Tensor) -> Located:
        logits = (self.location + shift).reshape(len(self.eta), -1) - self._offsets
        left = functional.pad(functional.logsigmoid(-logits).cumsum(-1), (1, 0))
        mean = (left + functional.pad(functional.logsigmoid(logits), (0, 1))).exp()
        return type(self)(mean * (self.eta.sum(-1) * times).unsqueeze(-1))

    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """Solve with the Fisher matrix diag(ψ′(α)) - ψ′(Σ α) 1 1ᵀ, by Sherman and Morrison."""
        inverse = 1 / self.eta.polygamma(1)
        inverse_of_total = 1 / self.eta.sum(-1, True).polygamma(1)
        common = (inverse * gradient).sum(-1, True) / (inverse_of_total - inverse.sum(-1, True))
        return inverse * (gradient + common)

    def target(self, messages: Messages) -> Tensor:
        """Return α, which is one more than the coefficient of log x."""
        return messages.linear.reshape(self.eta.shape) + 1

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_concentration": self.eta.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Dirichlet":
        return cls(fields["log_concentration"].exp())
