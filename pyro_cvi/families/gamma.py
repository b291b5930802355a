"""The Gamma family."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.design import Design
from pyro_cvi.families.factor import Factor, Messages, SampledMessage

_NEWTON_STEPS = 30
_SHAPE_INCREMENT = 1e-3


def _log_quantile(alpha: Tensor, noise: Tensor) -> Tensor:
    """log of the quantile of Gamma(α, 1) at Φ(noise), by Newton's method on the concave log CDF."""
    log_level = torch.special.log_ndtr(noise)
    # x^α / Γ(α + 1) bounds the CDF from above, and equals it where x would underflow.
    lowest = (log_level + (alpha + 1).lgamma()) / alpha
    cube_root = 1 - 1 / (9 * alpha) + noise / (3 * alpha.sqrt())  # Wilson and Hilferty
    log_x = torch.maximum(lowest, alpha.log() + 3 * cube_root.clamp(min=0).log())
    for _ in range(_NEWTON_STEPS):
        log_cdf = torch.special.gammainc(alpha, log_x.exp()).log()
        log_density = alpha * log_x - log_x.exp() - alpha.lgamma()
        log_x = torch.maximum(lowest, log_x + (log_level - log_cdf) * (log_cdf - log_density).exp())
    return torch.where(lowest < -30, lowest, log_x)


class Gamma(Factor):
    """Independent x = exp(u) ~ Gamma(α, β), as p(x) = exp(⟨η, T(x)⟩ - A(η)) / x.

    T(x) = (log x, -x). The base measure 1/x makes η = (α, β), so a tiny α is not rounded away.
    """

    def __init__(self, alpha: Tensor, beta: Tensor) -> None:
        self.alpha, self.beta = alpha, beta
        self.mean = alpha.digamma() - beta.log()

    def natural_parameters(self) -> tuple[Tensor, Tensor]:
        return self.alpha, self.beta

    def mean_parameters(self) -> tuple[Tensor, Tensor]:
        """μ = ∇A(η) = (ψ(α) - log β, -α/β)."""
        return self.mean, -self.alpha / self.beta

    @cached_property
    def marginal_variance(self) -> Tensor:
        return self.alpha.polygamma(1)

    def log_mean_exp(self, design: Design) -> Tensor:
        """The planner admits only designs that pick one coordinate, or none, in each row."""
        return design.apply(self.alpha.log() - self.beta.log())

    def entropy(self) -> Tensor:
        return (self.alpha.lgamma() - self.alpha * self.alpha.digamma() + self.alpha).sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Gamma)
        change, ratio = other.alpha - self.alpha, other.beta / self.beta
        # lgamma of a large shape is too coarse for a small change; Simpson's rule is not.
        middle, end = (self.alpha + change / 2).polygamma(1), self.marginal_variance
        near = change.square() * (end + 2 * middle) / 6
        far = other.alpha.lgamma() - self.alpha.lgamma() - change * self.alpha.digamma()
        shape = torch.where(change.abs() < 1e-3 * self.alpha, near, far)
        return (shape + self.alpha * (ratio - 1) - other.alpha * ratio.log()).sum()

    def draw(self, noise: Tensor) -> Tensor:
        return _log_quantile(self.alpha, noise) - self.beta.log()

    def sampled_message(self, noise: Tensor, gradients: Tensor) -> SampledMessage:
        """Map ∂f/∂u at the draws, ``(S, D)``, through the inverse Fisher matrix."""
        more, less = (
            _log_quantile(self.alpha * (1 + s * _SHAPE_INCREMENT), noise) for s in (1, -1)
        )
        velocity = (more - less) / (2 * _SHAPE_INCREMENT * self.alpha)  # ∂u/∂α
        covariance = (gradients * (velocity - velocity.mean(0))).mean(0)
        curvature = covariance / (self.marginal_variance - 1 / self.alpha)
        return SampledMessage(gradients.mean(0), curvature)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        # The term a u - b exp(u) has gradient a - b E[x] and curvature b E[x].
        alpha, curvature = torch.zeros_like(self.alpha), messages.sampled_diagonal
        if messages.sampled:
            alpha = messages.sampled.gradient + curvature
        for row in messages.rows:
            if row.curvature is None:
                alpha = alpha + row.design.transpose(row.gradient)
            else:  # a pure exponential, whose gradient and curvature cancel
                curvature = curvature + row.design.transpose(row.curvature)
        beta = curvature * self.beta / self.alpha
        alpha, beta = self.alpha.lerp(alpha, rate), self.beta.lerp(beta, rate)
        return Gamma(alpha, beta) if ((alpha > 0) & (beta > 0)).all() else None

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_concentration": self.alpha.log(), "log_rate": self.beta.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        return cls(fields["log_concentration"].exp(), fields["log_rate"].exp())

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor) -> Factor:
        alpha = 1 / variance + 0.5
        return cls(alpha, (alpha.digamma() - mean).exp())
