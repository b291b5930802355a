"""Gaussian expectations of a smooth function of several predictors, by a fixed rule.

The messages are the exact derivatives of the rule's own value in each row's mean and covariance.
So the ELBO that the steps climb has no noise, and they stop as they do for any quadrature.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.quadrature import hermite_rule
from pyro_cvi.numerics import row_chunks
from pyro_cvi.planning.plan import BoundPiece, Columns

_POINTS_OVER_ALL_ROWS = 2**18
_LEAST_POINTS, _MOST_POINTS = 64, 4096
_LEAST_NODES, _MOST_NODES = 4, 32  # along each axis of a product rule
_LEAST_POINTS_PER_AXIS = 16
_ROTATIONS = 64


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
    nodes = min(_MOST_NODES, int(budget ** (1 / length) + 1e-9))
    if nodes >= _LEAST_NODES:
        points, weights = _product_rule(nodes, length)
    else:
        least = 2 ** math.ceil(math.log2(_LEAST_POINTS_PER_AXIS * length))
        points, weights = _scattered_rule(max(budget, least), length, shared)
    return points.to(device, dtype), weights.to(device, dtype)


def _moments(columns: Columns, factors: Sequence[Factor]) -> tuple[Tensor, Tensor]:
    """``(R, E)`` and ``(R, E, E)``."""
    mean = columns.offset.clone()
    covariance = mean.new_zeros(*mean.shape, mean.shape[-1])
    for number, design in columns.designs.items():
        own = torch.tensor(columns.elements[number], device=mean.device)
        mean[:, own] += design.apply(factors[number].mean).reshape(-1, len(own))
        covariance[:, own[:, None], own] += (
            factors[number].variance(design).reshape(-1, len(own), len(own))
        )
    return mean, covariance


def _chunks(bound: BoundPiece, mean: Tensor) -> tuple[Iterator[slice], Tensor, Tensor]:
    assert bound.columns is not None
    wanted = 2 ** int(math.log2(max(1, _POINTS_OVER_ALL_ROWS // len(mean))))
    budget = min(_MOST_POINTS, max(_LEAST_POINTS, wanted))
    points, weights = _rule(budget, mean.shape[-1], bound.columns.shared, mean.device, mean.dtype)
    each = len(weights) if bound.function else 1
    return (
        row_chunks(len(mean), each * max(mean.shape[-1], bound.columns.width // 8)),
        points,
        weights,
    )


def _tilted(mean: Tensor, covariance: Tensor, power: int) -> Tensor:
    """E[aᵖ exp(b)]. The exponential shifts the mean of a by their covariance."""
    shifted = mean[:, 0] + covariance[:, 0, 1]
    moment = shifted if power == 1 else shifted.square() + covariance[:, 0, 0]
    return moment * (mean[:, 1] + covariance[:, 1, 1] / 2).exp()


def _average(
    bound: BoundPiece, rows: slice, mean: Tensor, covariance: Tensor, rule: tuple[Tensor, Tensor]
) -> Tensor:
    if bound.function is None:
        assert bound.columns is not None
        return _tilted(mean, covariance, bound.columns.power)
    points, weights = rule
    # Predictors may repeat each other or be constant. No design has a share in those directions.
    variance, eps = covariance.detach().diagonal(0, -1, -2), torch.finfo(mean.dtype).eps
    floor = torch.where(variance > 0, eps**0.7 * variance, eps**2)
    root, failed = torch.linalg.cholesky_ex(covariance + floor.diag_embed())
    if len(points) > 1:
        points = points[
            torch.arange(rows.start, rows.start + len(mean), device=mean.device) % len(points)
        ]
    values = bound.function((mean.unsqueeze(-1) + root @ points).permute(2, 1, 0), rows)
    return torch.where(failed > 0, math.nan, weights @ values)


def cubature_moments(bound: BoundPiece, factors: Sequence[Factor]) -> Moments:
    assert bound.columns is not None
    mean, covariance = _moments(bound.columns, factors)
    chunks, points, weights = _chunks(bound, mean)
    return Moments(
        torch.cat([_average(bound, c, mean[c], covariance[c], (points, weights)) for c in chunks])
    )


def send_cubature(
    bound: BoundPiece, number: int, factors: Sequence[Factor], scale: Tensor, messages: Messages
) -> None:
    assert bound.columns is not None
    mean, covariance = _moments(bound.columns, factors)
    chunks, points, weights = _chunks(bound, mean)
    for rows in chunks:
        with torch.enable_grad():
            own = [tensor[rows].detach().clone().requires_grad_() for tensor in (mean, covariance)]
            total = _average(bound, rows, own[0], own[1], (points, weights)) @ scale[rows].detach()
            mean[rows], covariance[rows] = torch.autograd.grad(total, own, materialize_grads=True)
    elements = list(bound.columns.elements[number])
    slope, bend = mean[:, elements], covariance[:, elements][:, :, elements]
    curvature = -(bend + bend.mT)
    if len(elements) == 1:
        slope, curvature = slope[:, 0], curvature[:, 0, 0]
    messages.add(bound.columns.designs[number], slope, curvature)
