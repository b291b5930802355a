"""The mean gradient and curvature of f(ε) under standard normal ε, from draws."""

import torch
from torch import Tensor

from pyro_cvi.factors.factor import SampledMessage

_MAX_REGRESSION_COLUMNS = 30


def quadratic_features(columns: int) -> int:
    return 1 + columns * (columns + 1) // 2


def pathwise(
    noise: Tensor, gradients: Tensor, full: bool, is_symmetric: bool = True
) -> SampledMessage:
    """From gradients alone, by Stein's identity E[∇²f] = E[∇f εᵀ]. Shapes are ``(S, D)``."""
    if not full:
        return SampledMessage(gradients.mean(0), -(gradients * noise).mean(0))
    moment = gradients.mT @ noise / len(noise)
    return SampledMessage(gradients.mean(0), -(moment + moment.mT) / 2 if is_symmetric else -moment)


def mutual_part(message: SampledMessage) -> SampledMessage:
    """Without the curvature between two coordinates of which only one feels the other.

    Behind a cut the Jacobian of the gradient is not symmetric, and its symmetric part may be
    indefinite.
    """
    jacobian = message.curvature
    if jacobian.dim() == 1:
        return message
    smaller = jacobian.where(jacobian.abs() <= jacobian.mT.abs(), jacobian.mT)
    return SampledMessage(message.gradient, (smaller + smaller.mT) / 2)


def with_jumps(noise: Tensor, values: Tensor, message: SampledMessage) -> SampledMessage:
    """Add what gradients cannot see (jumps, values read into Python) from the ``(S,)`` values.

    The pathwise quadratic serves as a control variate. What it leaves is regressed on the
    statistics of ε where there are enough draws, which is exact for a quadratic f, and is
    correlated with them otherwise.
    """
    count, columns = noise.shape
    full = message.curvature.dim() == 2
    bent = noise @ message.curvature if full else noise * message.curvature
    residual = values - noise @ message.gradient + (bent * noise).sum(-1) / 2
    residual = residual - residual.mean()
    slope = residual @ noise / count
    if not full:
        bend = residual @ noise.square() / count
    elif columns > _MAX_REGRESSION_COLUMNS or count < 4 * quadratic_features(columns):
        bend = noise.mT * residual @ noise / count
    else:
        row, column = torch.tril_indices(columns, columns, device=noise.device)
        features = noise[:, row] * noise[:, column]
        features = features - features.mean(0)
        bend = torch.zeros_like(message.curvature)
        bend[row, column] = torch.linalg.solve(features.mT @ features, residual @ features)
        bend = bend + bend.mT
    return SampledMessage(message.gradient + slope, message.curvature - bend)
