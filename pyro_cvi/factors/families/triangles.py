"""Cholesky factors, and their unconstrained form."""

from collections.abc import Mapping

import torch
from torch import Tensor


def cholesky(matrix: Tensor) -> Tensor | None:
    """Return the lower factors, or None if some matrix is not positive definite.

    No jitter is added.
    """
    tril, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed.any() else tril


def lower_root(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of M Mᵀ, from ``(..., D, K)`` to ``(..., D, D)``.

    It uses QR, since forming M Mᵀ would square the condition number.
    """
    upper = torch.linalg.qr(matrix.mT, mode="r").R
    return upper.mT * upper.diagonal(0, -1, -2).sign().unsqueeze(-2)


def inverse_root(tril: Tensor) -> Tensor:
    """Return the lower Cholesky factor of (L Lᵀ)⁻¹, for a ``(..., D, D)`` lower factor L."""
    identity = tril.new_ones(tril.shape[-1]).diag()
    return lower_root(torch.linalg.solve_triangular(tril.mT, identity, upper=True))


def tril_to_fields(tril: Tensor) -> dict[str, Tensor]:
    """Return unconstrained tensors for ``(..., D, D)`` Cholesky factors.

    They are the log of the diagonal, and the strict lower triangle with each row divided by its
    diagonal entry.
    """
    diagonal = tril.diagonal(0, -1, -2)
    return {"log_diagonal": diagonal.log(), "lower": (tril / diagonal.unsqueeze(-1)).tril(-1)}


def tril_from_fields(fields: Mapping[str, Tensor]) -> Tensor:
    """Return the Cholesky factors that ``tril_to_fields`` described."""
    diagonal = fields["log_diagonal"].exp()
    return diagonal.unsqueeze(-1) * fields["lower"].tril(-1) + diagonal.diag_embed()
