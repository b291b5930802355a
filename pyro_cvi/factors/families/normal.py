"""The coordinates of the Normal family, with T(x) = (x, x²); and of the LogNormal, in log x."""

from torch import Tensor


def natural_parameters(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return η = (m / v, -1 / (2 v)), element by element."""
    return mean / variance, -0.5 / variance


def mean_parameters(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return μ = (m, m² + v), element by element."""
    return mean, mean.square() + variance
