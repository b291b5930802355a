"""Solve with a matrix that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

# This bounds the cost of one step of q. The next step makes up for an unfinished solve.
_MAX_ITERATIONS = 200
# Each test of convergence waits for the device, so it is made only this often.
_ITERATIONS_PER_CHECK = 10
# The relative residual at which a solve counts as exact: about the root of float64's precision.
EXACT_TOLERANCE = 1e-8


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second).unsqueeze(-1)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], right: Tensor, tolerance: float = EXACT_TOLERANCE
) -> Tensor:
    """Solve M x = ``right`` for each of its ``(..., D)`` vectors, where ``multiply`` computes M v.

    There is no preconditioner, so the symmetric M should be scaled to have a diagonal near one. The
    iteration stops when the residual has shrunk by the factor ``tolerance``, or when it meets a
    direction without positive curvature. An early stop still gives a direction of ascent, which is
    ``right`` itself if no progress was made.
    """
    solution = torch.zeros_like(right)
    residual = direction = right
    first_squared_norm = squared_norm = _dot(residual, residual)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        product = multiply(direction)
        curvature = _dot(direction, product)
        # A direction without curvature freezes the solution, and needs no host synchronization.
        length = torch.where(curvature > 0, squared_norm / curvature, 0.0)
        solution = solution + length * direction
        residual = residual - length * product
        last_squared_norm = squared_norm
        squared_norm = _dot(residual, residual)
        conjugate = residual + squared_norm / last_squared_norm * direction
        direction = torch.where(curvature > 0, conjugate, 0.0)
        if iteration % _ITERATIONS_PER_CHECK == 0:
            is_solved = squared_norm <= tolerance**2 * first_squared_norm
            if (is_solved | (curvature <= 0)).all():
                break
    return torch.where(solution.any(-1, True), solution, right)
