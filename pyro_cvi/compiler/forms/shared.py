"""Any small function of a few coordinates, evaluated once for each point of a cubature."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.tracing.graph import BatchMap, Node, ancestors, call_node, replay
from pyro_cvi.tracing.operations import Function, Op
from pyro_cvi.utils.numerics import Workspace

_MAX_COORDINATES = 15
_MAX_ELEMENTS, _MAX_NODES = 64, 100


def is_shareable(node: Node) -> bool:
    if node.numel > _MAX_ELEMENTS or len(node.latents) > _MAX_COORDINATES:
        return False
    graph = ancestors([node])
    small = len(graph) <= _MAX_NODES and all(each.numel <= _MAX_ELEMENTS for each in graph)
    coordinates = sum(each.numel for each in graph if each.func is None)
    return small and coordinates <= _MAX_COORDINATES and all(each.is_smooth for each in graph)


def unexpanded(matrix: Any) -> Any:
    """Without the repeats over a batch."""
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
    """A matrix function of an operand, which is computed now if it is a constant."""
    if isinstance(matrix := unexpanded(matrix), Node):
        return call_node(func, (matrix,), keywords, matrix)
    constant = forms.constant(matrix)
    return func(constant.expand(*constant.shape[:-2], *matrix.shape[-2:]), **keywords)


class SharedFunction:
    """``by_row`` evaluates it for each row, so that each has derivatives of its own."""

    def __init__(self, space: Workspace, by_row: bool = False) -> None:
        self.space, self.by_row = space, by_row
        self.outputs: list[Node] = []
        self.graph: list[Node] = []
        self.batch_map = BatchMap()

    def add(self, node: Node) -> int:
        if node not in self.outputs:
            self.outputs.append(node)
            self.graph = ancestors(self.outputs)
        return self.outputs.index(node)

    @property
    def sources(self) -> list[Node]:
        return [node for node in self.graph if node.func is None]

    def __call__(self, points: Tensor) -> list[Tensor]:
        """Each output as ``(P, elements, rows)``, from the leading predictors."""
        sizes = [source.numel for source in self.sources]
        own = points[:, : sum(sizes), : None if self.by_row else 1].mT
        outputs = self.at(own.flatten(0, 1).split(sizes, -1))
        return [output.reshape(*own.shape[:2], -1).mT for output in outputs]

    def at(self, shares: Sequence[Tensor]) -> list[Tensor]:
        """Each output as ``(P, *shape)``, from ``(P, elements)`` values of each source."""
        inputs = {
            x: share.reshape(-1, *x.shape) for x, share in zip(self.sources, shares, strict=True)
        }
        # Transforms that mix elements are applied to the whole batch, since vmap rejects some.
        inputs = replay([node for node in self.graph if node.meaning.op is Op.BIJECTION], inputs)
        program = [node for node in self.graph if node not in inputs]

        def at_one_point(*values: Tensor) -> list[Tensor]:
            results = replay(program, dict(zip(inputs, values, strict=True)), self.space)
            return [results[node] for node in self.outputs]

        return self.batch_map(at_one_point, *inputs.values())
