"""Fixed points and weights for the expectation under a standard normal in several dimensions."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pyro_cvi.messages.quadrature import hermite_rule

_POINTS_OVER_ALL_ROWS = 2**18
_LEAST_POINTS, _MOST_POINTS = 64, 4096
_LEAST_NODES, _MOST_NODES = 4, 16  # along each axis of a product rule
_MOST_AXES = 4  # with more, its few nodes err alike in all rows, and scattered points do better
_LEAST_POINTS_PER_AXIS = 16
_ROTATIONS = 64
_FEW_NODES = (7, 5, 4)  # along each axis, by the number of axes


def _product_rule(nodes: int, length: int) -> tuple[Tensor, Tensor]:
    axis, projection = hermite_rule(nodes, torch.device("cpu"), torch.float64)
    points = torch.cartesian_prod(*[axis] * length).reshape(-1, length)
    weights = torch.cartesian_prod(*[projection[0]] * length).reshape(-1, length).prod(-1)
    kept = weights > 1e-12  # the far corners add nothing, but may overflow
    return points[kept].mT[None], weights[kept] / weights[kept].sum()


def _scattered_rule(count: int, length: int, shared: int) -> tuple[Tensor, Tensor]:
    """Sobol points with exact moments to the third. Rows turn them, so that errors cancel."""
    with torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(length, True, seed=0).draw(
            count // 2, dtype=torch.float64
        )
        half = torch.special.ndtri(uniform.clamp(0.25 / count, 1 - 0.25 / count)).mT
        half = torch.linalg.solve_triangular(
            torch.linalg.cholesky(2 * half @ half.mT / count), half, upper=False
        )
        rotations = torch.eye(length, dtype=torch.float64).repeat(_ROTATIONS, 1, 1)
        own = torch.empty_like(rotations[:, shared:, shared:]).normal_(
            generator=torch.Generator().manual_seed(0)
        )
        rotations[:, shared:, shared:] = torch.linalg.qr(own).Q
    return rotations @ torch.cat([half, -half], -1), half.new_full((count,), 1 / count)


@lru_cache(maxsize=64)
def _rule(
    budget: int, length: int, shared: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """``(variants, E, P)`` standard normal points, and ``(P,)`` weights."""
    nodes = min(_MOST_NODES * (2 if length == 1 else 1), int(budget ** (1 / length) + 1e-9))
    if nodes >= _LEAST_NODES and length <= _MOST_AXES:
        points, weights = _product_rule(nodes, length)
    else:
        least = 2 ** math.ceil(math.log2(_LEAST_POINTS_PER_AXIS * length))
        points, weights = _scattered_rule(max(budget, least), length, shared)
    return points.to(device, dtype), weights.to(device, dtype)


def rule_for_rows(rows: int, length: int, shared: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Many rows take few points each, since their errors cancel and their variances are small."""
    wanted = 2 ** int(math.log2(max(1, _POINTS_OVER_ALL_ROWS // rows)))
    return _rule(
        min(_MOST_POINTS, max(_LEAST_POINTS, wanted)), length, shared, like.device, like.dtype
    )


@lru_cache(maxsize=64)
def few_points(length: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """``(P, E)`` points and ``(P,)`` weights, for a function that is costly at each."""
    if length <= len(_FEW_NODES):
        points, weights = _product_rule(_FEW_NODES[length - 1], length)
    else:
        points, weights = _scattered_rule(_LEAST_POINTS, length, length)
    return points[0].mT.to(device, dtype), weights.to(device, dtype)
