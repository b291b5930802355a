"""The coordinates of the multivariate normal family, with T(x) = (x, x xᵀ)."""

import torch
from torch import Tensor


def natural_parameters(mean: Tensor, scale_tril: Tensor) -> tuple[Tensor, Tensor]:
    """Return η = (Σ⁻¹ m, -Σ⁻¹ / 2), of shapes ``(..., D)`` and ``(..., D, D)``."""
    shift = torch.cholesky_solve(mean.unsqueeze(-1), scale_tril).squeeze(-1)
    return shift, -0.5 * torch.cholesky_inverse(scale_tril)


def mean_parameters(mean: Tensor, scale_tril: Tensor) -> tuple[Tensor, Tensor]:
    """Return μ = (m, m mᵀ + Σ), of shapes ``(..., D)`` and ``(..., D, D)``."""
    return mean, mean.unsqueeze(-1) * mean.unsqueeze(-2) + scale_tril @ scale_tril.mT
