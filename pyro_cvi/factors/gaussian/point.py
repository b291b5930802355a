"""A point estimate, as a Gaussian narrowed until only its mean matters.

The Gaussian before narrowing is the metric of a damped Newton method. Messages reach it from
the same quadrature and draws as any other factor's, which here act as finite differences.
"""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.factor import Factor, Messages, SampledMessage
from pyro_cvi.factors.gaussian.base import Gaussian, WhitenedGaussian
from pyro_cvi.factors.gaussian.blocks import BlockGaussian, Groups
from pyro_cvi.factors.gaussian.bordered import Arrow, ArrowGaussian, Chain, ChainGaussian
from pyro_cvi.factors.gaussian.dense import Dense, DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.latents import Latent

# Every standard deviation is multiplied by this. Gradients in float32 can still resolve the result.
_NARROWING = 1e-3
# The remaining width costs the ELBO about half of _NARROWING² for each coordinate. That cost varies
# with the metric, so changes of up to several times as much say nothing about the point.
_WIDTH_SLACK = 4 * _NARROWING**2


class Point(Factor):
    """A point estimate of u, which is the mean of the Gaussian ``metric``.

    Each subclass holds a metric of one structure, whose class is ``metric_class``.
    """

    key = "point"
    label = "Delta"
    spellings = {"Delta": None}
    is_point = has_normal_predictors = has_scale_matrix = True

    steps_naturally = False
    slack = _WIDTH_SLACK
    metric_class: ClassVar[type[Gaussian]]

    def __init__(self, metric: Factor) -> None:
        assert isinstance(metric, Gaussian)
        self.metric = metric
        self.mean = metric.mean

    @property
    def marginal_variance(self) -> Tensor:
        """The ``(D,)`` variances of the narrowed Gaussian."""
        return _NARROWING**2 * self.metric.marginal_variance

    def at(self, mean: Tensor) -> "Point":
        """Return the point at another ``(D,)`` value, with the same metric."""
        return type(self)(self.metric.at(mean))

    def shifted(self, change: Tensor) -> "Point":
        return self.at(self.mean + change)

    def no_wider_than(self, sd: float) -> "Point":
        """Return the same point, with a metric that has no standard deviation above ``sd``."""
        return type(self)(self.metric.no_wider_than(sd))

    def pattern_for(self, planned: Tensor | None) -> Tensor | None:
        return self.metric.pattern_for(planned)

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls.independent(mean, variance, pattern)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"value": latent.constrain(self.mean[span].reshape(latent.free_shape))}

    def variance(self, design: Design) -> Tensor:
        return _NARROWING**2 * self.metric.variance(design)

    log_mean_exp = Gaussian.log_mean_exp

    def entropy(self) -> Tensor:
        """Return a tiny constant that makes up for what the remaining width costs the ELBO."""
        return self.mean.new_full((), _NARROWING**2 * len(self.mean) / 2)

    def divergence(self, other: Factor) -> Tensor:
        """Return the KL divergence between the two metrics.

        It counts the change of the metric as well as that of the point, because short steps do not
        show convergence while the metric is too stiff.
        """
        assert isinstance(other, Point)
        return self.metric.divergence(other.metric)

    def draw(self, noise: Tensor) -> Tensor:
        return self.metric.draw(_NARROWING * noise)

    def whiten(self, gradients: Tensor) -> Tensor:
        """Return ∂f/∂ε given ∂f/∂u, for the draws of the narrowed Gaussian."""
        assert isinstance(self.metric, WhitenedGaussian)
        return _NARROWING * self.metric.whiten(gradients)

    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        """Return the message with derivatives in u, given one with derivatives in ε."""
        gradient = message.gradient / _NARROWING
        curvature = message.curvature / _NARROWING**2
        assert isinstance(self.metric, WhitenedGaussian)
        return self.metric.unwhiten(SampledMessage(gradient, curvature))

    def step(self, messages: Messages, rate: float) -> Factor | None:
        metric = self.metric.step(messages, rate)
        return None if metric is None else type(self)(metric)

    def to_fields(self) -> dict[str, Tensor]:
        return self.metric.to_fields()

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        return cls(cls.metric_class.from_fields(fields))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Factor:
        """Return the point at ``mean``, whose metric is diagonal with these ``(D,)`` variances."""
        return cls(cls.metric_class.independent(mean, variance, pattern))


@factor_for(Point, Dense)
class DensePoint(Point):
    """A point whose metric has a full precision matrix."""

    metric_class = DenseGaussian


@factor_for(Point, Groups)
class BlockPoint(Point):
    """A point whose metric has independent groups."""

    metric_class = BlockGaussian


@factor_for(Point, Chain)
class ChainPoint(Point):
    """A point whose metric is a chain of groups, with any shared coordinates."""

    metric_class = ChainGaussian


@factor_for(Point, Arrow)
class ArrowPoint(Point):
    """A point whose metric has groups that are independent given the shared coordinates."""

    metric_class = ArrowGaussian


@factor_for(Point, Diagonal)
class DiagonalPoint(Point):
    """A point whose metric has independent coordinates."""

    metric_class = DiagonalGaussian
