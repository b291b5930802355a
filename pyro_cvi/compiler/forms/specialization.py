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
    """Broadcast a node or tensor to ``shape``."""
    if shape_of(value) == shape:
        return value
    if isinstance(value, Tensor):
        return value.expand(shape)
    return call_node(Tensor.expand, (value, shape), {}, Spec(shape, value.dtype))


def _is_zero(value: Any) -> bool:
    """Return whether the value is a tensor that holds a single zero and is not learnable."""
    is_number = isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad
    return is_number and not value.any()


def _taken(value: Value, positions: Tensor) -> Value:
    """Return the elements of a node or tensor at the flat ``positions``, in their shape."""
    if isinstance(value, Tensor):
        return value.reshape(-1)[positions.to(value.device)]
    flat = call_node(Tensor.reshape, (value, (value.numel,)), {}, Spec((value.numel,), value.dtype))
    return call_node(
        Tensor.__getitem__, (flat, positions), {}, Spec(tuple(positions.shape), value.dtype)
    )


class Specializer:
    """Copies the graph of a node with constant states in the place of its discrete latents."""

    def __init__(self, owners: Owners, forms: Forms) -> None:
        self.owners = owners
        self.forms = forms
        self.space = owners.space
        self._done: dict[tuple[Node, tuple[int, ...]], Value] = {}

    def __call__(self, node: Node, states: tuple[int, ...]) -> Value:
        """Return the node with its i-th slot in ``states[i]``, as a tensor if no latent is left."""
        if (node, states) not in self._done:
            self._done[node, states] = self._specialize(node, states)
        return self._done[node, states]

    def _specialize(self, node: Node, states: tuple[int, ...]) -> Value:
        """Specialize the node's parents, and repeat its operation on their compact results."""
        if node.func is None:
            return torch.full([1] * len(node.shape), states[0], device=self.space.device)
        ownership = self.owners.get(node)
        assert ownership is not None
        inputs = {
            parent: self(parent, tuple(states[position] for position in link))
            for parent, link in ownership.links.items()
        }

        def operand(leaf: Any) -> Any:
            """Return the specialized and compact version of one argument of the node."""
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
        if node.func is pick:
            picked = self._picked(node, operand)
            if picked is not None:
                return picked
        moves = op is Op.RESHAPE or (op is Op.MOVE and len(operands) == 1) or node.func in INDEXING
        is_join = not node.args or isinstance(node.args[0], (list, tuple))
        if moves and not is_join:
            indices = leaves((node.args[1:], node.kwargs))
            if not any(isinstance(operand(index), Node) for index in indices):
                return self._move(node, operand)
        return self._batched(node, operand)

    def _call(self, node: Node, values: dict[int, Any], shape: Shape) -> Value:
        """Repeat the node's call with each argument replaced by the entry for its ``id``, if any.

        The result is a node of the given shape, or a tensor if no argument is still a node.
        """

        def substitute(leaf: Any) -> Any:
            return values.get(id(leaf), leaf)

        if not any(isinstance(substitute(leaf), Node) for leaf in leaves((node.args, node.kwargs))):
            return node.compute(substitute)
        return with_arguments(node, substitute, shape)

    def _picked(self, node: Node, operand: Any) -> Value | None:
        """Return the column that a single constant state picks from a table node, or else None.

        This avoids numbering all the table's entries, as ``_move`` would.
        """
        table, state = map(operand, node.args)
        if isinstance(state, Node) or state.numel() > 1 or not isinstance(table, Node):
            return None
        return self._column(table, int(state))

    def _column(self, table: Node, column: int) -> Value:
        """Return ``table[..., column]``, where a last axis of size one is broadcast.

        Selecting commutes with elementwise operations, so it is done as early as it can be.
        """
        if not table.shape:
            return table
        key = (table, (-1, column))  # no state is -1, so this differs from every key of states
        shape = table.shape[:-1]
        if key in self._done:
            return self._done[key]
        if table.meaning.op in ELEMENTWISE and self.forms.get(table) is None:

            def column_of(leaf: Any) -> Any:
                if isinstance(leaf, Node):
                    return self._column(leaf, column)
                is_row = isinstance(leaf, Tensor) and leaf.dim()
                return leaf[..., column % leaf.shape[-1]] if is_row else leaf

            values = {id(leaf): column_of(leaf) for leaf in leaves((table.args, table.kwargs))}
            result = self._call(table, values, shape)
        else:
            arguments = (table, -1, column % table.shape[-1])
            result = call_node(Tensor.select, arguments, {}, Spec(shape, table.dtype))
        self._done[key] = result
        return result

    def _move(self, node: Node, operand: Any) -> Value:
        """Specialize a reshape or an indexing whose indices have become constants.

        The operation runs on the positions of the compact operand, which shows the elements to
        take.
        """
        table = node.args[0]
        value = operand(table)
        numbered = self.space.arange(math.prod(shape_of(value))).reshape(shape_of(value))

        def substitute(leaf: Any) -> Any:
            """Replace the table by its positions, and each index by its specialized value."""
            if leaf is table:
                return numbered.expand(table.shape)
            if not isinstance(leaf, (Node, Tensor)):
                return leaf
            # Indices broadcast against each other; those of gather and its kin do not.
            broadcasts = node.func is Tensor.__getitem__ and leaf.dtype != torch.bool
            return operand(leaf) if broadcasts else operand(leaf).expand(leaf.shape)

        return _taken(value, shrunk(node.compute(substitute)))

    def _batched(self, node: Node, operand: Any) -> Value:
        """Specialize any other operation, after broadcasting the axes that it mixes.

        If those axes are not known, the operands are broadcast to their full shapes.
        """
        op, operands, _ = node.meaning
        arguments = leaves((node.args, node.kwargs))
        tensors = [leaf for leaf in arguments if isinstance(leaf, (Node, Tensor))]
        shapes = {id(tensor): shape_of(tensor) for tensor in tensors}
        shape = node.shape
        if len(tensors) == 1 and (mixed := mixed_axes(node)):
            axes, keeps = mixed
            full = shape_of(tensors[0])
            small = shape_of(operand(tensors[0]))
            sizes = [1] * (len(full) - len(small)) + list(small)
            sizes = [full[axis] if axis in axes else size for axis, size in enumerate(sizes)]
            shapes[id(tensors[0])] = tuple(sizes)
            result_sizes = []
            for axis, size in enumerate(sizes):
                if axis not in axes:
                    result_sizes.append(size)
                elif keeps:
                    result_sizes.append(node.shape[axis])
            shape = tuple(result_sizes)
        elif op in EVENT_RANKS:
            ranks, result_rank = EVENT_RANKS[op]
            batches = []
            for tensor, rank in zip(operands, ranks, strict=True):
                batch = shape_of(operand(tensor))[:-rank]
                batches.append(batch)
                shapes[id(tensor)] = (*batch, *shape_of(tensor)[-rank:])
            shape = (*broadcast_shapes(*batches), *node.shape[len(node.shape) - result_rank :])
        values = {id(tensor): _expanded(operand(tensor), shapes[id(tensor)]) for tensor in tensors}
        return self._call(node, values, shape)
