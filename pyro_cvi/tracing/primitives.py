"""Operations that are recorded whole, because their meaning is lost in their arithmetic.

A matrix comes with its ``power``: 1 for a precision, -1 for a covariance, and -2 for the lower
Cholesky factor of a covariance.
"""

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from pyro_cvi.utils.numerics import broadcast_shapes


@wrap_torch_function(lambda matrix, power: (matrix,))
def log_det_precision(matrix: Tensor, power: int) -> Tensor:
    """Return log det P, for the precision P that the matrix stands for.

    The matrix has shape ``(*batch, D, D)``, and the result ``(*batch,)``.
    """
    tril = matrix if power == -2 else torch.linalg.cholesky(matrix)
    return (2 if power == 1 else -2) * tril.diagonal(0, -1, -2).log().sum(-1)


def precision_of(matrix: Tensor, power: int) -> Tensor:
    """Return the ``(*batch, D, D)`` precision that a matrix of this shape and power stands for."""
    if power == 1:
        return matrix
    return torch.cholesky_inverse(matrix) if power == -2 else torch.linalg.inv(matrix)


@wrap_torch_function(lambda matrix, vector, power: (matrix, vector))
def mahalanobis(matrix: Tensor, vector: Tensor, power: int) -> Tensor:
    """Return vᵀ P v, for the precision P that the matrix stands for.

    The shapes ``(*batch, D, D)`` and ``(*batch, D)`` give ``(*batch,)``, with broadcasting.
    """
    return (torch.einsum("...i,...ij->...j", vector, precision_of(matrix, power)) * vector).sum(-1)


@wrap_torch_function(lambda probability, least: (probability,))
def nonzero_probability(probability: Tensor, least: float) -> Tensor:
    """Replace zeros by ``least``, as torch clamps a probability before taking its logarithm."""
    return torch.where(probability == 0, least, probability)


def cut_gradient(value: Tensor) -> Tensor:
    """Return the value unchanged, to mark in the graph where the model stops the gradient.

    A replay stops the gradient here too only if it is asked to.
    """
    return value


@wrap_torch_function(lambda table, state: (table, state))
def pick(table: Tensor, state: Tensor) -> Tensor:
    """Return each element's entry of the table, at the position ``state`` on the last axis.

    For K states, ``table`` is ``(*batch, K)``, and ``state`` and the result are ``(*batch,)``. The
    two batch shapes are broadcast against each other.
    """
    shape = broadcast_shapes(table.shape[:-1], state.shape)
    return table.expand(*shape, -1).gather(-1, state.expand(shape).unsqueeze(-1)).squeeze(-1)
