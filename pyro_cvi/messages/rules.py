"""Fixed points and weights for the expectation under a standard normal in several dimensions."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.costs import (
    LEAST_NODES,
    LEAST_POINTS_PER_AXIS,
    MOST_AXES,
    outer_nodes,
    outer_points,
    points_per_row,
)
from pyro_cvi.messages.quadrature import hermite_rule

# ``(V, E, P)`` points and ``(P,)`` weights. The rows take the V variants of the points in turn.
Rule = tuple[Tensor, Tensor]

# The nodes along each axis of a product rule. More would add only far nodes of next to no weight,
# which only a single axis can afford.
_MOST_NODES = 16
_MOST_NODES_ON_ONE_AXIS = 32
# The far corners of a product rule, with less weight than this, add nothing but may overflow.
_LEAST_WEIGHT = 1e-12
# Added to a root before it is rounded down, so that the cube root of 64 is 4 and not 3.
_ROOT_SLACK = 1e-9
# No scattered point lies in a tail with less than this share of its own weight, which it would
# overstate.
_LEAST_TAIL_SHARE = 0.25
# The variants of a scattered rule. The errors of rows with different ones tend to cancel.
_ROTATIONS = 64
# For a costly function: the nodes along each of one, two or three axes, and the points for more.
_FEW_NODES = (7, 5, 4)
_FEW_POINTS = 64
# Far more rules than one model uses, but a bound on the memory of a long-lived process.
_CACHED_RULES = 64


def _product_rule(nodes: int, length: int) -> Rule:
    """Return the Gauss-Hermite product rule with ``nodes`` along each of ``length`` axes.

    It has one variant, and is in float64 on the CPU.
    """
    axis, projection = hermite_rule(nodes, torch.device("cpu"), torch.float64)
    points = torch.cartesian_prod(*[axis] * length).reshape(-1, length)
    weights = torch.cartesian_prod(*[projection[0]] * length).reshape(-1, length).prod(-1)
    kept = weights > _LEAST_WEIGHT
    return points[kept].mT[None], weights[kept] / weights[kept].sum()


def _polytope_rule(length: int) -> Rule:
    """Return the centre with a hexagon in two axes, or with an icosahedron in three.

    Like a product of three nodes on each axis, it is exact to the fifth degree.
    """
    corners: list[tuple[float, ...]]
    if length == 2:
        corners = [(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3)) for k in range(6)]
    else:
        golden = (1 + math.sqrt(5)) / 2
        base = [(0.0, one, other) for one in (1, -1) for other in (golden, -golden)]
        corners = [corner[k:] + corner[:k] for corner in base for k in range(3)]
    points = torch.tensor([(0.0,) * length, *corners], dtype=torch.float64, device="cpu")
    weights = torch.full_like(points[:, 0], length / (length + 2) / len(corners))
    weights[0] = 2 / (length + 2)
    return (points * math.sqrt(length + 2) / points[1].norm()).mT[None], weights


def _scattered_rule(count: int, length: int, shared: int) -> Rule:
    """Return ``count`` Sobol points of equal weight, whose moments are exact up to the third.

    Each variant rotates all but the first ``shared`` of the ``length`` axes at random, from a fixed
    seed. The rule is in float64 on the CPU.
    """
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(length, scramble=True, seed=0)
        uniform = engine.draw(count // 2, dtype=torch.float64)
        least_tail = _LEAST_TAIL_SHARE / count
        half = torch.special.ndtri(uniform.clamp(least_tail, 1 - least_tail)).mT
        # Whitening makes the second moments exact, and the mirror images make the odd ones so.
        half = torch.linalg.solve_triangular(
            torch.linalg.cholesky(2 * half @ half.mT / count), half, upper=False
        )
        rotations = torch.eye(length, dtype=torch.float64).repeat(_ROTATIONS, 1, 1)
        normals = torch.empty_like(rotations[:, shared:, shared:]).normal_(
            generator=torch.Generator().manual_seed(0)
        )
        rotations[:, shared:, shared:] = torch.linalg.qr(normals).Q
    return rotations @ torch.cat([half, -half], -1), half.new_full((count,), 1 / count)


@lru_cache(maxsize=_CACHED_RULES)
def _rule(budget: int, length: int, shared: int, device: torch.device, dtype: torch.dtype) -> Rule:
    """Return a product rule if ``budget`` points allow a good one, and else a scattered rule."""
    most_nodes = _MOST_NODES_ON_ONE_AXIS if length == 1 else _MOST_NODES
    nodes = min(most_nodes, int(budget ** (1 / length) + _ROOT_SLACK))
    if nodes >= LEAST_NODES and length <= MOST_AXES:
        points, weights = _product_rule(nodes, length)
    else:
        least_count = 2 ** math.ceil(math.log2(LEAST_POINTS_PER_AXIS * length))
        points, weights = _scattered_rule(max(budget, least_count), length, shared)
    return points.to(device, dtype), weights.to(device, dtype)


def rule_for_rows(
    rows: int, length: int, shared: int, like: Tensor, is_frugal: bool = False
) -> Rule:
    """Return the rule for ``rows`` of ``length`` predictors, with the type and device of ``like``.

    The first ``shared`` predictors have the same points in all rows.
    """
    return _rule(points_per_row(rows, is_frugal), length, shared, like.device, like.dtype)


@lru_cache(maxsize=_CACHED_RULES)
def _outer_rule(
    nodes: int, count: int, length: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    if not nodes:
        points, weights = _scattered_rule(count, length, length)
    elif count < nodes**length:
        points, weights = _polytope_rule(length)
    else:
        points, weights = _product_rule(nodes, length)
    return points[0].mT.to(device, dtype), weights.to(device, dtype)


def outer_rule(rows: int, length: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``(P, G)`` points and ``(P,)`` weights over a nesting's G given columns."""
    nodes, count = outer_nodes(rows, length), outer_points(rows, length)
    return _outer_rule(nodes, count, length, like.device, like.dtype)


@lru_cache(maxsize=_CACHED_RULES)
def few_points(length: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return ``(P, E)`` points and ``(P,)`` weights, for a function that is costly at each."""
    if length <= len(_FEW_NODES):
        points, weights = _product_rule(_FEW_NODES[length - 1], length)
    else:
        points, weights = _scattered_rule(_FEW_POINTS, length, length)
    return points[0].mT.to(device, dtype), weights.to(device, dtype)
