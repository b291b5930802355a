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
_LEAST_DF, _MOST_DF = 1.0, 200.0  # from a Cauchy to what no data tells from a Gaussian


class Student(Factor):
    key, label = "studentt", "StudentT"
    spellings = dict.fromkeys(("StudentT", "MultivariateStudentT"), REAL)
    has_scale_matrix = True
    has_natural_step = False

    gaussian_class: ClassVar[type[Gaussian]]

    @classmethod
    def noise_size(cls, coordinates: int, free_size: int) -> int:
        return 3 * coordinates

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.independent(mean, variance, pattern)

    def __init__(self, gaussian: Any, df: Tensor) -> None:
        self.gaussian, self.df, self.mean = gaussian, df, gaussian.mean
        self.length = self.size // len(df)  # of the vector that shares a factor

    @property
    def marginal_variance(self) -> Tensor:
        """The squared scale, which is the variance at ν = ∞."""
        return self.gaussian.marginal_variance

    def covariance_root(self, index: Tensor) -> Tensor:
        return self.gaussian.covariance_root(index)

    @property
    def scale(self) -> Tensor:
        """The scale matrix's triangular root, or its ``(D,)`` diagonal."""
        return self.gaussian.scale

    def standardized(self, deviations: Tensor) -> Tensor:
        return self.gaussian.standardized(deviations)

    def with_scale(self, mean: Tensor, scale: Tensor) -> "Student":
        return type(self)(self.gaussian.with_scale(mean, scale), self.df)

    def shape_gradient(self, noise: Tensor, gradients: Tensor, ranks: Ranks) -> Tensor:
        """The ELBO's gradient in 1 / ν, from the terms' ``(S, D)`` gradients at the draws.

        It is zero where it would take ν out of its range.
        """
        with torch.enable_grad():
            tails = (1 / self.df).requires_grad_()
            other = type(self)(self.gaussian, 1 / tails)
            drawn = (other.draw(noise) * gradients).sum() / len(noise)
            (gradient,) = torch.autograd.grad(drawn + other.entropy() / ranks.count, tails)
            gradient = ranks.sum(gradient)
        is_held = torch.where(gradient > 0, self.df <= _LEAST_DF, self.df >= _MOST_DF)
        return gradient.masked_fill(is_held, 0.0)

    def with_shape_step(self, step: Tensor, is_natural: bool) -> "Student":
        """With 1 / ν moved by a multiple of its gradient, in its own metric if ``is_natural``."""
        # The scale and ν trade off against each other, so a natural ν takes half a step.
        metric = 2 * self.tail_information if is_natural else 1.0
        tails = (1 / self.df + step / metric).clamp(min=1 / _MOST_DF)
        return type(self)(self.gaussian, (1 / tails).clamp(_LEAST_DF, _MOST_DF))

    def concentrated(self, times: float) -> "Student":
        return type(self)(self.gaussian.concentrated(times), self.df)

    def shifted(self, change: Tensor) -> "Student":
        return type(self)(self.gaussian.shifted(change), self.df)

    def draw(self, noise: Tensor) -> Tensor:
        """From three columns of noise for each coordinate."""
        size, half = self.size, self.df / 2
        logs = log_draw(half, noise[..., size : size + 2 * len(half)]) - half.log()
        return self.mean + (self.gaussian.draw(noise[..., :size]) - self.mean) * (-logs / 2).exp()

    def log_prob(self, value: Tensor, kept: Tensor | None = None) -> Tensor:
        """With a ``(D,)`` mask, the marginal density of the ``kept`` coordinates."""
        index = (
            torch.arange(self.size, device=value.device) if kept is None else kept.nonzero()[:, 0]
        )
        own: Any
        if self.length > 1:
            own = dist.MultivariateStudentT(
                self.df[0], self.mean[index], self.covariance_root(index)
            )
        else:
            scale = self.marginal_variance[index].sqrt()
            own = dist.StudentT(self.df[index], self.mean[index], scale).to_event(1)
        return own.log_prob(value[..., index])

    def entropy(self) -> Tensor:
        half, joint = self.df / 2, (self.df + self.length) / 2
        standard = half.lgamma() - joint.lgamma() + joint * (joint.digamma() - half.digamma())
        standard = standard + self.length / 2 * (math.pi * self.df).log()
        return standard.sum() - self.gaussian.log_det_precision / 2

    @property
    def tail_information(self) -> Tensor:
        """Fisher's, in 1 / ν."""
        df, length = self.df, self.length
        bend = ((df / 2).polygamma(1) - ((df + length) / 2).polygamma(1)) / 4
        rest = length * (df + length + 4) / (2 * df * (df + length) * (df + length + 2))
        return df**4 * (bend - rest)

    def divergence(self, other: Factor) -> Tensor:
        """It has no closed form, and only measures steps. This one agrees with it for large ν."""
        assert isinstance(other, Student)
        tails = self.tail_information @ (1 / self.df - 1 / other.df).square() / 2
        return self.gaussian.divergence(other.gaussian) + tails

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """None, since it has no natural parameters: only gradients move it."""
        return None

    def to_fields(self) -> dict[str, Tensor]:
        return {**self.gaussian.to_fields(), "log_df": self.df.log()}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        gaussian: Any = cls.gaussian_class.from_fields(fields)
        return cls(gaussian, fields["log_df"].exp())

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Factor:
        count = 1 if cls.structure.is_full else len(mean)
        return cls(
            cls.gaussian_class.independent(mean, variance), mean.new_full((count,), _FIRST_DF)
        )


@factor_for(Student, Dense)
class DenseStudent(Student):
    gaussian_class = DenseGaussian


@factor_for(Student, Diagonal)
class DiagonalStudent(Student):
    gaussian_class = DiagonalGaussian
