"""Evaluate one large term at one draw, in chunks of entries that stay in cache."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.cuts import Cut
from pyro_cvi.messages.products.tables import Rows, Share, Table, inner_products, table_of
from pyro_cvi.tracing.graph import Node, leaves
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.operations import ELEMENTWISE, Op
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import Shape, Workspace, wide_total

# The tail keeps some tens of tensors for its backward pass, each of about this many entries.
_ENTRIES_PER_CHUNK = 2**17
_CALLS_PER_TABLE = 8  # as ``work`` counts them, for each chunk


@dataclass(frozen=True, eq=False)
class Predictor:
    """One table whose numbers the entries read, or two of whose rows they take inner products."""

    nodes: list[Node]  # several if the model has selected the same numbers more than once
    tables: list[Table]

    @property
    def partners(self) -> list[tuple[Table, Table | None]]:
        """Each table with the one that multiplies it, or with None."""
        others = self.tables[::-1] if len(self.tables) == 2 else [None]
        return list(zip(self.tables, others, strict=True))


def _broadcasts(node: Node) -> bool:
    """Return whether the call gives the same numbers if its operands are not expanded first."""
    if node.meaning.op not in ELEMENTWISE or node.label.endswith("_"):
        return False
    tensors = [x for x in leaves((node.args, node.kwargs)) if isinstance(x, (Node, Tensor))]
    return node.meaning.op is not Op.POINTWISE or len(tensors) == 1


@dataclass(frozen=True, eq=False)
class Chunk:
    """The entries in one slice of the first axis, or with a ``span`` of None all of them."""

    span: slice | None
    rows: dict[Table, Rows]

    def shape_of(self, node: Node) -> Shape:
        """Return the shape of a tail's node within the chunk."""
        if self.span is None:
            return node.shape
        return (self.span.stop - self.span.start, *node.shape[1:])

    def whole(self, node: Node, value: Tensor) -> Tensor:
        """Expand a value along the axes on which the node repeats it, if there are any."""
        is_broadcast = value.dim() > len(node.shape) or node.shape[:1] == (1,)
        shape = node.shape if is_broadcast else self.shape_of(node)
        shape = (*value.shape[: value.dim() - len(shape)], *shape)
        return value if value.shape == shape else value.expand(shape)

    def of_constant(self, constant: Tensor, reader: Node) -> Tensor:
        """Return the part of a constant that a node of the tail needs within the chunk."""
        has_rows = constant.dim() == len(reader.shape) and constant.shape[:1] == reader.shape[:1]
        return constant[self.span] if self.span is not None and has_rows else constant

    def predicted(self, predictor: Predictor, tables: Mapping[Table, Tensor]) -> Tensor:
        """Return the predictor's values. An axis along which they repeat has size one."""
        taken = [self.rows[table].take(tables[table]) for table in predictor.tables]
        return inner_products(*taken) if len(taken) == 2 else taken[0].squeeze(-1)

    def summed(
        self, weights: Tensor, table: Table, other: Table | None, values: Tensor | None
    ) -> Share:
        """Sum, for each of a table's rows, its entries' weights times what they read of ``values``.

        ``values`` has the rows of the ``other`` table. Without one, the weights alone are summed.
        """
        if other is None or values is None:
            return self.rows[table].total(weights)
        return self.rows[table].weighted_total(weights, self.rows[other], values)


class ProductTerm:
    """A cut term with its tables. It holds data, but no value of a latent."""

    def __init__(self, cut: Cut, weight: Tensor, space: Workspace) -> None:
        self.cut = cut
        self.space = space
        self.scale = math.prod(map(space.real, cut.scales), start=weight)
        self.predictors: list[Predictor] = []
        for node, operands in cut.predictors.items():
            rank = min(cut.ranks(node))
            self._add(node, [table_of(operand, rank, space.device) for operand in operands])
        self.tables = [table for predictor in self.predictors for table in predictor.tables]
        self._broadcasting = set(filter(_broadcasts, cut.tail))

    def _add(self, node: Node, tables: list[Table]) -> None:
        """Add a predictor, or note that the node repeats a known one."""
        for known in self.predictors:
            if len(tables) == len(known.tables) == 1:
                old, new = known.tables[0], tables[0]
                if old.source is new.source and old.rows.equals(new.rows):
                    known.nodes.append(node)
                    return
        self.predictors.append(Predictor([node], tables))

    @property
    def sides(self) -> list[Node]:
        return [table.source for table in self.tables if isinstance(table.source, Node)]

    @cached_property
    def chunks(self) -> list[Chunk]:
        rows, spans = self.cut.rows, []
        if rows is not None:
            length = math.ceil(rows / math.ceil(self.cut.entries / _ENTRIES_PER_CHUNK))
            spans = [slice(start, min(rows, start + length)) for start in range(0, rows, length)]
        return [
            Chunk(span, {table: table.rows.part(span) for table in self.tables})
            for span in (spans if len(spans) > 1 else [None])
        ]

    @cached_property
    def work(self) -> float:
        """The operations of the term's value at one draw."""
        calls = len(self.chunks) * (len(self.cut.tail) + _CALLS_PER_TABLE * len(self.tables))
        products = self.cut.entries * sum(x.tables[0].width for x in self.predictors)
        elements = self.cut.entries * sum(not table.rows.is_in_order for table in self.tables)
        return work.operations(calls, elements, products) + arithmetic_in(self.cut.tail)

    def tail(
        self,
        chunk: Chunk,
        predicted: Mapping[Predictor, Tensor],
        wanted: Sequence[Node],
        learnable: list[tuple[Tensor, Tensor]] | None = None,
    ) -> list[Tensor]:
        """Return the values of the ``wanted`` nodes in a chunk, without the term's scale.

        ``learnable`` gets each constant that has a gradient, with the leaf that replaces it.
        """
        values = {node: value for each, value in predicted.items() for node in each.nodes}
        reader = self.cut.top

        def substitute(leaf: Any) -> Any:
            if isinstance(leaf, Node):
                value = values[leaf]
                return value if reader in self._broadcasting else chunk.whole(leaf, value)
            if not isinstance(leaf, Tensor):
                return leaf
            part = chunk.of_constant(leaf, reader)
            if not part.requires_grad:
                return part.clone() if part.is_inference() else part  # so autograd may save it
            if learnable is None:
                return part.detach()
            learnable.append((part, part.detach().requires_grad_()))
            return learnable[-1][1]

        for reader in self.cut.tail:
            op, parent = reader.meaning.op, reader.parents[0]
            if op is Op.EXPAND:  # this is put off, so that what repeats is computed only once
                values[reader] = values[parent][
                    (None,) * (len(reader.shape) - values[parent].dim())
                ]
            elif op is Op.RESHAPE:
                values[reader] = substitute(parent).reshape(chunk.shape_of(reader))
            else:
                values[reader] = reader.compute(substitute)
        return [chunk.whole(node, values[node]) for node in wanted]

    def _is_differentiable(self, tables: Mapping[Table, Tensor]) -> bool:
        constants = leaves([(node.args, node.kwargs) for node in self.cut.tail])
        return any(getattr(x, "requires_grad", False) for x in (*tables.values(), *constants))

    def total(self, sides: Mapping[Node, Tensor]) -> Tensor:
        """Return the scalar log-density, given the values of the sides."""
        return self.totals(sides, [self.cut.top])[0]

    def totals(self, sides: Mapping[Node, Tensor], nodes: Sequence[Node]) -> list[Tensor]:
        """Return the scaled sum of the elements of each of some nodes of the tail.

        If gradients are enabled, each chunk is differentiated at once and its graph is freed. The
        results then have their gradients in the sides and in the model's parameters.
        """
        live = {table: table.at(sides) for table in self.tables}
        tables = {table: value.detach() for table, value in live.items()}
        differentiates = torch.is_grad_enabled() and self._is_differentiable(live)
        sums = [_Sum(self.space.zeros()) for _ in nodes]
        for chunk in self.chunks:
            predicted = {each: chunk.predicted(each, tables) for each in self.predictors}
            inputs = [value.requires_grad_(differentiates) for value in predicted.values()]
            learnable: list[tuple[Tensor, Tensor]] = []
            values = self.tail(chunk, predicted, nodes, learnable if differentiates else None)
            for own, value in zip(sums, values, strict=True):
                own.value += wide_total(value.detach(), own.value.dtype)
                if not differentiates:
                    continue
                slopes = gradients_of(value, inputs + [leaf for _, leaf in learnable])
                own.in_constants += zip(
                    (x for x, _ in learnable), slopes[len(inputs) :], strict=True
                )
                for predictor, slope in zip(predicted, slopes, strict=False):
                    for table, other in predictor.partners:
                        if live[table].requires_grad:
                            own.add(
                                table, chunk.summed(slope, table, other, tables[other or table])
                            )
        return [self.scale * own.attached(live) for own in sums]


@dataclass
class _Sum:
    """A scalar with its gradients, as they are added up over the chunks."""

    value: Tensor
    in_tables: dict[Table, Tensor] = field(default_factory=dict)
    in_constants: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    def add(self, table: Table, gradient: Share) -> None:
        self.in_tables[table] = gradient.added_to(self.in_tables.get(table))

    def attached(self, tables: Mapping[Table, Tensor]) -> Tensor:
        """Return the value, such that autograd finds these gradients."""
        pairs = [*self.in_constants, *((tables[x], slope) for x, slope in self.in_tables.items())]
        if not pairs:
            return self.value
        tensors, gradients = zip(*pairs, strict=True)
        return _WithGradients.apply(self.value, gradients, *tensors)


def gradients_of(
    outputs: Tensor, inputs: list[Tensor], create_graph: bool = False
) -> tuple[Tensor, ...]:
    """Return the gradient of the outputs' sum in each input, with zeros in one that is unused."""
    if not outputs.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(
        outputs.sum(), inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


class _WithGradients(torch.autograd.Function):
    """Gives a scalar the gradients in some tensors that were computed along with it."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: tuple[Tensor, ...], *tensors: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * weight.to(gradient) for gradient in ctx.gradients)
