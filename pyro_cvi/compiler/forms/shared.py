"""Any small function of a few coordinates, evaluated once for each point of a cubature."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.tracing.graph import BatchMap, Node, ancestors, call_node, replay
from pyro_cvi.tracing.operations import Function, Op
from pyro_cvi.utils.numerics import Workspace

# The most coordinates that a shared function may read, since each is a predictor of every row.
_MAX_COORDINATES = 15
# Its graph runs at every point, so the elements of each node and the number of nodes are bounded.
_MAX_ELEMENTS = 64
_MAX_NODES = 100


def is_shareable(node: Node) -> bool:
    """Return whether the node is a small, smooth function of only a few coordinates."""
    if node.numel > _MAX_ELEMENTS or len(node.latents) > _MAX_COORDINATES:
        return False
    graph = ancestors([node])
    small = len(graph) <= _MAX_NODES and all(ancestor.numel <= _MAX_ELEMENTS for ancestor in graph)
    coordinates = sum(ancestor.numel for ancestor in graph if ancestor.func is None)
    return (
        small and coordinates <= _MAX_COORDINATES and all(ancestor.is_smooth for ancestor in graph)
    )


def unexpanded(matrix: Any) -> Any:
    """Return a matrix operand as it was before any ``expand`` over its batch axes."""
    while (
        isinstance(matrix, Node)
        and matrix.meaning.op is Op.EXPAND
        and matrix.parents[0].shape[-2:] == matrix.shape[-2:]
    ):
        matrix = matrix.parents[0]
    return matrix


def inverse_triangle(matrix: Tensor, **keywords: bool) -> Tensor:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(matrix, identity, **keywords)


def of_matrix(func: Function, forms: Forms, matrix: Any, **keywords: Any) -> Node | Tensor:
    """Apply a shape-preserving matrix function, as a new node or at once to a constant."""
    matrix = unexpanded(matrix)
    if isinstance(matrix, Node):
        return call_node(func, (matrix,), keywords, matrix)
    constant = forms.constant(matrix)
    return func(constant.expand(*constant.shape[:-2], *matrix.shape[-2:]), **keywords)


class SharedFunction:
    """Evaluates some nodes from the shared predictors, which are the coordinates of their sources.

    It runs once for each point. With ``by_row`` it runs for each row too, so that each row has
    derivatives of its own.
    """

    def __init__(self, space: Workspace, by_row: bool = False) -> None:
        self.space = space
        self.by_row = by_row
        self.outputs: list[Node] = []
        self.graph: list[Node] = []
        self.batch_map = BatchMap()

    def add(self, node: Node) -> int:
        """Make the node an output if it is not one yet, and return its position among them."""
        if node not in self.outputs:
            self.outputs.append(node)
            self.graph = ancestors(self.outputs)
        return self.outputs.index(node)

    @property
    def sources(self) -> list[Node]:
        return [node for node in self.graph if node.func is None]

    def __call__(self, points: Tensor) -> list[Tensor]:
        """Return each output as ``(P, elements, n)``, from the leading predictors of ``points``.

        ``points`` is ``(P, E, n)``, for P points of E predictors in n rows. Without ``by_row``,
        only the first row is read, and the outputs have a single row.
        """
        sizes = [source.numel for source in self.sources]
        leading = points[:, : sum(sizes), : None if self.by_row else 1].mT
        outputs = self.at(leading.flatten(0, 1).split(sizes, -1))
        return [output.reshape(*leading.shape[:2], -1).mT for output in outputs]

    def at(self, shares: Sequence[Tensor]) -> list[Tensor]:
        """Return each output as ``(P, *shape)``, from ``(P, elements)`` values of each source."""
        inputs = {
            source: share.reshape(-1, *source.shape)
            for source, share in zip(self.sources, shares, strict=True)
        }
        # Transforms that mix elements are applied to the whole batch, since vmap rejects some.
        inputs = replay([node for node in self.graph if node.meaning.op is Op.BIJECTION], inputs)
        program = [node for node in self.graph if node not in inputs]

        def at_one_point(*values: Tensor) -> list[Tensor]:
            results = replay(program, dict(zip(inputs, values, strict=True)), self.space)
            return [results[node] for node in self.outputs]

        return self.batch_map(at_one_point, *inputs.values())
