"""A Gaussian with independent coordinates.

Its mean obeys the same equation as a full Gaussian's. Steps with the diagonal curvature alone
diverge on correlated weights, so the mean is preconditioned with the full curvature.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.designs.base import CurvedDesign
from pyro_cvi.factors.factor import (
    Arguments,
    Factor,
    Messages,
    SampledMessage,
    positive_precision_update,
)
from pyro_cvi.factors.families.triangles import cholesky
from pyro_cvi.factors.gaussian.base import MAX_SAMPLED_WIDENING, Gaussian, WhitenedGaussian
from pyro_cvi.factors.gaussian.conjugate_gradients import conjugate_gradients
from pyro_cvi.factors.located import Drawn, Located, Pull
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.latents import Latent

# Up to this many coordinates, the mean's step factors the full curvature. Beyond it, the D³ cost
# is avoided by conjugate gradients.
_MAX_DIRECT_SOLVE = 1024


@factor_for(Gaussian, Diagonal)
class DiagonalGaussian(WhitenedGaussian, Located):
    """A Gaussian that is held as its ``(D,)`` mean and ``(D,)`` precisions."""

    def __init__(self, mean: Tensor, precision: Tensor) -> None:
        self.mean = mean
        self.precision = precision

    @cached_property
    def marginal_variance(self) -> Tensor:
        return 1 / self.precision

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.precision.log().sum()

    @property
    def scale(self) -> Tensor:
        """The ``(D,)`` standard deviations, which gradient steps move."""
        return self.precision.rsqrt()

    def with_scale(self, mean: Tensor, scale: Tensor) -> "DiagonalGaussian":
        """Return the Gaussian with this mean and these ``(D,)`` standard deviations."""
        return DiagonalGaussian(mean, scale**-2)

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        mean = torch.cat([site["loc"].reshape(-1) for site in sites])
        return cls(mean, torch.cat([site["scale"].reshape(-1) for site in sites]) ** -2)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean[span], "scale": self.precision[span].rsqrt()}

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return self.marginal_variance[row] * (row == column)

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        variances = self.marginal_variance
        return matrix.square() @ (variances if columns is None else variances[columns])

    def rescaled(self, factor: Tensor) -> Gaussian:
        return DiagonalGaussian(self.mean, self.precision * factor.square())

    def _marginal_log_prob(self, value: Tensor, kept: Tensor) -> Tensor:
        return DiagonalGaussian(self.mean[kept], self.precision[kept]).log_prob(value[..., kept])

    def restricted(self, new: Factor, constants: Mapping[str, Tensor]) -> Factor:
        assert isinstance(new, DiagonalGaussian)
        mean = torch.where(constants["loc"], self.mean, new.mean)
        return DiagonalGaussian(
            mean, torch.where(constants["scale"], self.precision, new.precision)
        )

    def symmetric_divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, DiagonalGaussian)
        mine, theirs = self.precision, other.precision
        between_scales = (mine - theirs).square() / (mine * theirs)
        return (between_scales.sum() + (self.mean - other.mean).square() @ (mine + theirs)) / 2

    def quadratic(self, delta: Tensor) -> Tensor:
        return delta.square() @ self.precision

    def relative_trace(self, other: Gaussian) -> Tensor:
        return self.precision @ other.marginal_variance

    def draw(self, noise: Tensor) -> Tensor:
        return self.mean + noise * self.precision.rsqrt()

    def whiten(self, gradients: Tensor) -> Tensor:
        return gradients * self.precision.rsqrt()

    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        inverse_scale = self.precision.sqrt()
        curvature = message.curvature
        on_the_left = inverse_scale.unsqueeze(-1) if curvature.dim() == 2 else inverse_scale
        return SampledMessage(
            inverse_scale * message.gradient, on_the_left * curvature * inverse_scale
        )

    @property
    def location_precision(self) -> Tensor:
        return self.precision

    def pull(self, exact: Messages, drawn: Drawn) -> Pull:
        prior = exact.curvature_diagonal
        site = 1 - prior / self.precision  # the sampled terms' share of the precision
        growth = -((self.whiten(drawn.gradients) + site * drawn.noise) * drawn.noise).mean(0)
        error = site @ (1 - drawn.noise.square().mean(0)) / 2
        return Pull(exact.gradient + drawn.gradients.mean(0), growth, prior, error)

    def moved(self, shift: Tensor, times: Tensor) -> Located:
        return DiagonalGaussian(self.mean + shift, self.precision * times)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Move the precisions towards the diagonal of the curvature, and then move the mean.

        If some term couples the coordinates, the mean's step also uses the curvature between them,
        so it is no longer the natural-gradient step.
        """
        precision = self.precision.lerp(messages.curvature_diagonal, rate)
        if messages.sampled and messages.sampled.curvature.dim() == 1:
            precision = positive_precision_update(self.precision, precision - self.precision)
        elif messages.sampled:
            precision = precision.clamp(min=self.precision / MAX_SAMPLED_WIDENING)
        if not (precision > 0).all():
            return None
        coupled = [(design, weights) for design, weights in messages.curved if not design.selects]
        is_full = messages.sampled is not None and messages.sampled.curvature.dim() == 2
        if not messages.ranks.any(bool(coupled)) and not is_full:
            return DiagonalGaussian(self.mean + rate * messages.gradient / precision, precision)
        scale = precision.rsqrt()
        move = self._coupled_move(messages, coupled, rate, scale)
        if move is None:
            return None
        result = DiagonalGaussian(self.mean + rate * scale * move, precision)
        result.steps_naturally = False
        return result

    def _coupled_move(
        self,
        messages: Messages,
        coupled: list[tuple[CurvedDesign, Tensor]],
        rate: float,
        scale: Tensor,
    ) -> Tensor | None:
        """Return the mean's ``(D,)`` direction, in units of the new standard deviations ``scale``.

        It is M⁻¹ g for the gradient g. The matrix M has the new precisions on its diagonal, and the
        rate times the curvature elsewhere. The result is None if M is factored and proves not to be
        positive definite.
        """
        gradient = scale * messages.gradient
        if len(scale) <= _MAX_DIRECT_SOLVE:
            matrix = rate * scale.unsqueeze(-1) * messages.curvature * scale
            tril = cholesky(matrix.fill_diagonal_(1.0))
            return None if tril is None else torch.cholesky_solve(gradient[:, None], tril)[:, 0]
        zeros = torch.zeros_like(scale)
        diagonal = sum((design.gram_diagonal(weights) for design, weights in coupled), zeros)

        def multiply(vector: Tensor) -> Tensor:
            """Return the product with M, scaled on both sides to have a unit diagonal."""
            move = scale * vector
            full = sum((design.gram_times(weights, move) for design, weights in coupled), zeros)
            return vector + rate * scale * messages.ranks.sum(full - diagonal * move)

        return conjugate_gradients(multiply, gradient)

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, "log_precision": self.precision.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], fields["log_precision"].exp())

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        return cls(mean, 1 / variance)
