"""The graph of a node when each of its slots is in a given state.

A state is the same for all elements, so ``mu[z]`` becomes ``mu[k]``, broadcast. Every result here
is compact: it has size one along the axes on which it would only repeat. That is what keeps a
row of the vocabulary from being laid out for each token.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.owners import EVENT_RANKS, Owners, mixed_axes
from pyro_cvi.compiler.forms.routes import shape_of
from pyro_cvi.tracing.graph import Node, Spec, call_node, leaves, with_arguments
from pyro_cvi.tracing.operations import ELEMENTWISE, INDEXING, Op
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.utils.numerics import Shape, broadcast_shapes, compact, shrunk

Value = Node | Tensor


def _expanded(value: Value, shape: Shape) -> Value:
    if shape_of(value) == shape:
        return value
    if isinstance(value, Tensor):
        return value.expand(shape)
    return call_node(Tensor.expand, (value, shape), {}, Spec(shape, value.dtype))


def _is_zero(value: Any) -> bool:
    is_number = isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad
    return is_number and not value.any()


def _taken(value: Value, positions: Tensor) -> Value:
    if isinstance(value, Tensor):
        return value.reshape(-1)[positions.to(value.device)]
    flat = call_node(Tensor.reshape, (value, (value.numel,)), {}, Spec((value.numel,), value.dtype))
    return call_node(
        Tensor.__getitem__, (flat, positions), {}, Spec(tuple(positions.shape), value.dtype)
    )


class Specializer:
    def __init__(self, owners: Owners, forms: Forms) -> None:
        self.owners, self.forms, self.space = owners, forms, owners.space
        self._done: dict[tuple[Node, tuple[int, ...]], Value] = {}

    def __call__(self, node: Node, states: tuple[int, ...]) -> Value:
        if (node, states) not in self._done:
            self._done[node, states] = self._specialize(node, states)
        return self._done[node, states]

    def _specialize(self, node: Node, states: tuple[int, ...]) -> Value:
        if node.func is None:
            return torch.full([1] * len(node.shape), states[0], device=self.space.device)
        ownership = self.owners.get(node)
        assert ownership is not None
        inputs = {p: self(p, tuple(states[n] for n in link)) for p, link in ownership.links.items()}

        def operand(leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                return compact(leaf)
            if isinstance(leaf, Node) and leaf in inputs:
                return inputs[leaf]
            while isinstance(leaf, Node) and leaf.meaning.op is Op.EXPAND:
                leaf = leaf.parents[0]
            return leaf

        op, operands, _ = node.meaning
        if op is Op.EXPAND:
            return operand(operands[0])
        if op in ELEMENTWISE:
            values = {id(leaf): operand(leaf) for leaf in leaves((node.args, node.kwargs))}
            shape = broadcast_shapes(*map(shape_of, values.values()))
            if op is Op.MUL and any(map(_is_zero, values.values())):
                # So that a state which switches a latent off leaves a constant density.
                return torch.zeros([1] * len(shape), dtype=node.dtype, device=self.space.device)
            return self._call(node, values, shape)
        if node.func is pick and (picked := self._picked(node, operand)) is not None:
            return picked
        moves = op is Op.RESHAPE or (op is Op.MOVE and len(operands) == 1) or node.func in INDEXING
        is_join = isinstance(node.args[0], (list, tuple)) if node.args else True
        if (
            moves
            and not is_join
            and not any(isinstance(operand(x), Node) for x in leaves((node.args[1:], node.kwargs)))
        ):
            return self._move(node, operand)
        return self._batched(node, operand)

    def _call(self, node: Node, values: dict[int, Any], shape: Shape) -> Value:
        """The node's call with some of its arguments, by identity, replaced."""

        def substitute(leaf: Any) -> Any:
            return values.get(id(leaf), leaf)

        if not any(isinstance(substitute(leaf), Node) for leaf in leaves((node.args, node.kwargs))):
            return node.compute(substitute)
        return with_arguments(node, substitute, shape)

    def _picked(self, node: Node, operand: Any) -> Value | None:
        """One column of a table, which is found without numbering all its entries."""
        table, state = map(operand, node.args)
        if isinstance(state, Node) or state.numel() > 1 or not isinstance(table, Node):
            return None
        return self._column(table, int(state))

    def _column(self, table: Node, column: int) -> Value:
        """Selecting commutes with elementwise operations, so it is done as early as it can be."""
        if not table.shape:
            return table
        key, shape = (table, (-1, column)), table.shape[:-1]
        if key in self._done:
            return self._done[key]
        if table.meaning.op in ELEMENTWISE and self.forms.get(table) is None:

            def own(leaf: Any) -> Any:
                if isinstance(leaf, Node):
                    return self._column(leaf, column)
                is_row = isinstance(leaf, Tensor) and leaf.dim()
                return leaf[..., column % leaf.shape[-1]] if is_row else leaf

            values = {id(leaf): own(leaf) for leaf in leaves((table.args, table.kwargs))}
            result = self._call(table, values, shape)
        else:
            arguments = (table, -1, column % table.shape[-1])
            result = call_node(Tensor.select, arguments, {}, Spec(shape, table.dtype))
        self._done[key] = result
        return result

    def _move(self, node: Node, operand: Any) -> Value:
        table = node.args[0]
        value = operand(table)
        numbered = self.space.arange(math.prod(shape_of(value))).reshape(shape_of(value))

        def substitute(leaf: Any) -> Any:
            if leaf is table:
                return numbered.expand(table.shape)
            if not isinstance(leaf, (Node, Tensor)):
                return leaf
            # Indices broadcast against each other; those of gather and its kin do not.
            broadcasts = node.func is Tensor.__getitem__ and leaf.dtype != torch.bool
            return operand(leaf) if broadcasts else operand(leaf).expand(leaf.shape)

        return _taken(value, shrunk(node.compute(substitute)))

    def _batched(self, node: Node, operand: Any) -> Value:
        """Broadcast the axes that the operation mixes, or all of them if those are not known."""
        op, operands, _ = node.meaning
        tensors = [x for x in leaves((node.args, node.kwargs)) if isinstance(x, (Node, Tensor))]
        shapes, shape = {id(x): shape_of(x) for x in tensors}, node.shape
        if len(tensors) == 1 and (mixed := mixed_axes(node)):
            axes, keeps = mixed
            full, small = shape_of(tensors[0]), shape_of(operand(tensors[0]))
            sizes = [1] * (len(full) - len(small)) + list(small)
            sizes = [full[axis] if axis in axes else size for axis, size in enumerate(sizes)]
            shapes[id(tensors[0])] = tuple(sizes)
            kept = (
                node.shape[a] if a in axes else n
                for a, n in enumerate(sizes)
                if keeps or a not in axes
            )
            shape = tuple(kept)
        elif op in EVENT_RANKS:
            ranks, result = EVENT_RANKS[op]
            batches = [
                shape_of(operand(x))[:-rank] for x, rank in zip(operands, ranks, strict=True)
            ]
            for x, rank, batch in zip(operands, ranks, batches, strict=True):
                shapes[id(x)] = (*batch, *shape_of(x)[-rank:])
            shape = (*broadcast_shapes(*batches), *node.shape[len(node.shape) - result :])
        return self._call(
            node, {id(x): _expanded(operand(x), shapes[id(x)]) for x in tensors}, shape
        )
