"""Solve with a matrix that is known only by its products."""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_ITERATIONS = 200
_ITERATIONS_PER_CHECK = 10


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], right: Tensor, tolerance: float = 1e-8
) -> Tensor:
    """Solve a system with a unit diagonal. An early stop still gives a direction of ascent."""
    solution, residual, direction = torch.zeros_like(right), right, right
    start = size = residual @ residual
    for iteration in range(1, _MAX_ITERATIONS + 1):
        product = multiply(direction)
        curvature = direction @ product
        # A direction without curvature freezes the solution, and needs no host synchronization.
        length = torch.where(curvature > 0, size / curvature, 0.0)
        solution, residual = solution + length * direction, residual - length * product
        previous, size = size, residual @ residual
        direction = torch.where(curvature > 0, residual + size / previous * direction, 0.0)
        if iteration % _ITERATIONS_PER_CHECK == 0 and (size <= tolerance**2 * start) | (
            curvature <= 0
        ):
            break
    return torch.where(solution.any(), solution, right)
