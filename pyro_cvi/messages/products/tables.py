"""The sides of a large term as tables, of which each entry reads one row."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.forms.cuts import Operand, is_rearrangement
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils.numerics import compact, with_rank


def _long_axes(shape: torch.Size) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


class Share(NamedTuple):
    """What some entries add to a table of ``length`` rows."""

    rows: Tensor | None  # (n,), which may repeat; None for all of them in order
    values: Tensor  # (n, K)
    length: int

    def added_to(self, total: Tensor | None) -> Tensor:
        """Return the ``(length, K)`` total with this share. A given one is changed in place."""
        if self.rows is None:
            return self.values.clone() if total is None else total.add_(self.values)
        if total is None:
            total = self.values.new_zeros(self.length, self.values.shape[-1])
        if self.values.shape[-1] == 1:  # torch adds to a vector far more quickly
            total.view(-1).index_add_(0, self.rows, self.values.reshape(-1))
            return total
        return total.index_add_(0, self.rows, self.values)


class _Bags(NamedTuple):
    """A list of entries, sorted by the rows that they read."""

    order: Tensor  # the position of each in the list
    rows: Tensor  # those that any of them reads
    starts: Tensor  # of the entries of each such row
    others: Tensor  # the row that each entry reads of another table


@dataclass(frozen=True, eq=False)
class Rows:
    """Which row of a table each entry reads."""

    index: Tensor  # it broadcasts against the entries, and has as many axes
    count: int  # R, the rows of the table

    @cached_property
    def is_in_order(self) -> bool:
        """Whether the index simply lists all the rows, as in a matrix product."""
        if self.index.numel() != self.count:
            return False
        in_order = torch.arange(self.count, device=self.index.device)
        return torch.equal(self.index.reshape(-1), in_order)

    def equals(self, other: "Rows") -> bool:
        return self.count == other.count and torch.equal(self.index, other.index)

    def part(self, chunk: slice | None) -> "Rows":
        """Return the rows that the entries read in one slice of their first axis."""
        if chunk is None or len(self.index) == 1:
            return self
        return Rows(self.index[chunk], self.count)

    def take(self, table: Tensor) -> Tensor:
        """Return each entry's row of an ``(R, K)`` table, as ``(*index.shape, K)``."""
        if not self.is_in_order:
            index = self.index.reshape(-1)
            is_narrow = table.shape[-1] == 1  # torch selects from a vector far more quickly
            table = (table.reshape(-1) if is_narrow else table).index_select(0, index)
        return table.reshape((*self.index.shape, -1))

    def _share(self, values: Tensor) -> "Share":
        return Share(None if self.is_in_order else self.index.reshape(-1), values, self.count)

    def total(self, weights: Tensor) -> "Share":
        """Return the sum of the weights of each row's entries, as one column."""
        return self._share(weights.sum_to_size(self.index.shape).reshape(-1, 1))

    def weighted_total(self, weights: Tensor, other: "Rows", table: Tensor) -> "Share":
        """Return the weighted sum of what each row's entries read of another ``(R′, K)`` table.

        For a full matrix of entries this is a matrix product.
        """
        if weights.shape in (self.index.shape, other.index.shape) and not other.is_in_order:
            bags = self._bags(other, weights.shape)
            in_bags = weights.reshape(-1).index_select(0, bags.order)
            sums = functional.embedding_bag(
                bags.others, table.contiguous(), bags.starts, mode="sum", per_sample_weights=in_bags
            )
            return Share(bags.rows, sums, self.count)
        inner = weights.dim()
        own, others = _long_axes(self.index.shape), _long_axes(other.index.shape)
        taken = other.take(table).reshape(*(weights.shape[axis] for axis in others), -1)
        if inner == 2 and len(own) == len(others) == 1 and own != others:
            return self._share(weights.permute(*own, *others) @ taken)
        sums = torch.einsum(weights, [*range(inner)], taken, [*others, inner], [*own, inner])
        return self._share(sums.reshape(-1, table.shape[-1]))

    @cached_property
    def _known_bags(self) -> dict[tuple["Rows", torch.Size], _Bags]:
        return {}

    def _bags(self, other: "Rows", shape: torch.Size) -> _Bags:
        if (other, shape) not in self._known_bags:
            in_order, order = self.index.expand(shape).reshape(-1).sort(stable=True)
            rows, counts = in_order.unique_consecutive(return_counts=True)
            others = other.index.expand(shape).reshape(-1)[order]
            self._known_bags[other, shape] = _Bags(order, rows, counts.cumsum(0) - counts, others)
        return self._known_bags[other, shape]


def inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Sum the product over the last axis, without laying it out if the operands broadcast."""
    if left.shape == right.shape:  # a product with ones is quicker than a sum over a short axis
        return (left * right) @ left.new_ones(left.shape[-1])
    if left.dim() == 3 and left.shape[1] == right.shape[0] == 1:
        return left[:, 0] @ right[0].mT
    return torch.einsum("...k,...k->...", left, right)


@dataclass(frozen=True, eq=False)
class Table:
    """One operand of a predictor, as R rows of K numbers.

    The ``source`` is read as ``(-1, K, stride)``, and its middle axis becomes the last.
    """

    source: Node | Tensor
    width: int  # K
    stride: int
    rows: Rows

    def laid_out(self, value: Tensor) -> Tensor:
        """Return a tensor of the source's shape as ``(R, K)``."""
        return value.reshape(-1, self.width, self.stride).mT.reshape(-1, self.width)

    def at(self, values: Mapping[Node, Tensor]) -> Tensor:
        """Return the ``(R, K)`` table, given the values of the sides."""
        return self.laid_out(values[self.source] if isinstance(self.source, Node) else self.source)


def rearranged(node: Node, operands: list[Tensor]) -> Tensor:
    """Apply a node's rearrangement to other tensors of its operands' shapes."""
    op, _, move = node.meaning
    if op is Op.EXPAND:
        return operands[0].expand(node.shape)
    if op is Op.RESHAPE:
        return operands[0].reshape(node.shape)
    moved = move(operands)
    return moved if node.output is None else moved[node.output]


def _table_from(
    source: Node | Tensor, moves: list[Node], operand: Operand, rank: int, device: torch.device
) -> Table | None:
    """Return the table if the ``moves`` that lead to the operand keep its rows whole, or None."""
    size, width = math.prod(source.shape), operand.width
    positions = torch.arange(size, device=device).reshape(source.shape)
    for move in moves:
        positions = rearranged(move, [positions])
    positions = with_rank(operand.align(positions), rank + 1)
    if width == 1:
        return Table(source, 1, 1, Rows(compact(positions[..., 0]), size))
    positions = compact(positions)
    if positions.shape[-1] < width:
        return None
    first = positions[..., 0]
    stride = int(positions.reshape(-1, width)[0, :2].diff())
    if stride < 1 or size % (width * stride):
        return None
    outer, inner = first // (width * stride), first % stride
    start = outer * (width * stride) + inner
    steps = stride * torch.arange(width, device=device)
    if not torch.equal(positions, start.unsqueeze(-1) + steps):
        return None
    return Table(source, width, stride, Rows(outer * stride + inner, size // width))


def table_of(operand: Operand, rank: int, device: torch.device) -> Table:
    """Return an operand as a table, for a predictor with ``rank`` axes.

    Selections are undone as far as possible, so that ``a[user]`` becomes the rows of ``a``.
    """
    source = operand.value
    moves: list[Node] = []
    while isinstance(source, Node) and is_rearrangement(source):
        moves.insert(0, source)
        source = source.parents[0]
    while (table := _table_from(source, moves, operand, rank, device)) is None:
        source = moves.pop(0)  # without any moves, the rows are whole
    return table
