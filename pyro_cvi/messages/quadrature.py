"""Gaussian expectations of a function of one predictor, from its values alone.

With a = m + s x, Stein's identities give E[f′] = E[f x] / s and E[f″] = E[f (x² - 1)] / s².
They hold at kinks and jumps, where differentiating f would miss the curvature (Laplace).

Gauss-Hermite nodes settle most rows. Their highest Hermite coefficients show the rows that they
do not resolve (a kink, or a link much narrower than s), and those are integrated adaptively.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.messages.conjugate import Moments
from pyro_cvi.utils.numerics import row_chunks


class _Rule(NamedTuple):
    """A Gauss-Hermite rule, with the test of whether it resolves a row."""

    nodes: int
    tail: int  # how many of the highest Hermite coefficients must have decayed
    tolerance: float  # the most that their magnitudes may add up to, relative to those that bend f
    # The error of E[f] relative to that sum. It is small, as the rule is exact to twice the degree.
    error: float


_FINE = _Rule(nodes=16, tail=3, tolerance=3e-4, error=0.03)
_COARSE = _Rule(nodes=6, tail=2, tolerance=0.02, error=4e-4)
# The Hermite degrees that measure how much f bends: from the square to the coarse rule's last.
_BENDING_DEGREES = slice(2, 6)
# The least ``tol`` for the coarse rule: ten times the most by which it misses a row's curvature.
_LEAST_COARSE_TOL = 5e-4
# With fewer rows than this, the coarse rule would not repay the probe of whether it suits them.
_MANY_ROWS = 4096
# About how many rows are probed, which is enough to estimate a share roughly.
_PROBED_ROWS = 128
# The share of those that it must resolve, since the others are then evaluated by both rules.
_ENOUGH_RESOLVED = 0.7
# About how many temporaries a function makes at each node, by which rows are divided into chunks.
_TEMPORARIES_PER_NODE = 4

# The Clenshaw-Curtis nodes of a panel. They include its ends, so that no kink lies outside them.
_PANEL_NODES = 17
# A panel's error is the sum of this many last coefficients, since one alone may vanish by symmetry.
_PANEL_TAIL = 3
# The first panels, in standard deviations. They are narrowest where most of the mass is.
_PANEL_EDGES = (-20.0, -10.0, -5.5, -2.5, 0.0, 2.5, 5.5, 10.0, 20.0)
# A panel is divided while its error is above this share of its row's E[|f - line|].
_PANEL_TOLERANCE = 1e-6
# It is divided into this many, since a round costs more in calls than in nodes.
_PANEL_PIECES = 4
# These bound the time and the memory that a function which is rough everywhere can take.
_MAX_ROUNDS = 12
_MAX_PANELS_PER_ROW = 64
# Beyond this many standard deviations (a mass of 6e-7), overflow is not held against q.
_BULK = 5.0
# Beyond this many (a mass of 1e-15), no node may give a parameter a gradient that is not finite.
_DIFFERENTIATED = 8.0

# An error of up to this many roundings of f's level is no reason to refine a row.
_ROUNDINGS = 500
# This is added to the level, since a small f may be the difference of larger numbers.
_HIDDEN_LEVEL = 100


@cache
def hermite_rule(count: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the ``(count,)`` Gauss-Hermite nodes of a standard normal, and a projection.

    The ``(count, count)`` projection maps values at the nodes to orthonormal Hermite coefficients,
    so its first row holds the weights. Both come from the eigenvectors of the Jacobi matrix.
    """
    steps = torch.arange(1, count, dtype=torch.float64, device="cpu").sqrt()
    nodes, vectors = torch.linalg.eigh(steps.diag(1) + steps.diag(-1))
    return nodes.to(device, dtype), (vectors * vectors[0]).to(device, dtype)


@cache
def _panel_rule(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Return Clenshaw-Curtis nodes and weights on [0, 1], and the map to the last coefficients.

    That map takes the values at the nodes to the ``_PANEL_TAIL`` highest Chebyshev coefficients.
    """
    degrees = torch.arange(_PANEL_NODES, dtype=torch.float64, device="cpu")
    angles = math.pi * degrees / (_PANEL_NODES - 1)
    to_coefficients = torch.linalg.inv((angles[:, None] * degrees).cos())
    integrals = torch.where(degrees % 2 == 0, 1 / (1 - degrees.square()), 0.0)
    nodes = (1 + angles.cos()) / 2
    weights = integrals @ to_coefficients
    tail = to_coefficients[-_PANEL_TAIL:]
    return nodes.to(device, dtype), weights.to(device, dtype), tail.to(device, dtype)


def _rounding(level: Tensor) -> Tensor:
    """Return the error that rounding alone may cause, in each row where E[f] is about ``level``."""
    return _ROUNDINGS * torch.finfo(level.dtype).eps * (_HIDDEN_LEVEL + level.abs())


def _adaptive(
    function: RowFunction, rows: Tensor, mean: Tensor, sd: Tensor, line: Tensor
) -> Tensor:
    """Return E[f], E[f x], E[f (x² - 1)] and the error of the first, as ``(4, n)``, for n ``rows``.

    ``mean`` and ``sd`` are those rows' own. ``line`` is ``(2, n)``, with f ≈ line[0] + line[1] x.
    The panels of all rows are held in one list, and each round divides those that are too coarse.
    """
    nodes, weights, tail = _panel_rule(mean.device, mean.dtype)
    edges = mean.new_tensor(_PANEL_EDGES)
    # For each panel: which of the n rows it belongs to, its left end and its width.
    owner = torch.arange(len(rows), device=rows.device).repeat_interleave(len(edges) - 1)
    left = edges[:-1].repeat(len(rows))
    width = edges.diff().repeat(len(rows))
    pieces = torch.arange(_PANEL_PIECES, device=rows.device)
    # The line is integrated exactly, so that the tolerance applies to what bends.
    totals = torch.cat([line, torch.zeros_like(line)])
    for depth in range(_MAX_ROUNDS):
        x = torch.addcmul(left, width, nodes[:, None])
        near = x.clamp(-_DIFFERENTIATED, _DIFFERENTIATED) if line.requires_grad else x
        values = function(torch.addcmul(mean[owner], sd[owner], near), rows[owner])
        values = values - torch.addcmul(line[0, owner], line[1, owner], near)
        squares = x.square()
        values = torch.where(values.isfinite() | (squares < _BULK**2), values, 0.0)
        values = values * (-0.5 * squares).exp_() * (width / math.sqrt(2 * math.pi))
        mass = weights @ values
        second = weights @ (values * squares)
        error = (tail @ values).abs().sum(0)
        if depth == 0:
            scale = torch.zeros_like(mean).index_add_(0, owner, weights @ values.abs())
            tolerance = _PANEL_TOLERANCE * scale + _rounding(line[0])
        is_coarse = error > tolerance[owner]
        chosen = is_coarse.nonzero().squeeze(-1)
        results = torch.stack([mass, weights @ (values * x), second - mass, error])
        is_crowded = len(chosen) * _PANEL_PIECES > _MAX_PANELS_PER_ROW * len(rows)
        if not len(chosen) or is_crowded or depth == _MAX_ROUNDS - 1:
            break
        totals.index_add_(1, owner, results.masked_fill_(is_coarse, 0.0))
        width = width[chosen] / _PANEL_PIECES
        left = (left[chosen, None] + width[:, None] * pieces).reshape(-1)
        owner = owner[chosen].repeat_interleave(_PANEL_PIECES)
        width = width.repeat_interleave(_PANEL_PIECES)
    return totals.index_add_(1, owner, results)


def _hermite(
    rule: _Rule, function: RowFunction, rows: slice | Tensor, mean: Tensor, sd: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the ``(4, n)`` integrals of ``_adaptive``, and a mask of the n rows left unresolved.

    ``mean`` and ``sd`` are those of all the rows, and are indexed here.
    """
    nodes, projection = hermite_rule(rule.nodes, mean.device, mean.dtype)
    coefficients = projection @ function(torch.addcmul(mean[rows], sd[rows], nodes[:, None]), rows)
    level, slope, bend = coefficients[:3]
    scale = coefficients[_BENDING_DEGREES].abs().sum(0)
    tail = coefficients[-rule.tail :].abs().sum(0)
    if rule is _FINE:
        # A row that bends far less than the others need not be as exact in relative terms.
        scale = scale + scale.nan_to_num(0.0, 0.0).mean().clamp(max=1)
    is_resolved = tail <= _rounding(level).add_(scale, alpha=rule.tolerance)
    integrals = torch.stack([level, slope, math.sqrt(2) * bend, rule.error * tail])
    return integrals, ~(is_resolved & level.isfinite())


def _by_rule(
    rule: _Rule, function: RowFunction, rows: Tensor | None, mean: Tensor, sd: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply a rule in chunks to n ``rows``, or to all rows if that is None.

    Returns the ``(4, n)`` integrals, and the positions among all rows of those left unresolved.
    """
    count = len(mean) if rows is None else len(rows)
    results = [
        _hermite(rule, function, chunk if rows is None else rows[chunk], mean, sd)
        for chunk in row_chunks(count, _TEMPORARIES_PER_NODE * rule.nodes)
    ]
    if len(results) == 1:
        integrals, is_unresolved = results[0]
    else:
        integrals, is_unresolved = (torch.cat(chunks, -1) for chunks in zip(*results, strict=True))
    if rows is None:
        return integrals, is_unresolved.nonzero().squeeze(-1)
    return integrals, rows[is_unresolved]


def _suits_few_nodes(function: RowFunction, mean: Tensor, sd: Tensor) -> bool:
    """Return whether the coarse rule resolves enough of an evenly spaced sample of the rows."""
    probed = slice(None, None, len(mean) // _PROBED_ROWS)
    _, is_unresolved = _hermite(_COARSE, function, probed, mean, sd)
    return bool(is_unresolved.sum() <= (1 - _ENOUGH_RESOLVED) * len(is_unresolved))


def quadrature_moments(
    function: RowFunction, mean: Tensor, variance: Tensor, tol: float = 0.0, refines: bool = True
) -> Moments:
    """Return E[f], E[f′], -E[f″] and the error of the first under N(mean, variance), all ``(R,)``.

    A ``tol`` allows fewer nodes. Those could miss a kink altogether, so it needs a smooth function.
    Unless it ``refines``, only the rows that overflow are integrated adaptively.
    """
    # A row without variance has a design of zeros, so any width serves for its derivatives.
    eps = torch.finfo(mean.dtype).eps
    sd = torch.where(variance > 0, variance.sqrt(), eps * (1 + mean.abs().nan_to_num(posinf=0.0)))
    allows_coarse = tol >= _LEAST_COARSE_TOL and len(mean) >= _MANY_ROWS
    rule = _COARSE if allows_coarse and _suits_few_nodes(function, mean, sd) else _FINE
    integrals, unresolved = _by_rule(rule, function, None, mean, sd)
    if rule is _COARSE and len(unresolved):
        rows = unresolved
        integrals[:, rows], unresolved = _by_rule(_FINE, function, rows, mean, sd)
    if not refines:
        unresolved = unresolved[~integrals[0, unresolved].isfinite()]
    if len(unresolved):
        row_width = _TEMPORARIES_PER_NODE * _PANEL_NODES * len(_PANEL_EDGES)
        for chunk in row_chunks(len(unresolved), row_width):
            rows = unresolved[chunk]
            line = integrals[:2, rows].nan_to_num(0.0, 0.0, 0.0)
            integrals[:, rows] = _adaptive(function, rows, mean[rows], sd[rows], line)
    value, first_moment, second_moment, error = integrals
    return Moments(value, first_moment / sd, -second_moment / sd.square(), error)
