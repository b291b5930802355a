"""Write each element of a node as a smooth function of a few linear predictors.

Positions are pushed from the node towards the latents, and gain a leading axis at each short sum:
a row of a softmax reads K logits. Every position tensor is ``(*local, R)``, and its values are
``(P, *local, R)`` at P points.

An operation that cannot be followed element by element, such as a Cholesky factorization, is still
allowed on a few coordinates. Those become *shared* predictors, which come first and have the same
points in all rows, so that the operation runs once for each point.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.contraction import Labels, einsum_labels, matmul_labels
from pyro_cvi.compiler.forms.integrands import MixedRows, by_rows
from pyro_cvi.compiler.forms.routes import routed, shape_of, sources
from pyro_cvi.compiler.forms.row_program import POINTS, Ref, RowProgram
from pyro_cvi.compiler.forms.row_steps import read_columns, read_shared, reduced_axis, spread, woven
from pyro_cvi.compiler.forms.shared import (
    SharedFunction,
    inverse_triangle,
    is_shareable,
    of_matrix,
    unexpanded,
)
from pyro_cvi.tracing.graph import Node, Spec, call_node, map_nested
from pyro_cvi.tracing.operations import ELEMENTWISE, REARRANGING, Op, functions
from pyro_cvi.tracing.primitives import precision_of
from pyro_cvi.utils.numerics import Shape, compact, shrunk

MAX_PREDICTORS = 20
_MAX_EXPANDED = 256  # predictors; a Hessian takes one pass for each, where a rule takes many
_MAX_VISITS = 200
_MAX_LOCAL, _MAX_POSITIONS = 1024, 2**26
_SOFTMAX, _LOG_SOFTMAX = functions("softmax"), functions("log_softmax")


@dataclass(frozen=True)
class Cubature:
    """Row ``n`` is ``function`` of the n-th elements of the columns.

    Without a function it is aᵖ exp(b) of two columns, whose expectation has a closed form.
    """

    columns: tuple[Affine, ...]
    function: RowProgram | None
    shared: int = 0  # how many of the columns are shared
    width: int = 1  # about how many values a row takes at one point
    power: int = 0  # p

    def of_one_column(self) -> RowProgram:
        assert self.function is not None
        program = RowProgram()
        program.result = program.include(self.function, program.call(torch.unsqueeze, POINTS, 1))
        return program


class _NotRowwise(Exception):
    pass


class _NeedsSharing(Exception):
    def __init__(self, latents: frozenset[str]) -> None:
        self.latents = latents


class _Rows:
    """Builds the program for some rows of a node. ``at`` are always flat positions in a node."""

    def __init__(
        self, forms: Forms, root: Node, rows: Tensor, shared: frozenset[str], expands: bool
    ) -> None:
        self.most = _MAX_EXPANDED if expands else MAX_PREDICTORS
        self.forms, self.space, self.shared, self.count = forms, forms.space, shared, len(rows)
        self.program, self.width = RowProgram(), 1
        self.known: dict[Node, list[tuple[Tensor, Ref]]] = {}
        self.reads: dict[Node, list[tuple[Tensor, Ref]]] = {}
        self.function = SharedFunction(forms.space, by_row=expands)
        self.evaluated = self.program.call(self.function, POINTS) if shared else None
        self.program.result = self.value(root, rows)

    def cubature(self) -> Cubature:
        columns: list[Affine] = []
        for source in self.function.sources:
            if (form := self.forms.affine(source)) is None:
                raise _NotRowwise
            columns += [
                form.column(at[None]).expanded((self.count,))
                for at in self.space.arange(source.numel)
            ]
        shared = len(columns)
        for node, reads in self.reads.items():
            columns += self.numbered(node, reads, len(columns))
        if not 0 < len(columns) <= self.most or self.count * len(columns) ** 2 > _MAX_POSITIONS:
            raise _NotRowwise
        return Cubature(tuple(columns), self.program, shared, self.width)

    def numbered(self, node: Node, reads: list[tuple[Tensor, Ref]], first: int) -> list[Affine]:
        """The distinct elements that each row reads of one affine node, as columns."""
        flat = [at.expand(*at.shape[:-1], self.count).reshape(-1, self.count) for at, _ in reads]
        ordered, order = torch.cat(flat).sort(0)
        ranks = torch.cat([torch.zeros_like(ordered[:1]), ordered.diff(dim=0).sign()]).cumsum(0)
        if first + (distinct := int(ranks.max()) + 1) > self.most:
            raise _NotRowwise
        table = ordered[-1].repeat(distinct, 1).scatter_(0, ranks, ordered)
        numbers = (
            torch.empty_like(ranks).scatter_(0, order, ranks + first).split([len(x) for x in flat])
        )
        for (at, ref), own in zip(reads, numbers, strict=True):
            self.program.steps[ref.step] = shrunk(own.reshape(*at.shape[:-1], -1), [-1])
        form = self.forms.affine(node)
        assert form is not None
        return [form.column(positions) for positions in table]

    def value(self, operand: Any, at: Tensor) -> Any:
        if isinstance(operand, Tensor):
            return self.program.constant(self.data(operand, at))
        if not isinstance(operand, Node):
            return operand
        at = shrunk(at, range(at.dim()))
        for positions, ref in self.known.setdefault(operand, []):
            if torch.equal(positions, at):
                return ref
        self.width += at[..., 0].numel()
        if len(self.program.steps) > _MAX_VISITS or len(self.known) > _MAX_VISITS:
            raise _NotRowwise
        self.known[operand].append((at, ref := self.derive(operand, at)))
        return ref

    def data(self, constant: Tensor, at: Tensor) -> Tensor:
        own = self.forms.constant(constant) if constant.is_floating_point() else compact(constant)
        axes = range(constant.dim())
        positions = routed(at, axes, constant.shape, axes[constant.dim() - own.dim() :], own.shape)
        return own.to(self.space.device).reshape(-1)[shrunk(positions)]

    def broadcast(self, operand: Any, node: Node, at: Tensor) -> Any:
        shape, axes = shape_of(operand), range(len(node.shape))
        return self.value(
            operand, routed(at, axes, node.shape, axes[len(axes) - len(shape) :], shape)
        )

    def derive(self, node: Node, at: Tensor) -> Ref:
        op, operands, detail = node.meaning
        if self.evaluated and node.latents <= self.shared and is_shareable(node):
            output = self.program.call(list.__getitem__, self.evaluated, self.function.add(node))
            return self.program.call(read_shared, output, self.program.constant(at))
        # Through what only rescales a predictor, so that its copies are found to be one.
        passes = len(node.parents) == 1 and (op in ELEMENTWISE or op in REARRANGING)
        if self.forms.affine(node) and not (passes and self.forms.affine(node.parents[0])):
            numbers = self.program.constant(at)  # until the columns are known
            self.reads.setdefault(node, []).append((at, numbers))
            return self.program.call(read_columns, POINTS, numbers)
        if node.func is None or not node.is_smooth:
            raise _NotRowwise
        if op in (Op.COPY, Op.EXPAND):
            return self.broadcast(node.parents[0], node, at)
        if op is Op.RESHAPE:
            return self.value(node.parents[0], at)
        if op is Op.MOVE:
            return self.moved(node, at)
        if op in (Op.MUL, Op.MATMUL, Op.EINSUM) and self.is_factorization(operands):
            raise _NotRowwise
        if op in ELEMENTWISE:
            args, kwargs = map_nested(
                lambda x: self.broadcast(x, node, at), (node.args, node.kwargs)
            )
            return self.program.call(node.func, *args, **kwargs)
        if (reduced := self.reduced(node, at)) is not None:
            return reduced
        is_log_det = op in (Op.LOG_DET, Op.GENERAL_LOG_DET)
        if is_log_det and (matrix := unexpanded(operands[0])) is not operands[0]:
            args = map_nested(lambda x: matrix if x is operands[0] else x, node.args)
            return self.broadcast(
                call_node(node.func, args, {}, Spec(matrix.shape[:-2], node.dtype)), node, at
            )
        if node.latents <= self.shared or not is_shareable(node):
            raise _NotRowwise
        raise _NeedsSharing(node.latents)

    def is_factorization(self, operands: Sequence[Any]) -> bool:
        """Without the noise of draws, two large factors would both settle at zero."""
        forms = [self.forms.affine(x) for x in operands if isinstance(x, Node)]
        return sum(any(p.size > MAX_PREDICTORS for p in x.parts) for x in forms if x) > 1

    def moved(self, node: Node, at: Tensor) -> Ref:
        routes = list(sources(node, self.space, at))
        used = [route for route in routes if route.chosen is None or route.chosen.any()]
        if len(used) == 1:
            return self.source(used[0].operand, used[0].positions)
        parts, order = [], []
        for route in used:
            assert route.chosen is not None
            chosen = route.chosen.reshape(-1, at.shape[-1])
            if (mixed := chosen.any(-1) & ~chosen.all(-1)).any():
                raise MixedRows([chosen[mixed][0], ~chosen[mixed][0]])
            order.append(chosen[:, 0].nonzero().squeeze(-1))
            own = self.source(route.operand, route.positions.reshape(chosen.shape)[order[-1]])
            parts.append(self.program.call(spread, own, len(order[-1])))
        return self.program.call(
            woven, parts, tuple(torch.cat(order).argsort().tolist()), tuple(at.shape[:-1])
        )

    def source(self, operand: Any, at: Tensor) -> Ref:
        return self.value(
            operand if isinstance(operand, (Node, Tensor)) else self.space.real(operand), at
        )

    def reduced(self, node: Node, at: Tensor) -> Ref | None:
        op, operands, detail = node.meaning
        if op in (Op.SUM, Op.LOGSUMEXP):
            axes = range(len(operands[0].shape))
            summed = detail[0] if op is Op.SUM else [detail] if isinstance(detail, int) else detail
            kept = [axis for axis in axes if not {axis, axis - len(axes)} & {*summed}]
            return self.contracted(
                operands, [axes], kept, at, torch.sum if op is Op.SUM else torch.logsumexp
            )
        if node.func in _SOFTMAX or node.func in _LOG_SOFTMAX:
            dim = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
            if not isinstance(dim, int) or not node.shape:
                return None
            shape = tuple(1 if a == dim % len(node.shape) else n for a, n in enumerate(node.shape))
            total = call_node(
                torch.logsumexp, (node.parents[0], dim), {"keepdim": True}, Spec(shape, node.dtype)
            )
            logs = self.program.call(
                torch.sub, self.value(node.parents[0], at), self.broadcast(total, node, at)
            )
            return self.program.call(torch.exp, logs) if node.func in _SOFTMAX else logs
        if op is Op.EINSUM:
            return self.contracted(
                operands, *einsum_labels(detail, list(map(shape_of, operands))), at
            )
        if op is Op.SOLVE:
            operands = of_matrix(inverse_triangle, self.forms, operands[0], **detail), operands[1]
        if op in (Op.MATMUL, Op.SOLVE):
            return self.contracted(operands, *matmul_labels(*map(shape_of, operands)), at)
        if op is Op.MAHALANOBIS:
            matrix = of_matrix(precision_of, self.forms, operands[0], power=detail)
            operands = operands[1], matrix, operands[1]
            inputs, output = einsum_labels("...i,...ij,...j->...", list(map(shape_of, operands)))
            return self.contracted(operands, inputs, output, at, result=node.shape)
        return None

    def contracted(
        self,
        operands: Sequence[Any],
        inputs: Sequence[Labels],
        output: Labels,
        at: Tensor,
        reduce: Any = torch.sum,
        result: Shape | None = None,
    ) -> Ref:
        sizes: dict[Hashable, int] = {}
        for operand, labels in zip(operands, inputs, strict=True):
            for label, size in zip(labels, shape_of(operand), strict=True):
                sizes[label] = max(size, sizes.get(label, 1))
        inner = [label for label in sizes if label not in output]
        length = math.prod(sizes[label] for label in inner)
        if length * at[..., 0].numel() > _MAX_LOCAL or length * at.numel() > _MAX_POSITIONS:
            raise _NotRowwise
        outer = result or [sizes[label] for label in output]
        given = [*range(-len(outer), -len(output)), *output, *inner]
        every = at * length + self.space.arange(length).reshape(-1, *[1] * at.dim())
        shape, product = [*outer, *(sizes[label] for label in inner)], None
        for operand, labels in zip(operands, inputs, strict=True):
            own = self.value(operand, routed(every, given, shape, labels, shape_of(operand)))
            product = self.program.call(torch.mul, product, own) if product else own
        return self.program.call(reduced_axis, reduce, product, length, every.dim())


def find_cubatures(
    forms: Forms, node: Node, rows: Tensor | None, expands: bool = False
) -> list[tuple[Tensor | None, Cubature]] | None:
    """Cubatures for the flat ``rows`` of a node, each with the subset of them that it covers."""

    def attempt(own: Tensor | None) -> Cubature | None:
        shared: frozenset[str] = frozenset()
        while True:
            try:
                return _Rows(
                    forms,
                    node,
                    forms.space.arange(node.numel) if own is None else own,
                    shared,
                    expands,
                ).cubature()
            except _NeedsSharing as needed:
                shared |= needed.latents
            except _NotRowwise:
                return None

    return by_rows(attempt, node, rows, forms.space)
