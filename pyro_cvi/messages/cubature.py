"""Gaussian expectations of a smooth function of several predictors, by a fixed rule.

The messages are the exact derivatives of the rule's own value in each row's mean and covariance.
So the ELBO that the steps climb has no noise, and they stop as they do for any quadrature.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.forms.row_program import RowProgram
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT, cubature_arithmetic
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.messages.derivatives import derivative
from pyro_cvi.messages.rules import Rule, rule_for_rows
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import row_chunks

# A node with less weight than this is not held against q if its value is not finite.
_NEGLIGIBLE = 1e-6
# A program's intermediate values may together fill this many chunks, since each alone is small.
CHUNKS_PER_PROGRAM = 8
# Each variance is raised by the machine epsilon to this power, relative to itself. That is far
# enough above rounding for a singular covariance to factorize, and too little to move the result.
_FLOOR_POWER = 0.7
_MOST_AT_ONCE = 2**22  # values at the nodes of rows that share them, which are taken in one chunk
_CALLS = 60  # of torch in one pass, as ``work`` counts them


def column_moments(columns: Columns, factors: Sequence[Factor]) -> tuple[Tensor, Tensor]:
    """Return the ``(R, E)`` means and the ``(R, E, E)`` covariances of each row's predictors."""
    if len(columns.designs) == 1:
        ((block_index, design),) = columns.designs.items()
        if columns.elements[block_index] == tuple(range(columns.offset.shape[-1])):
            factor, length = factors[block_index], columns.offset.shape[-1]
            mean = columns.offset + design.apply(factor.mean).reshape(-1, length)
            variance = factor.variance(design).reshape(-1, length, length)
            if len(variance) == len(mean):  # which saves scattering the rows' matrices
                return mean, variance
    mean = columns.offset.clone()
    covariance = mean.new_zeros(*mean.shape, mean.shape[-1])
    for block_index, design in columns.designs.items():
        factor = factors[block_index]
        elements = torch.tensor(columns.elements[block_index], device=mean.device)
        count = len(elements)
        mean[:, elements] += design.apply(factor.mean).reshape(-1, count)
        covariance[:, elements[:, None], elements] += factor.variance(design).reshape(
            -1, count, count
        )
    return mean, covariance


def with_floor(covariance: Tensor) -> Tensor:
    """Return ``(..., E, E)`` covariances whose variances are raised just enough to factorize.

    Predictors may repeat each other or be constant. No design has a share in those directions.
    """
    variance = covariance.detach().diagonal(0, -1, -2)
    eps = torch.finfo(covariance.dtype).eps
    return covariance + torch.where(variance > 0, eps**_FLOOR_POWER * variance, eps**2).diag_embed()


def _chunks_and_rule(piece: BlockPiece, mean: Tensor) -> tuple[Iterator[slice], Rule]:
    """Return the chunks in which to take the piece's rows, and the rule for ``(R, E)`` means."""
    assert piece.columns is not None
    rows, length = mean.shape
    points, weights = rule_for_rows(
        rows, length, piece.columns.shared, mean, piece.columns.is_frugal
    )
    points_per_row = len(weights) if piece.function else 1
    work.add(_CALLS + cubature_arithmetic(rows, points_per_row, length, piece.columns.width))
    width = max(length, piece.columns.width // CHUNKS_PER_PROGRAM)
    return row_chunks(rows, points_per_row * width), (points, weights)


def _tilted(mean: Tensor, covariance: Tensor, power: int) -> Tensor:
    """Return E[aᵖ exp(b)] in each row, for jointly normal a and b and a power p of 1 or 2.

    It is E[exp(b)] times the moment of a, after the mean of a is shifted by Cov[a, b]. The means
    are ``(n, 2)``, and the covariances are ``(n, 2, 2)``.
    """
    shifted = mean[:, 0] + covariance[:, 0, 1]
    moment = shifted if power == 1 else shifted.square() + covariance[:, 0, 0]
    return moment * (mean[:, 1] + covariance[:, 1, 1] / 2).exp()


@torch.no_grad()
def _with_differences(function: RowFunction, rows: slice, nodes: Tensor, slopes: Tensor) -> Tensor:
    """Return the ``(P, E, n)`` slopes, with central differences where they are not finite."""
    # The cube root balances the rounding of a central difference against its truncation.
    steps = torch.finfo(nodes.dtype).eps ** (1 / 3) * (1 + nodes.abs())
    axes = torch.eye(nodes.shape[1], dtype=nodes.dtype, device=nodes.device).unsqueeze(-1)
    changes = [
        function(nodes + axis * steps, rows) - function(nodes - axis * steps, rows) for axis in axes
    ]
    return slopes.where(slopes.isfinite(), torch.stack(changes, 1) / (2 * steps))


def _repaired_values(function: RowFunction, rows: slice, nodes: Tensor, weights: Tensor) -> Tensor:
    """Return the function's ``(P, n)`` values, with a gradient that is finite wherever they are."""
    leaf = nodes.detach().requires_grad_()
    values = function(leaf, rows)
    slopes = _with_differences(function, rows, leaf, derivative(values.sum(), leaf, again=False))
    slopes = slopes.where(slopes.isfinite() | (weights > _NEGLIGIBLE)[:, None, None], 0.0)
    return values.detach() + (slopes * (nodes - nodes.detach())).sum(1)


def _average(
    piece: BlockPiece,
    rows: slice,
    mean: Tensor,
    covariance: Tensor,
    rule: Rule,
    repairs: bool = False,
) -> Tensor:
    """Return the ``(n,)`` expectations of the piece's body in a chunk of n ``rows``.

    ``mean`` and ``covariance`` are those rows', ``(n, E)`` and ``(n, E, E)``. A row whose
    covariance cannot be factorized gives NaN.
    """
    if piece.function is None:
        assert piece.columns is not None
        return _tilted(mean, covariance, piece.columns.power)
    points, weights = rule
    is_product_rule = len(points) == 1
    root, failed = torch.linalg.cholesky_ex(with_floor(covariance))
    if not is_product_rule:
        positions = torch.arange(rows.start, rows.start + len(mean), device=mean.device)
        points = points[positions % len(points)]
    # With the rows adjacent in memory, a sum over a few predictors is vectorized.
    nodes = (mean.unsqueeze(-1) + root @ points).permute(2, 1, 0).contiguous()
    if repairs:
        values = _repaired_values(piece.function, rows, nodes, weights)
    else:
        values = piece.function(nodes, rows)
    if is_product_rule:  # only a product rule has far nodes
        values = values.where(values.isfinite() | (weights > _NEGLIGIBLE)[:, None], 0.0)
    return torch.where(failed > 0, math.nan, weights @ values)


def _common_average(piece: BlockPiece, mean: Tensor, covariance: Tensor) -> Tensor | None:
    """Return the ``(R,)`` expectations of rows that share ``(1, E)`` and ``(1, E, E)`` moments.

    They then share their nodes, and all that is computed from those alone. The result is None
    without a product rule, since scattered points must differ between rows for errors to cancel.
    """
    columns, rows = piece.columns, len(piece.weight)
    assert columns is not None and isinstance(piece.function, RowProgram)
    points, weights = rule_for_rows(rows, mean.shape[-1], columns.shared, mean, columns.is_frugal)
    if len(points) > 1 or rows * len(weights) > _MOST_AT_ONCE:
        return None
    passes = WITH_GRADIENT if mean.requires_grad else 1
    work.add(_CALLS, passes * rows * len(weights) * columns.width)
    root, failed = torch.linalg.cholesky_ex(with_floor(covariance))
    nodes = (mean.unsqueeze(-1) + root @ points).permute(2, 1, 0)
    values = piece.function.values(nodes, slice(None)).to(mean.dtype).expand(len(weights), rows)
    average = weights @ values
    return average if (average.isfinite() & (failed == 0)).all() else None


def _sends_common(
    piece: BlockPiece,
    block_index: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
) -> bool:
    """Send the message of rows that share their predictors as that of one row, if that works."""
    common = piece.columns and piece.columns.common
    if not common:
        return False
    moments = [moment.detach().requires_grad_() for moment in column_moments(common, factors)]
    with torch.enable_grad():
        average = _common_average(piece, *moments)
        if average is None:
            return False
        by_mean, by_covariance = torch.autograd.grad(average @ scale.detach(), moments)
    send_columns(common, block_index, by_mean, -(by_covariance + by_covariance.mT), messages)
    return True


def cubature_moments(piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
    """Return the ``(R,)`` expectation of the piece's function of several predictors."""
    assert piece.columns is not None
    if piece.columns.common:
        average = _common_average(piece, *column_moments(piece.columns.common, factors))
        if average is not None:
            return Moments(average)
    mean, covariance = column_moments(piece.columns, factors)
    chunks, rule = _chunks_and_rule(piece, mean)
    averages = [_average(piece, rows, mean[rows], covariance[rows], rule) for rows in chunks]
    return Moments(torch.cat(averages))


def send_cubature(
    piece: BlockPiece,
    block_index: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    repairs: bool = False,
) -> None:
    """Add one block's share of each row's slope ∂F/∂m and curvature -2 ∂F/∂Σ to its messages.

    F is the rule's value times the ``(R,)`` ``scale``, and m and Σ are the moments of the row's
    predictors. With ``repairs``, differences stand in for the gradients that are not finite.
    """
    assert piece.columns is not None
    if not repairs and _sends_common(piece, block_index, factors, scale, messages):
        return
    mean, covariance = column_moments(piece.columns, factors)
    chunks, rule = _chunks_and_rule(piece, mean)
    # To save memory, each chunk's gradients overwrite its moments.
    by_mean, by_covariance = mean, covariance
    points = len(rule[1]) if piece.function else 1
    backward = cubature_arithmetic(len(mean), points, mean.shape[1], piece.columns.width)
    work.add(_CALLS + (WITH_GRADIENT - 1) * backward)
    for rows in chunks:
        with torch.enable_grad():
            chunk_mean = mean[rows].detach().clone().requires_grad_()
            chunk_covariance = covariance[rows].detach().clone().requires_grad_()
            average = _average(piece, rows, chunk_mean, chunk_covariance, rule, repairs)
            total = average @ scale[rows].detach()
            by_mean[rows], by_covariance[rows] = torch.autograd.grad(
                total, [chunk_mean, chunk_covariance], materialize_grads=True
            )
    send_columns(piece.columns, block_index, by_mean, -(by_covariance + by_covariance.mT), messages)


def send_columns(
    columns: Columns, block_index: int, slope: Tensor, curvature: Tensor, messages: Messages
) -> None:
    """Add one block's share of ``(R, E)`` slopes and ``(R, E, E)`` curvatures to its messages."""
    elements = list(columns.elements[block_index])
    slope = slope[:, elements]
    curvature = curvature[:, elements][:, :, elements]
    if len(elements) == 1:  # the block's design is then scalar
        slope = slope[:, 0]
        curvature = curvature[:, 0, 0]
    messages.add(columns.designs[block_index], slope, curvature)
