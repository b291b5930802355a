"""The mean gradient and curvature of f(ε) under standard normal ε, from draws."""

import torch
from torch import Tensor

from pyro_cvi.factors.factor import SampledMessage

# The most columns D for which values are regressed on all products of two. That solve costs D⁶.
_MAX_REGRESSION_COLUMNS = 30
# The draws that this regression needs for each feature. An antithetic pair has the same products,
# so this is two distinct rows for each.
DRAWS_PER_FEATURE = 4


def quadratic_features(columns: int) -> int:
    """Return the number of distinct products of two columns, plus one for the constant."""
    return 1 + columns * (columns + 1) // 2


def pathwise(
    noise: Tensor, gradients: Tensor, full: bool, is_symmetric: bool = True
) -> SampledMessage:
    """Return E[∇f] and -E[∇²f] from ``(S, D)`` noise and gradients, by E[∇²f] = E[∇f εᵀ].

    The curvature is ``(D, D)`` if ``full``, and otherwise its ``(D,)`` diagonal. A full one is
    symmetrized if ``is_symmetric``.
    """
    if not full:
        return SampledMessage(gradients.mean(0), -(gradients * noise).mean(0))
    moment = gradients.mT @ noise / len(noise)
    if is_symmetric:
        return SampledMessage(gradients.mean(0), -(moment + moment.mT) / 2)
    return SampledMessage(gradients.mean(0), -moment)


def mutual_part(message: SampledMessage) -> SampledMessage:
    """Return the message with the smaller of each pair of mirrored entries in its curvature.

    Behind a cut the Jacobian of the gradient is not symmetric, and its symmetric part may be
    indefinite. This drops the curvature between two coordinates of which only one feels the other.
    """
    jacobian = message.curvature
    if jacobian.dim() == 1:
        return message
    smaller = jacobian.where(jacobian.abs() <= jacobian.mT.abs(), jacobian.mT)
    return SampledMessage(message.gradient, (smaller + smaller.mT) / 2)


def with_jumps(noise: Tensor, values: Tensor, message: SampledMessage) -> SampledMessage:
    """Add what gradients cannot see (jumps, values read into Python) from the ``(S,)`` values.

    The quadratic of the pathwise ``message`` serves as a control variate. What it leaves is
    regressed on the statistics of the ``(S, D)`` noise where there are enough draws, which is exact
    for a quadratic f. Otherwise it is correlated with them.
    """
    count, columns = noise.shape
    full = message.curvature.dim() == 2
    bent = noise @ message.curvature if full else noise * message.curvature
    residual = values - noise @ message.gradient + (bent * noise).sum(-1) / 2
    residual = residual - residual.mean()
    slope = residual @ noise / count
    if not full:
        hessian = residual @ noise.square() / count
    elif columns > _MAX_REGRESSION_COLUMNS or count < DRAWS_PER_FEATURE * quadratic_features(
        columns
    ):
        hessian = noise.mT * residual @ noise / count
    else:
        row, column = torch.tril_indices(columns, columns, device=noise.device)
        features = noise[:, row] * noise[:, column]
        features = features - features.mean(0)
        hessian = torch.zeros_like(message.curvature)
        hessian[row, column] = torch.linalg.solve(features.mT @ features, residual @ features)
        hessian = hessian + hessian.mT
    return SampledMessage(message.gradient + slope, message.curvature - hessian)
