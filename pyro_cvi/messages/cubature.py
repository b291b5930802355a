"""Gaussian expectations of a smooth function of several predictors, by a fixed rule.

The messages are the exact derivatives of the rule's own value in each row's mean and covariance.
So the ELBO that the steps climb has no noise, and they stop as they do for any quadrature.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.rules import rule_for_rows
from pyro_cvi.utils.numerics import row_chunks

# A node with less weight than this is not held against q if its value is not finite.
_NEGLIGIBLE = 1e-6


def column_moments(columns: Columns, factors: Sequence[Factor]) -> tuple[Tensor, Tensor]:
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


def _chunks(bound: BlockPiece, mean: Tensor) -> tuple[Iterator[slice], Tensor, Tensor]:
    assert bound.columns is not None
    points, weights = rule_for_rows(len(mean), mean.shape[-1], bound.columns.shared, mean)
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


@torch.no_grad()
def _with_differences(function: RowFunction, rows: slice, nodes: Tensor, slopes: Tensor) -> Tensor:
    """The ``(P, E, R)`` slopes at the nodes, by central differences where they are not finite."""
    steps = torch.finfo(nodes.dtype).eps ** (1 / 3) * (1 + nodes.abs())
    axes = torch.eye(nodes.shape[1], dtype=nodes.dtype, device=nodes.device).unsqueeze(-1)
    changes = [function(nodes + x * steps, rows) - function(nodes - x * steps, rows) for x in axes]
    return slopes.where(slopes.isfinite(), torch.stack(changes, 1) / (2 * steps))


def _repaired_values(function: RowFunction, rows: slice, nodes: Tensor, weights: Tensor) -> Tensor:
    """The function's ``(P, R)`` values, with a gradient that is finite wherever they are."""
    own = nodes.detach().requires_grad_()
    values = function(own, rows)
    slopes = _with_differences(function, rows, own, derivative(values.sum(), own, again=False))
    slopes = slopes.where(slopes.isfinite() | (weights > _NEGLIGIBLE)[:, None, None], 0.0)
    return values.detach() + (slopes * (nodes - nodes.detach())).sum(1)


def _average(
    bound: BlockPiece,
    rows: slice,
    mean: Tensor,
    covariance: Tensor,
    rule: tuple[Tensor, Tensor],
    repairs: bool = False,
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
    # With the rows adjacent in memory, a sum over a few predictors is vectorized.
    nodes = (mean.unsqueeze(-1) + root @ points).permute(2, 1, 0).contiguous()
    if repairs:
        values = _repaired_values(bound.function, rows, nodes, weights)
    else:
        values = bound.function(nodes, rows)
    if len(rule[0]) == 1:  # only a product rule has far nodes
        values = values.where(values.isfinite() | (weights > _NEGLIGIBLE)[:, None], 0.0)
    return torch.where(failed > 0, math.nan, weights @ values)


def cubature_moments(bound: BlockPiece, factors: Sequence[Factor]) -> Moments:
    assert bound.columns is not None
    mean, covariance = column_moments(bound.columns, factors)
    chunks, points, weights = _chunks(bound, mean)
    return Moments(
        torch.cat([_average(bound, c, mean[c], covariance[c], (points, weights)) for c in chunks])
    )


def send_cubature(
    bound: BlockPiece,
    number: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    repairs: bool = False,
) -> None:
    """With ``repairs``, differences stand in for the gradients that are not finite."""
    assert bound.columns is not None
    mean, covariance = column_moments(bound.columns, factors)
    chunks, points, weights = _chunks(bound, mean)
    for rows in chunks:
        with torch.enable_grad():
            own = [tensor[rows].detach().clone().requires_grad_() for tensor in (mean, covariance)]
            average = _average(bound, rows, own[0], own[1], (points, weights), repairs)
            total = average @ scale[rows].detach()
            mean[rows], covariance[rows] = torch.autograd.grad(total, own, materialize_grads=True)
    send_columns(bound.columns, number, mean, -(covariance + covariance.mT), messages)


def send_columns(
    columns: Columns, number: int, slope: Tensor, curvature: Tensor, messages: Messages
) -> None:
    """The block's share of ``(R, E)`` slopes and ``(R, E, E)`` curvatures."""
    elements = list(columns.elements[number])
    slope, curvature = slope[:, elements], curvature[:, elements][:, :, elements]
    if len(elements) == 1:
        slope, curvature = slope[:, 0], curvature[:, 0, 0]
    messages.add(columns.designs[number], slope, curvature)
