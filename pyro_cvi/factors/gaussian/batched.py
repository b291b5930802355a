"""Algebra on long batches of small ``(..., E, E)`` matrices.

Matrices of order one take elementwise arithmetic, because LAPACK is far too slow for them.
"""

import torch
from torch import Tensor

from pyro_cvi.factors.families.triangles import cholesky


def times(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right``."""
    return left * right if left.shape[-1] == 1 else left @ right


def lower_factor(matrices: Tensor) -> Tensor | None:
    """Return the Cholesky factors, or None if some matrix is not positive definite."""
    if matrices.shape[-1] == 1:
        return matrices.sqrt() if (matrices > 0).all() else None
    return cholesky(matrices)


def factor_or_nan(matrices: Tensor) -> Tensor:
    """Return the Cholesky factors, with NaN for a matrix that has none.

    Unlike ``lower_factor``, this does not wait for the device to say whether all went well.
    """
    if matrices.shape[-1] == 1:
        return matrices.sqrt()
    tril, failed = torch.linalg.cholesky_ex(matrices)
    return tril.masked_fill(failed[..., None, None] != 0, torch.nan)


def solve_lower(tril: Tensor, right: Tensor) -> Tensor:
    """Return L⁻¹ B."""
    if tril.shape[-1] == 1:
        return right / tril
    return torch.linalg.solve_triangular(tril, right, upper=False)


def solve_transposed(tril: Tensor, right: Tensor) -> Tensor:
    """Return L⁻ᵀ B."""
    if tril.shape[-1] == 1:
        return right / tril
    return torch.linalg.solve_triangular(tril.mT, right, upper=True)


def inverse_from_factor(tril: Tensor) -> Tensor:
    """Return (L Lᵀ)⁻¹."""
    root = solve_transposed(tril, tril.new_ones(tril.shape[-1]).diag())
    return times(root, root.mT)


def symmetric(matrices: Tensor) -> Tensor:
    """Return (M + Mᵀ) / 2."""
    return matrices if matrices.shape[-1] == 1 else (matrices + matrices.mT) / 2
