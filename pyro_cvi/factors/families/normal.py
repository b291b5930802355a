"""The coordinates of the Normal family, with T(x) = (x, x²); and of the LogNormal, in log x."""

from torch import Tensor


def natural_parameters(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """η = (m / v, -1 / 2v)."""
    return mean / variance, -0.5 / variance


def mean_parameters(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """μ = (m, m² + v)."""
    return mean, mean.square() + variance
