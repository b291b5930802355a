"""A Student-t, as a Gaussian whose deviations are stretched by a random factor.

With a full scale all coordinates share that factor, so that every marginal is a Student-t too.
With a diagonal one, each has its own factor and its own degrees of freedom ν.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.log_gamma import log_draw
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.dense import Dense, DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import REAL
from pyro_cvi.utils.ranks.base import Ranks

_FIRST_DF = 30.0  # nearly a Gaussian, so that the first draws are tame
_LEAST_DF = 1.0  # a Cauchy, which has the heaviest tails allowed
_MOST_DF = 200.0  # beyond which no data can tell it from a Gaussian
# The scale and ν trade off against each other, so the natural step of 1 / ν is divided by this.
_SHAPE_DAMPING = 2


class Student(Factor):
    """A Student-t with the draws u = m + S ε / √w, where w ~ Gamma(ν / 2, ν / 2).

    ``gaussian`` holds the location m and the scale S. ``df`` holds ν, with the shape ``(1,)`` for a
    full scale and ``(D,)`` for a diagonal one.
    """

    key = "studentt"
    label = "StudentT"
    spellings = dict.fromkeys(("StudentT", "MultivariateStudentT"), REAL)
    has_scale_matrix = True
    has_natural_step = False

    gaussian_class: ClassVar[type[Gaussian]]

    @classmethod
    def noise_size(cls, coordinates: int, free_size: int) -> int:
        """Return three for each coordinate: one for ε, and two for a Gamma variable w."""
        return 3 * coordinates

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.independent(mean, variance, pattern)

    def __init__(self, gaussian: Any, df: Tensor) -> None:
        self.gaussian = gaussian
        self.df = df
        self.mean = gaussian.mean
        self.length = self.size // len(df)  # the number of coordinates that share one w

    @property
    def marginal_variance(self) -> Tensor:
        """The ``(D,)`` squared scales, which are the variances at ν = ∞."""
        return self.gaussian.marginal_variance

    def covariance_root(self, index: Tensor) -> Tensor:
        """Return the lower roots of the scale matrix, from ``(..., E)`` to ``(..., E, E)``."""
        return self.gaussian.covariance_root(index)

    @property
    def scale(self) -> Tensor:
        """The scale matrix's triangular root, or its ``(D,)`` diagonal."""
        return self.gaussian.scale

    def standardized(self, deviations: Tensor) -> Tensor:
        """Return the z for which ``scale @ z`` is each row of deviations, for a full scale."""
        return self.gaussian.standardized(deviations)

    def with_scale(self, mean: Tensor, scale: Tensor) -> "Student":
        """Return the Student-t with this location and this ``scale``, and the same ν."""
        return type(self)(self.gaussian.with_scale(mean, scale), self.df)

    def shape_gradient(self, noise: Tensor, gradients: Tensor, ranks: Ranks) -> Tensor:
        """Return the ELBO's gradient in 1 / ν, from the terms' gradients at each of the draws.

        It is zero where it would take ν out of its range.
        """
        with torch.enable_grad():
            inverse_df = (1 / self.df).requires_grad_()
            other = type(self)(self.gaussian, 1 / inverse_df)
            drawn = (other.draw(noise) * gradients).sum() / len(noise)
            (gradient,) = torch.autograd.grad(drawn + other.entropy() / ranks.count, inverse_df)
            gradient = ranks.sum(gradient)
        is_at_limit = torch.where(gradient > 0, self.df <= _LEAST_DF, self.df >= _MOST_DF)
        return gradient.masked_fill(is_at_limit, 0.0)

    def with_shape_step(self, step: Tensor, is_natural: bool) -> "Student":
        """Return the Student-t with 1 / ν moved by ``step``, and ν kept within its range.

        If ``is_natural``, the step is divided by a multiple of the Fisher information.
        """
        metric = _SHAPE_DAMPING * self.tail_information if is_natural else 1.0
        inverse_df = (1 / self.df + step / metric).clamp(min=1 / _MOST_DF)
        return type(self)(self.gaussian, (1 / inverse_df).clamp(_LEAST_DF, _MOST_DF))

    def concentrated(self, times: float) -> "Student":
        return type(self)(self.gaussian.concentrated(times), self.df)

    def shifted(self, change: Tensor) -> "Student":
        return type(self)(self.gaussian.shifted(change), self.df)

    def draw(self, noise: Tensor) -> Tensor:
        """Return ``(..., D)`` draws from ``(..., 3 D)`` noise, whose first D columns are ε."""
        size = self.size
        half_df = self.df / 2
        log_w = log_draw(half_df, noise[..., size : size + 2 * len(half_df)]) - half_df.log()
        deviations = self.gaussian.draw(noise[..., :size]) - self.mean
        return self.mean + deviations * (-log_w / 2).exp()

    def log_prob(self, value: Tensor, kept: Tensor | None = None) -> Tensor:
        """Return the log-density, from ``(..., D)`` to ``(...,)``.

        With the ``(D,)`` mask ``kept``, it is the marginal density of those coordinates.
        """
        if kept is None:
            index = torch.arange(self.size, device=value.device)
        else:
            index = kept.nonzero()[:, 0]
        marginal: Any
        if self.length > 1:
            marginal = dist.MultivariateStudentT(
                self.df[0], self.mean[index], self.covariance_root(index)
            )
        else:
            scale = self.marginal_variance[index].sqrt()
            marginal = dist.StudentT(self.df[index], self.mean[index], scale).to_event(1)
        return marginal.log_prob(value[..., index])

    def entropy(self) -> Tensor:
        """Return the entropy of the standard Student-t, plus log |det S|."""
        half, joint = self.df / 2, (self.df + self.length) / 2
        standard = half.lgamma() - joint.lgamma() + joint * (joint.digamma() - half.digamma())
        standard = standard + self.length / 2 * (math.pi * self.df).log()
        return standard.sum() - self.gaussian.log_det_precision / 2

    @property
    def tail_information(self) -> Tensor:
        """The Fisher information in 1 / ν at a fixed scale, with the shape of ``df``."""
        df, length = self.df, self.length
        trigammas = ((df / 2).polygamma(1) - ((df + length) / 2).polygamma(1)) / 4
        rational = length * (df + length + 4) / (2 * df * (df + length) * (df + length + 2))
        return df**4 * (trigammas - rational)

    def divergence(self, other: Factor) -> Tensor:
        """Return an approximation to KL(self ‖ other), which has no closed form.

        It adds a second-order term in 1 / ν to the divergence of the Gaussians, and agrees with the
        true value for large ν. It serves only to measure steps.
        """
        assert isinstance(other, Student)
        of_tails = self.tail_information @ (1 / self.df - 1 / other.df).square() / 2
        return self.gaussian.divergence(other.gaussian) + of_tails

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Return None, since it has no natural parameters and only gradient steps move it."""
        return None

    def to_fields(self) -> dict[str, Tensor]:
        return {**self.gaussian.to_fields(), "log_df": self.df.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        gaussian: Any = cls.gaussian_class.from_fields(fields)
        return cls(gaussian, fields["log_df"].exp())

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Factor:
        """Return a nearly Gaussian Student-t with this location and these squared scales."""
        count = 1 if cls.structure.is_full else len(mean)
        return cls(
            cls.gaussian_class.independent(mean, variance), mean.new_full((count,), _FIRST_DF)
        )


@factor_for(Student, Dense)
class DenseStudent(Student):
    """A multivariate Student-t, with a full scale matrix and one ν."""

    gaussian_class = DenseGaussian


@factor_for(Student, Diagonal)
class DiagonalStudent(Student):
    """Independent Student-t coordinates, each with its own scale and its own ν."""

    gaussian_class = DiagonalGaussian
