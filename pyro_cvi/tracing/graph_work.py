"""The work of evaluating a graph. See ``utils/work.py``."""

import math
from collections.abc import Iterable

from pyro_cvi.tracing.graph import Node, leaves
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils import work

_PRODUCTS = (Op.MATMUL, Op.EINSUM)
_FACTORIZATIONS = (Op.CHOLESKY, Op.INVERSE, Op.SOLVE, Op.LOG_DET, Op.GENERAL_LOG_DET)
_VIEWS = (Op.RESHAPE, Op.EXPAND)
# A function that is no arithmetic, such as lgamma or logsumexp, costs this many simple ones.
_SPECIAL_FUNCTION = 3


def arithmetic_of(node: Node) -> float:
    """The operations that the node's elements cost, without the overhead of its call."""
    op = node.meaning.op
    if op in _VIEWS:
        return 0.0
    shapes = [leaf.shape for leaf in leaves(node.args) if hasattr(leaf, "numel")]
    sizes = [math.prod(shape) for shape in shapes]
    elements = max([node.numel, *sizes]) if op is not Op.MOVE else node.numel
    products = 0.0
    if op in _PRODUCTS:
        # This is exact for two matrices, whose three sizes are the pairs of three lengths.
        products = math.sqrt(node.numel * math.prod(sorted(sizes)[-2:]))
    elif op in _FACTORIZATIONS and shapes and shapes[0]:
        products = elements * shapes[0][-1]
    elif op in (Op.POINTWISE, Op.OPAQUE, Op.LOGSUMEXP):
        elements *= _SPECIAL_FUNCTION
    return work.operations(0, elements, products)


def arithmetic_in(nodes: Iterable[Node]) -> float:
    return sum(map(arithmetic_of, nodes))
