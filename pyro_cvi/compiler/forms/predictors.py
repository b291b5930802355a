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
from pyro_cvi.compiler.forms.nesting import Nesting, find_nesting, reads_columns_alike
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
from pyro_cvi.compiler.recording.recorder import changes_between_calls
from pyro_cvi.tracing.graph import Node, Spec, call_node, map_nested
from pyro_cvi.tracing.operations import ELEMENTWISE, REARRANGING, Op, functions
from pyro_cvi.tracing.primitives import precision_of
from pyro_cvi.utils.numerics import Shape, compact, shrunk

# The most predictors in a row that is integrated, since a fixed rule coarsens with the dimension.
MAX_PREDICTORS = 20
# The most in a row that is expanded. A Hessian takes one pass for each, where a rule takes many.
_MAX_EXPANDED = 256
# The most steps in a row's program, which runs at every point of the rule.
_MAX_STEPS = 200
# The most nodes visited, which bounds the search through nodes that add no step.
_MAX_VISITED_NODES = 200
# The most values that nested sums may lay out for one row at one point.
_MAX_LOCAL = 1024
# These bound the memory over all rows: of a sum's positions, and of the predictors' covariances.
_MAX_POSITIONS = 2**26
_MAX_COVARIANCE_ELEMENTS = 2**26
# Rows are divided by their predictors into at most this many groups, of this many rows on average,
# if those have so few axes that they take a product rule.
_MOST_GROUPS, _LARGE_GROUP, _MOST_COMMON_AXES = 16, 512, 3

_SOFTMAX = functions("softmax")
_LOG_SOFTMAX = functions("log_softmax")


@dataclass(frozen=True)
class Cubature:
    """A body whose row ``n`` is ``function`` of the n-th elements of the ``(R,)`` columns.

    Without a function it is aᵖ exp(b) of two columns, whose expectation has a closed form.
    """

    columns: tuple[Affine, ...]
    function: RowProgram | None
    shared: int = 0  # how many of the columns are shared
    width: int = 1  # about how many values a row takes at one point
    power: int = 0  # p
    nesting: Nesting | None = None

    @property
    def reads_alike(self) -> bool:
        """Whether the function reads the same predictors in every row, in the same way."""
        if self.function is None or not all(column.is_uniform for column in self.columns):
            return False
        return reads_columns_alike(self.function)

    def of_one_column(self) -> RowProgram:
        """Return the function of a single column for ``(P, R)`` points instead of ``(P, 1, R)``."""
        assert self.function is not None
        program = RowProgram()
        program.result = program.include(self.function, program.call(torch.unsqueeze, POINTS, 1))
        return program


class _NotRowwise(Exception):
    """The rows are not a smooth function of a few predictors, within the limits above."""


class _NeedsSharing(Exception):
    """An operation can be followed only if these latents become shared predictors."""

    def __init__(self, latents: frozenset[str]) -> None:
        self.latents = latents


class _Rows:
    """Builds the program that computes R rows of a node from their predictors.

    ``at`` is always a ``(*local, R)`` tensor of flat positions in a node, in which an axis may have
    size one if the positions repeat along it. ``shared`` names the latents that are shared
    predictors.
    """

    def __init__(
        self, forms: Forms, root: Node, rows: Tensor, shared: frozenset[str], expands: bool
    ) -> None:
        self.max_predictors = _MAX_EXPANDED if expands else MAX_PREDICTORS
        self.forms = forms
        self.space = forms.space
        self.shared = shared
        self.root = root
        self.expands = expands
        self.has_kinks = False
        self.count = len(rows)
        self.program = RowProgram()
        self.width = 1
        # The positions at which each node has been computed, and the step that holds the values.
        self.known: dict[Node, list[tuple[Tensor, Ref]]] = {}
        # The positions at which each affine node is read, and the step for their column indices.
        self.reads: dict[Node, list[tuple[Tensor, Ref]]] = {}
        self.function = SharedFunction(forms.space, by_row=expands)
        self.evaluated = self.program.call(self.function, POINTS) if shared else None
        self.program.result = self.value(root, rows)

    def cubature(self) -> Cubature:
        """Gather the predictors as columns, shared ones first, and return the finished cubature."""
        columns: list[Affine] = []
        for source in self.function.sources:
            form = self.forms.affine(source)
            if form is None:
                raise _NotRowwise
            columns += [
                form.column(at[None]).expanded((self.count,))
                for at in self.space.arange(source.numel)
            ]
        shared = len(columns)
        for node, reads in self.reads.items():
            columns += self.numbered(node, reads, len(columns))
        if not 0 < len(columns) <= self.max_predictors:
            raise _NotRowwise
        if self.count * len(columns) ** 2 > _MAX_COVARIANCE_ELEMENTS:
            raise _NotRowwise
        nesting = None
        if not self.expands:
            self.divide_by_predictors(len(columns))
            nesting = find_nesting(self.forms, self.root, columns, self.program, self.known)
        if self.has_kinks and nesting is None:
            raise _NotRowwise
        return Cubature(tuple(columns), self.program, shared, self.width, nesting=nesting)

    def divide_by_predictors(self, length: int) -> None:
        """Raise ``MixedRows`` if the rows fall into a few large groups with the same predictors.

        The components of a mixture are such groups. Each can then share its nodes between its rows.
        """
        reads = [(node, at) for node, found in self.reads.items() for at, _ in found]
        if length > _MOST_COMMON_AXES or self.count < 2 * _LARGE_GROUP:
            return
        if any(node.numel > _MOST_GROUPS or changes_between_calls(at) for node, at in reads):
            return
        flat = [at.expand(*at.shape[:-1], self.count).reshape(-1, self.count) for _, at in reads]
        keys = self.space.arange(self.count) * 0
        for positions in (row for table in flat for row in table):
            keys = (keys * _MOST_GROUPS + positions).unique(return_inverse=True)[1]
        count = int(keys.max()) + 1
        if 1 < count <= min(_MOST_GROUPS, self.count // _LARGE_GROUP):
            raise MixedRows([keys == key for key in range(count)])

    def numbered(self, node: Node, reads: list[tuple[Tensor, Ref]], first: int) -> list[Affine]:
        """Return a column for each distinct element that a row reads of one affine node.

        The columns are numbered from ``first``, and each read's placeholder in the program is
        replaced by its column indices. A row that reads fewer elements than others repeats its
        last.
        """
        flat = [at.expand(*at.shape[:-1], self.count).reshape(-1, self.count) for at, _ in reads]
        ordered, order = torch.cat(flat).sort(0)
        ranks = torch.cat([torch.zeros_like(ordered[:1]), ordered.diff(dim=0).sign()]).cumsum(0)
        distinct = int(ranks.max()) + 1
        if first + distinct > self.max_predictors:
            raise _NotRowwise
        table = ordered[-1].repeat(distinct, 1).scatter_(0, ranks, ordered)
        column_indices = torch.empty_like(ranks).scatter_(0, order, ranks + first)
        by_read = column_indices.split([len(positions) for positions in flat])
        for (at, ref), indices in zip(reads, by_read, strict=True):
            self.program.steps[ref.step] = shrunk(indices.reshape(*at.shape[:-1], -1), [-1])
        form = self.forms.affine(node)
        assert form is not None
        return [form.column(positions) for positions in table]

    def value(self, operand: Any, at: Tensor) -> Any:
        """Return the step that holds an operand's elements at ``at``, adding it if it is new.

        An operand that is neither a node nor a tensor is returned as it is.
        """
        if isinstance(operand, Tensor):
            return self.program.constant(self.data(operand, at))
        if not isinstance(operand, Node):
            return operand
        at = shrunk(at, range(at.dim()))
        for positions, ref in self.known.setdefault(operand, []):
            if torch.equal(positions, at):
                return ref
        self.width += at[..., 0].numel()
        if len(self.program.steps) > _MAX_STEPS or len(self.known) > _MAX_VISITED_NODES:
            raise _NotRowwise
        ref = self.derive(operand, at)
        self.known[operand].append((at, ref))
        return ref

    def data(self, constant: Tensor, at: Tensor) -> Tensor:
        """Return a constant's elements at ``at``, with size one where the same ones are read."""
        values = (
            self.forms.constant(constant) if constant.is_floating_point() else compact(constant)
        )
        axes = range(constant.dim())
        positions = routed(
            at, axes, constant.shape, axes[constant.dim() - values.dim() :], values.shape
        )
        return values.to(self.space.device).reshape(-1)[shrunk(positions)]

    def broadcast(self, operand: Any, node: Node, at: Tensor) -> Any:
        """Return the ``value`` of an operand that is broadcast to ``node``, at positions in it."""
        shape = shape_of(operand)
        axes = range(len(node.shape))
        positions = routed(at, axes, node.shape, axes[len(axes) - len(shape) :], shape)
        return self.value(operand, positions)

    def derive(self, node: Node, at: Tensor) -> Ref:
        """Add the steps that compute a node's elements at ``at``, and return the last.

        Raises ``_NeedsSharing`` if that takes more shared latents, and ``_NotRowwise`` if it cannot
        be done.
        """
        op, operands, detail = node.meaning
        if self.evaluated and node.latents <= self.shared and is_shareable(node):
            output = self.program.call(list.__getitem__, self.evaluated, self.function.add(node))
            return self.program.call(read_shared, output, self.program.constant(at))
        # An affine node that only rescales or moves another is followed further, so that the
        # copies of a predictor are found to be one.
        passes = len(node.parents) == 1 and (op in ELEMENTWISE or op in REARRANGING)
        if self.forms.affine(node) and not (passes and self.forms.affine(node.parents[0])):
            column_indices = self.program.constant(at)  # a placeholder that ``numbered`` fills in
            self.reads.setdefault(node, []).append((at, column_indices))
            return self.program.call(read_columns, POINTS, column_indices)
        if node.func is None or not (node.is_smooth or (op in ELEMENTWISE and not node.jumps)):
            raise _NotRowwise
        self.has_kinks |= not node.is_smooth
        if op in (Op.COPY, Op.EXPAND):
            return self.broadcast(node.parents[0], node, at)
        if op is Op.RESHAPE:
            return self.value(node.parents[0], at)
        if op is Op.MOVE:
            return self.moved(node, at)
        if op in (Op.MUL, Op.MATMUL, Op.EINSUM) and self.is_factorization(node):
            raise _NotRowwise
        if op in ELEMENTWISE:
            args, kwargs = map_nested(
                lambda leaf: self.broadcast(leaf, node, at), (node.args, node.kwargs)
            )
            return self.program.call(node.func, *args, **kwargs)
        reduced = self.reduced(node, at)
        if reduced is not None:
            return reduced
        if op in (Op.LOG_DET, Op.GENERAL_LOG_DET):
            matrix = unexpanded(operands[0])
            if matrix is not operands[0]:
                args = map_nested(lambda leaf: matrix if leaf is operands[0] else leaf, node.args)
                log_det = call_node(node.func, args, {}, Spec(matrix.shape[:-2], node.dtype))
                return self.broadcast(log_det, node, at)
        if node.latents <= self.shared or not is_shareable(node):
            raise _NotRowwise
        raise _NeedsSharing(node.latents)

    def is_factorization(self, node: Node) -> bool:
        """Return whether more than one operand of a product is affine in a large latent.

        Such a product is left to draws. Without their noise, both factors would settle at zero.
        A quadratic form in one latent, perhaps with a weight, is no such product.
        """
        is_on_top = node is self.root or node in self.root.parents
        if is_on_top and self.root.meaning.op is Op.MUL and len(node.latents) == 1:
            return False
        operands = node.meaning.operands
        forms = [self.forms.affine(operand) for operand in operands if isinstance(operand, Node)]
        is_large = [
            any(part.size > MAX_PREDICTORS for part in form.parts) for form in forms if form
        ]
        return sum(is_large) > 1

    def moved(self, node: Node, at: Tensor) -> Ref:
        """Add the steps that read the elements of an indexing or a join from its operands.

        Raises ``MixedRows`` if the rows disagree on the operand from which a local element comes.
        """
        routes = list(sources(node, self.space, at))
        used = [route for route in routes if route.chosen is None or route.chosen.any()]
        if len(used) == 1:
            return self.source(used[0].operand, used[0].positions)
        if at.dim() == 1:  # all at once, since a loop's stack may have an operand for each row
            raise MixedRows([route.chosen for route in used if route.chosen is not None])
        parts = []
        order = []
        for route in used:
            assert route.chosen is not None
            chosen = route.chosen.reshape(-1, at.shape[-1])
            mixed = chosen.any(-1) & ~chosen.all(-1)
            if mixed.any():
                raise MixedRows([chosen[mixed][0], ~chosen[mixed][0]])
            order.append(chosen[:, 0].nonzero().squeeze(-1))
            values = self.source(route.operand, route.positions.reshape(chosen.shape)[order[-1]])
            parts.append(self.program.call(spread, values, len(order[-1])))
        return self.program.call(
            woven, parts, tuple(torch.cat(order).argsort().tolist()), tuple(at.shape[:-1])
        )

    def source(self, operand: Any, at: Tensor) -> Ref:
        """Return the ``value`` of an operand of a move, taking a plain number as a tensor."""
        if not isinstance(operand, (Node, Tensor)):
            operand = self.space.real(operand)
        return self.value(operand, at)

    def reduced(self, node: Node, at: Tensor) -> Ref | None:
        """Add the steps for an operation that sums over axes, or return None for any other.

        These are sums, logsumexp, softmax, matrix products, triangular solves and quadratic forms.
        """
        op, operands, detail = node.meaning
        if op in (Op.SUM, Op.LOGSUMEXP):
            axes = range(len(operands[0].shape))
            if op is Op.SUM:
                summed = detail[0]
            elif isinstance(detail, int):
                summed = [detail]
            else:
                summed = detail
            kept = [axis for axis in axes if not {axis, axis - len(axes)} & {*summed}]
            reduce = torch.sum if op is Op.SUM else torch.logsumexp
            return self.contracted(operands, [axes], kept, at, reduce)
        if node.func in _SOFTMAX or node.func in _LOG_SOFTMAX:
            dim = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
            if not isinstance(dim, int) or not node.shape:
                return None
            mixed = dim % len(node.shape)
            shape = tuple(1 if axis == mixed else size for axis, size in enumerate(node.shape))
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
        """Add the steps that multiply the operands and ``reduce`` the labels not in ``output``.

        The summed labels together become a new leading local axis. ``result`` is the node's shape,
        for when it is broadcast beyond what the labels give.
        """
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
        terms_at = at * length + self.space.arange(length).reshape(-1, *[1] * at.dim())
        shape = [*outer, *(sizes[label] for label in inner)]
        product = None
        for operand, labels in zip(operands, inputs, strict=True):
            factor = self.value(operand, routed(terms_at, given, shape, labels, shape_of(operand)))
            product = self.program.call(torch.mul, product, factor) if product else factor
        return self.program.call(reduced_axis, reduce, product, length, terms_at.dim())


def find_cubatures(
    forms: Forms, node: Node, rows: Tensor | None, expands: bool = False
) -> list[tuple[Tensor | None, Cubature]] | None:
    """Write the flat ``rows`` of a node as smooth functions of a few predictors, or return None.

    Each cubature comes with the subset of the rows that it covers, as in ``by_rows``. With
    ``expands``, the functions will be expanded and not integrated, which allows more predictors.
    """

    def attempt(positions: Tensor | None) -> Cubature | None:
        """Build one cubature for these rows, sharing more latents for as long as it needs them."""
        shared: frozenset[str] = frozenset()
        while True:
            at = forms.space.arange(node.numel) if positions is None else positions
            try:
                return _Rows(forms, node, at, shared, expands).cubature()
            except _NeedsSharing as needed:
                shared |= needed.latents
            except _NotRowwise:
                return None

    return by_rows(attempt, node, rows, forms.space)
