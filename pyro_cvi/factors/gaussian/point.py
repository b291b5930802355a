"""A point estimate, as a Gaussian narrowed until only its mean matters.

The Gaussian before narrowing is the metric of a damped Newton method. Messages reach it from
the same quadrature and draws as any other factor's, which here act as finite differences.
"""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor, Messages, SampledMessage
from pyro_cvi.factors.gaussian.base import Gaussian, WhitenedGaussian
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.bordered import ArrowGaussian, ChainGaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian

_NARROWING = 1e-3  # of every standard deviation; float32 gradients still resolve it


class Point(Factor):
    steps_naturally = False
    slack = 4 * _NARROWING**2
    structure: ClassVar[type[Gaussian]]

    def __init__(self, metric: Factor) -> None:
        assert isinstance(metric, Gaussian)
        self.metric, self.mean = metric, metric.mean

    @property
    def marginal_variance(self) -> Tensor:
        return _NARROWING**2 * self.metric.marginal_variance

    def at(self, mean: Tensor) -> "Point":
        return type(self)(self.metric.at(mean))

    def shifted(self, change: Tensor) -> "Point":
        return self.at(self.mean + change)

    def variance(self, design: Design) -> Tensor:
        return _NARROWING**2 * self.metric.variance(design)

    log_mean_exp = Gaussian.log_mean_exp

    def entropy(self) -> Tensor:
        """Zero, but for the tiny amount that gives back what the remaining width costs."""
        return self.mean.new_full((), _NARROWING**2 * len(self.mean) / 2)

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Point)
        # With the metric's own change: while that is too stiff, short steps prove nothing.
        return self.metric.divergence(other.metric)

    def draw(self, noise: Tensor) -> Tensor:
        return self.metric.draw(_NARROWING * noise)

    def whiten(self, gradients: Tensor) -> Tensor:
        assert isinstance(self.metric, WhitenedGaussian)
        return _NARROWING * self.metric.whiten(gradients)

    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        gradient, curvature = message.gradient / _NARROWING, message.curvature / _NARROWING**2
        assert isinstance(self.metric, WhitenedGaussian)
        return self.metric.unwhiten(SampledMessage(gradient, curvature))

    def step(self, messages: Messages, rate: float) -> Factor | None:
        metric = self.metric.step(messages, rate)
        return None if metric is None else type(self)(metric)

    def to_fields(self) -> dict[str, Tensor]:
        return self.metric.to_fields()

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        return cls(cls.structure.from_fields(fields))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Factor:
        return cls(cls.structure.independent(mean, variance, pattern))


class DensePoint(Point):
    structure = DenseGaussian


class BlockPoint(Point):
    structure = BlockGaussian


class ChainPoint(Point):
    structure = ChainGaussian


class ArrowPoint(Point):
    structure = ArrowGaussian


class DiagonalPoint(Point):
    structure = DiagonalGaussian
