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
    nodes: int
    tail: int  # how many of the highest coefficients must have decayed
    tolerance: float  # for those, relative to the ones that bend f
    error: float  # relative to them: the rule is exact to twice their degree


_FINE, _COARSE = _Rule(16, 3, 3e-4, 0.03), _Rule(6, 2, 0.02, 4e-4)
_LEAST_COARSE_TOL = 5e-4  # ten times the most by which the coarse rule misses a row's curvature
_MANY_ROWS, _PROBED_ROWS, _ENOUGH_RESOLVED = 4096, 128, 0.7

_PANEL_NODES = 17
_PANEL_EDGES = (-20.0, -10.0, -5.5, -2.5, 0.0, 2.5, 5.5, 10.0, 20.0)
_PANEL_TOLERANCE = 1e-6
_PANEL_PIECES = 4
_MAX_ROUNDS = 12
_MAX_PANELS_PER_ROW = 64
# Beyond this many standard deviations (a mass of 6e-7), overflow is not held against q.
_BULK = 5.0
# Beyond this many (a mass of 1e-15), no node may give a parameter a gradient that is not finite.
_DIFFERENTIATED = 8.0


@cache
def hermite_rule(count: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Nodes, and the map from values there to orthonormal Hermite coefficients."""
    steps = torch.arange(1, count, dtype=torch.float64, device="cpu").sqrt()
    nodes, vectors = torch.linalg.eigh(steps.diag(1) + steps.diag(-1))
    return nodes.to(device, dtype), (vectors * vectors[0]).to(device, dtype)


@cache
def _panel_rule(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Clenshaw-Curtis nodes and weights on [0, 1], and the map to the last three coefficients."""
    degrees = torch.arange(_PANEL_NODES, dtype=torch.float64, device="cpu")
    angles = math.pi * degrees / (_PANEL_NODES - 1)
    to_coefficients = torch.linalg.inv((angles[:, None] * degrees).cos())
    integrals = torch.where(degrees % 2 == 0, 1 / (1 - degrees.square()), 0.0)
    nodes, weights, tail = (1 + angles.cos()) / 2, integrals @ to_coefficients, to_coefficients[-3:]
    return nodes.to(device, dtype), weights.to(device, dtype), tail.to(device, dtype)


def _rounding(level: Tensor) -> Tensor:
    return 500 * torch.finfo(level.dtype).eps * (100 + level.abs())


def _adaptive(
    function: RowFunction, rows: Tensor, mean: Tensor, sd: Tensor, line: Tensor
) -> Tensor:
    """E[f], E[f x], E[f (x² - 1)] and the error, ``(4, rows)``, given f ≈ line[0] + line[1] x."""
    nodes, weights, tail = _panel_rule(mean.device, mean.dtype)
    edges = mean.new_tensor(_PANEL_EDGES)
    owner = torch.arange(len(rows), device=rows.device).repeat_interleave(len(edges) - 1)
    left, width = edges[:-1].repeat(len(rows)), edges.diff().repeat(len(rows))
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
        mass, second = weights @ values, weights @ (values * squares)
        error = (tail @ values).abs().sum(0)
        if depth == 0:
            scale = torch.zeros_like(mean).index_add_(0, owner, weights @ values.abs())
            tolerance = _PANEL_TOLERANCE * scale + _rounding(line[0])
        refine = error > tolerance[owner]
        chosen = refine.nonzero().squeeze(-1)
        results = torch.stack([mass, weights @ (values * x), second - mass, error])
        crowded = len(chosen) * _PANEL_PIECES > _MAX_PANELS_PER_ROW * len(rows)
        if not len(chosen) or crowded or depth == _MAX_ROUNDS - 1:
            break
        totals.index_add_(1, owner, results.masked_fill_(refine, 0.0))
        width = width[chosen] / _PANEL_PIECES
        left = (left[chosen, None] + width[:, None] * pieces).reshape(-1)
        owner, width = (t.repeat_interleave(_PANEL_PIECES) for t in (owner[chosen], width))
    return totals.index_add_(1, owner, results)


def _hermite(
    rule: _Rule, function: RowFunction, rows: slice | Tensor, mean: Tensor, sd: Tensor
) -> tuple[Tensor, Tensor]:
    """The integrals as from ``_adaptive``, and whether each row is left unresolved."""
    nodes, projection = hermite_rule(rule.nodes, mean.device, mean.dtype)
    coefficients = projection @ function(torch.addcmul(mean[rows], sd[rows], nodes[:, None]), rows)
    level, slope, bend = coefficients[:3]
    scale, tail = coefficients[2:6].abs().sum(0), coefficients[-rule.tail :].abs().sum(0)
    bound = scale
    if rule is _FINE:
        # A row that bends far less than the others need not be as exact in relative terms.
        bound = scale + scale.nan_to_num(0.0, 0.0).mean().clamp(max=1)
    resolved = tail <= _rounding(level).add_(bound, alpha=rule.tolerance)
    integrals = torch.stack([level, slope, math.sqrt(2) * bend, rule.error * tail])
    return integrals, ~(resolved & level.isfinite())


def _by_rule(
    rule: _Rule, function: RowFunction, rows: Tensor | None, mean: Tensor, sd: Tensor
) -> tuple[Tensor, Tensor]:
    """The integrals of some rows or of all, and those of the rows that are left unresolved."""
    chunks = row_chunks(len(mean if rows is None else rows), 4 * rule.nodes)
    found = [_hermite(rule, function, x if rows is None else rows[x], mean, sd) for x in chunks]
    integrals, left = (
        found[0]
        if len(found) == 1
        else (torch.cat(tensors, -1) for tensors in zip(*found, strict=True))
    )
    return integrals, left.nonzero().squeeze(-1) if rows is None else rows[left]


def _suits_few_nodes(function: RowFunction, mean: Tensor, sd: Tensor) -> bool:
    probed = slice(None, None, len(mean) // _PROBED_ROWS)
    left = _hermite(_COARSE, function, probed, mean, sd)[1]
    return bool(left.sum() <= (1 - _ENOUGH_RESOLVED) * len(left))


def quadrature_moments(
    function: RowFunction, mean: Tensor, variance: Tensor, tol: float = 0.0
) -> Moments:
    """The moments of ``function`` under N(mean, variance), row by row.

    A ``tol`` allows fewer nodes. Those could miss a kink altogether, so it needs a smooth function.
    """
    # A row without variance has a design of zeros, so any width serves for its derivatives.
    eps = torch.finfo(mean.dtype).eps
    sd = torch.where(variance > 0, variance.sqrt(), eps * (1 + mean.abs().nan_to_num(posinf=0.0)))
    may_save = tol >= _LEAST_COARSE_TOL and len(mean) >= _MANY_ROWS
    rule = _COARSE if may_save and _suits_few_nodes(function, mean, sd) else _FINE
    integrals, hard = _by_rule(rule, function, None, mean, sd)
    if rule is _COARSE and len(wide := hard):
        integrals[:, wide], hard = _by_rule(_FINE, function, wide, mean, sd)
    for chunk in row_chunks(len(hard), 4 * _PANEL_NODES * len(_PANEL_EDGES)) if len(hard) else ():
        rows = hard[chunk]
        line = integrals[:2, rows].nan_to_num(0.0, 0.0, 0.0)
        integrals[:, rows] = _adaptive(function, rows, mean[rows], sd[rows], line)
    value, first_moment, second_moment, error = integrals
    return Moments(value, first_moment / sd, -second_moment / sd.square(), error)
