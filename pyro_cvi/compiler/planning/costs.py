"""What a way to average a term may cost, beside SVI's step. See ``utils/work.py`` for the unit.

Of the methods that apply to a term, the planner takes the most exact that fits a budget. The budget
is *frugal* where ``step`` stands in for SVI's in a loop of fixed length, and else far larger.
"""

import math

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.graph_work import arithmetic_in, arithmetic_of
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work

# The calls in SVI's step: in any case, for a site, for a latent's share of a guide and of its
# optimizer, for a parameter's optimizer, and for a node with its gradient. They were fitted to the
# times of Pyro's examples.
_FIXED_CALLS, _PER_SITE, _PER_LATENT, PER_PARAMETER, _PER_NODE = 40, 25, 90, 25, 3
WITH_GRADIENT = 3  # times the arithmetic of a value alone
_ENUMERATING = 2  # times the calls, where the loss sums over discrete latents

# One evaluation of a term with its gradient may cost this many of SVI's steps. A step of ours takes
# about three times as much, and a fit some tens of steps, where SVI takes thousands.
_FRUGAL_STEPS, _THOROUGH_STEPS = 5, 200
# Or it may cost this many operations, about a second's, if there is no loop of SVI's to match.
_THOROUGH_OPERATIONS = 200_000

# Beside a large product a fit takes hundreds of steps, so a cubature gets only this share of one.
BESIDE_PRODUCTS = 0.1
# The evaluations that the rows of a cubature share, and the fewest and the most for one row.
_POINTS, _FRUGAL_POINTS = (2**18, 64, 4096), (2**14, 16, 1024)
# With this many scattered points for each axis, making their covariance exact moves them little.
LEAST_POINTS_PER_AXIS = 16
# A product rule needs this many nodes on an axis, and serves up to this many axes. With more, its
# few nodes err alike in all rows, and scattered points do better.
LEAST_NODES, MOST_AXES = 4, 4
# A nested cubature's outer rule is a product up to this many axes, with this many nodes on each.
# Three are exact for fourth moments, without which q could widen for free along sigma * z = const.
_MOST_OUTER_AXES, _LEAST_OUTER_NODES, _MOST_OUTER_NODES = 3, 3, 7
_OUTER_PER_AXIS = 8  # scattered points, beyond that
_INNER_NODES = 16
# From this many rows, the rule of the same degree that has the fewest points is taken, by its axes.
_MANY_ROWS, _POLYTOPE_POINTS = 2048, {1: 3, 2: 7, 3: 13}


def svi_step_work(trace: Trace) -> float:
    """The operations of one step of SVI with one particle, as far as the trace shows them."""
    nodes = ancestors(term.density for term in trace.terms if isinstance(term.density, Node))
    calls = _FIXED_CALLS + _PER_SITE * len(trace.roles) + _PER_NODE * len(nodes)
    calls += _PER_LATENT * (len(trace.latents) - len(trace.discrete))
    states = {name: latent.states for name, latent in trace.latents.items() if latent.states}
    if states:
        calls *= _ENUMERATING
        arithmetic = sum(
            arithmetic_of(node) * max(states.get(name, 1) for name in node.latents)
            for node in nodes
        )
    else:
        arithmetic = arithmetic_in(nodes)
    return calls + PER_PARAMETER * len(trace.parameters) + WITH_GRADIENT * arithmetic


def budget(svi_work: float, method: Method) -> float:
    """The operations that one evaluation of the terms with their gradients may take."""
    if method.is_frugal:
        return _FRUGAL_STEPS * svi_work
    return max(_THOROUGH_STEPS * svi_work, _THOROUGH_OPERATIONS)


def points_per_row(rows: int, is_frugal: bool) -> int:
    """The points that a cubature may take in each row.

    Many rows take few points each, since their errors cancel and their variances are small.
    """
    shared, least, most = _FRUGAL_POINTS if is_frugal else _POINTS
    return min(most, max(least, 2 ** int(math.log2(max(1, shared // rows)))))


def outer_nodes(rows: int, axes: int) -> int:
    """The nodes on each axis of a nested cubature's outer rule, or zero for scattered points."""
    budget = points_per_row(rows, False) // _INNER_NODES
    nodes = min(_MOST_OUTER_NODES, int(budget ** (1 / axes)))
    return max(nodes, _LEAST_OUTER_NODES) if axes <= _MOST_OUTER_AXES else 0


def outer_points(rows: int, axes: int) -> int:
    """The points of a nested cubature's outer rule."""
    nodes = outer_nodes(rows, axes)
    if nodes == _LEAST_OUTER_NODES and rows >= _MANY_ROWS:
        return _POLYTOPE_POINTS[axes]
    return nodes**axes or 2 ** math.ceil(math.log2(_OUTER_PER_AXIS * axes))


def nested_arithmetic(rows: int, points: int, axes: int) -> float:
    """The operations of finding a nested predictor's moments at each point of the outer rule."""
    return work.operations(0, 2 * rows * (4 * points + 6 * axes**2))


def cubature_work(piece: Piece, is_frugal: bool) -> float:
    """The operations of one evaluation of a piece's cubature, with its gradient."""
    cubature = piece.cubature
    if cubature is None or cubature.function is None:
        return 0.0
    rows, axes = len(piece.weight), len(cubature.columns)
    if cubature.nesting:
        points = outer_points(rows, len(cubature.nesting.given))
        nodes = 1 if cubature.nesting.is_square else _INNER_NODES
        inner = rows * points * nodes * (2 + len(cubature.nesting.tail.steps))
        return WITH_GRADIENT * nested_arithmetic(rows, points, axes) + work.operations(0, 3 * inner)
    points = points_per_row(rows, is_frugal)
    if axes > MOST_AXES or points < LEAST_NODES**axes:
        points = max(points, LEAST_POINTS_PER_AXIS * axes)
    return WITH_GRADIENT * cubature_arithmetic(rows, points, axes, cubature.width)


def cubature_arithmetic(rows: int, points: int, axes: int, width: int) -> float:
    """The operations of a cubature's values, where a row computes ``width`` values at a point."""
    # The rules are in float64, and each row has a small factorization of its own.
    return work.operations(0, 2 * rows * (points * (width + 2 * axes) + 20 * axes**2))
