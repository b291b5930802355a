"""Decide whether the many Gaussian latents of the sampled terms share one low-rank block."""

from collections.abc import Collection, Iterable

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT
from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Options
from pyro_cvi.factors.gaussian.low_rank import RANK
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.operations import Op
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work

# The operations that the draws and the algebra of one step may take: about a quarter of a second.
_MOST_WORK = 50_000
_DRAWS = 4 * RANK
_PRODUCTS_PER_COORDINATE = 100 * RANK**2


def has_smooth_draws(trace: Trace, pieces: Iterable[Piece]) -> bool:
    """Whether the gradients at this process's draws show all of the sampled terms' curvature."""
    if trace.escape or trace.cut_sites or trace.program.ranks.count > 1:
        return False
    return not any(node.jumps for node in ancestors(piece.node for piece in pieces if piece.node))


def _is_layer(node: Node) -> bool:
    """Whether the node is a matrix product of latents, whose curvature has a high rank."""
    return node.meaning.op in (Op.MATMUL, Op.EINSUM) and len(node.parents) > 1


def suits_low_rank(
    trace: Trace, options: Options, pieces: Collection[Piece], names: Collection[str]
) -> bool:
    """Whether the named Gaussian latents, which are all that are drawn, should be one such block.

    A network, a minibatch or a costly term is better served by many quick steps of a diagonal q.
    """
    size = sum(trace.latents[name].size for name in names)
    if size <= MAX_SAMPLED_DENSE or options.covariance != "auto" or options.structures:
        return False
    method = options.method
    if not (method.is_default_update and method.is_default_expectation) or method.is_frugal:
        return False
    if trace.random or trace.scaled or trace.parameters or not has_smooth_draws(trace, pieces):
        return False
    nodes = ancestors(piece.node for piece in pieces if piece.node)
    drawing = _DRAWS * WITH_GRADIENT * arithmetic_in(nodes)
    algebra = work.operations(products=size * _PRODUCTS_PER_COORDINATE)
    return drawing + algebra <= _MOST_WORK and not any(map(_is_layer, nodes))
