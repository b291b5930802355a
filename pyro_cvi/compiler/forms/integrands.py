"""Cut an expression at its last affine node, if all that follows the cut is elementwise."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.routes import Source, broadcast_positions, shape_of, sources, take_rows
from pyro_cvi.compiler.forms.row_program import POINTS, RowProgram
from pyro_cvi.compiler.recording.recorder import unrecorded
from pyro_cvi.tracing.graph import Node, ancestors, leaves, map_nested, replay, vectorized
from pyro_cvi.tracing.operations import ELEMENTWISE, Op
from pyro_cvi.utils.numerics import Shape, Workspace, compact, row_chunks

# (points of shape (nodes, n), which n rows they belong to) -> values of shape (nodes, n)
RowFunction = Callable[[Tensor, slice | Tensor], Tensor]

# A join of more tensors than this is cheaper to sample than to integrate one by one.
_MAX_JOINED = 16
# The most subsets into which a node's rows are divided, since each becomes a piece of its own.
_MAX_SUBSETS = 256

Found = TypeVar("Found")


@dataclass(frozen=True)
class Integrand:
    """Row ``n`` is ``function(predictor[n])``, with that row's data bound into the function."""

    predictor: Affine
    function: RowFunction
    is_smooth: bool = False


class _NotElementwise(Exception):
    """The rows are not an elementwise function of one affine node."""


class MixedRows(Exception):
    """The rows come from different operands of a join, so each group needs its own function.

    ``groups`` holds a boolean mask over the rows for each group.
    """

    def __init__(self, groups: list[Tensor]) -> None:
        self.groups = groups


class _Cut:
    """Walks from a root towards the latents until one affine node is all that is left.

    That node is the ``cut``, its form at the rows that are read is the ``predictor``, and
    ``program`` lists the nodes from there to the root. ``rows`` are always flat positions in a
    node, or None for all, and ``count`` is the number of the root's. Construction raises
    ``_NotElementwise`` or ``MixedRows`` if there is no such cut.
    """

    def __init__(self, forms: Forms, root: Node, rows: Tensor | None, count: int) -> None:
        self.forms = forms
        self.root = root
        self.frontier: dict[Node, Tensor | None] = {root: rows}
        self.queue = [(-root.order, root)]
        self.program: list[Node] = []
        self.aliases: dict[Node, Node | Tensor] = {}
        self.constants: dict[tuple[Node, int], Tensor] = {}
        self.cut: Node | None = None
        self.predictor = Affine((count,), forms.space.zeros())
        while self.queue:
            _, node = heapq.heappop(self.queue)
            rows = self.frontier.pop(node)
            if not self.frontier and (form := forms.affine(node)):
                self.cut = node
                self.predictor = form.rows(rows)
            else:
                self.expand(node, rows)
                self.program.append(node)
        self.program.reverse()

    def visit(self, node: Node, rows: Tensor | None) -> None:
        """Add a node to the frontier, or check that it is there already with the same rows."""
        if node not in self.frontier:
            self.frontier[node] = rows
            heapq.heappush(self.queue, (-node.order, node))
            return
        known = self.frontier[node]
        if known is not rows:
            all_rows = self.forms.space.arange(node.numel)
            known = all_rows if known is None else known
            rows = all_rows if rows is None else rows
            if not torch.equal(known, rows):
                raise _NotElementwise

    def expand(self, node: Node, rows: Tensor | None) -> None:
        """Pass a node's rows on to its parents, and bind its constants to those rows.

        A node that only copies or moves elements becomes an alias of their source.
        """
        op = node.meaning.op
        space = self.forms.space
        if op is Op.MOVE:
            source = self.only_source(node, rows)
            positions = source.positions.reshape(-1)
            if isinstance(source.operand, Node):
                self.aliases[node] = source.operand
                self.visit(source.operand, positions)
            else:
                self.aliases[node] = self.bind(source.operand, shape_of(source.operand), positions)
            return
        if op in (Op.COPY, Op.RESHAPE, Op.EXPAND):
            self.aliases[node] = node.parents[0]
        elif op not in ELEMENTWISE or any(
            parent.latents != node.latents for parent in node.parents
        ):
            raise _NotElementwise
        for parent in node.parents:
            self.visit(parent, broadcast_positions(parent.shape, node.shape, rows, space))
        for leaf in leaves((node.args, node.kwargs)):
            if isinstance(leaf, Tensor):
                self.constants[node, id(leaf)] = self.bind(leaf, node.shape, rows)

    def only_source(self, node: Node, rows: Tensor | None) -> Source:
        """Return the one operand of a move that the rows come from, or raise ``MixedRows``."""
        if len(node.meaning.operands) > _MAX_JOINED:
            raise _NotElementwise
        candidates = sources(node, self.forms.space, rows)
        used = [source for source in candidates if source.chosen is None or source.chosen.any()]
        if len(used) > 1:
            raise MixedRows(
                [source.chosen.reshape(-1) for source in used if source.chosen is not None]
            )
        return used[0]

    def bind(self, constant: Any, frame: Shape, rows: Tensor | None) -> Tensor:
        """Return a constant's value in each of the rows of ``frame``, or a scalar if it has one."""
        space = self.forms.space
        if isinstance(constant, Tensor) and not constant.is_floating_point():
            value = compact(constant).to(space.device)
        else:
            value = self.forms.constant(constant)
        return value.reshape(()) if value.numel() == 1 else take_rows(value, frame, rows)

    def compiled(self) -> RowProgram:
        """Return the program that maps values of the predictor to those of the root's rows."""
        program = RowProgram()
        refs = {} if self.cut is None else {self.cut: POINTS}

        def substitute(leaf: Any) -> Any:
            if isinstance(leaf, Node):
                return refs[leaf]
            if isinstance(leaf, Tensor):
                return program.constant(self.constants[node, id(leaf)])
            return leaf

        for node in self.program:
            alias = self.aliases.get(node)
            if alias is None:
                assert node.func is not None
                args, kwargs = map_nested(substitute, (node.args, node.kwargs))
                refs[node] = program.call(node.func, *args, **kwargs)
            elif isinstance(alias, Node):
                refs[node] = refs[alias]
            else:
                refs[node] = program.constant(alias)
        program.result = refs[self.root]
        return program


def by_rows(
    attempt: Callable[[Tensor | None], Found | None],
    node: Node,
    rows: Tensor | None,
    space: Workspace,
) -> list[tuple[Tensor | None, Found]] | None:
    """Run ``attempt`` on a node's flat ``rows``, dividing them whenever it raises ``MixedRows``.

    Returns pairs of a subset and its result, where a subset holds positions within ``rows``, or is
    None for all of them. Returns None if an attempt fails or there are too many subsets.
    """
    found: list[tuple[Tensor | None, Found]] = []
    pending: list[Tensor | None] = [None]
    while pending:
        subset = pending.pop()
        if subset is None:
            positions = rows
        elif rows is None:
            positions = subset
        else:
            positions = rows[subset]
        try:
            result = attempt(positions)
        except MixedRows as mixed:
            if subset is None:
                subset = space.arange(node.numel if rows is None else len(rows))
            pending.extend(subset[group] for group in mixed.groups)
            if len(found) + len(pending) > _MAX_SUBSETS:
                return None
            continue
        if result is None:
            return None
        found.append((subset, result))
    return found


def find_integrands(
    forms: Forms, node: Node, rows: Tensor | None
) -> list[tuple[Tensor | None, Integrand]] | None:
    """Write the flat ``rows`` of a node as functions of one predictor each, or return None.

    Each integrand comes with the subset of the rows that it covers, as in ``by_rows``.
    """

    def attempt(positions: Tensor | None) -> Integrand | None:
        try:
            cut = _Cut(forms, node, positions, node.numel if positions is None else len(positions))
        except _NotElementwise:
            return None
        return Integrand(cut.predictor, cut.compiled(), all(step.is_smooth for step in cut.program))

    return by_rows(attempt, node, rows, forms.space)


def scalar_integrand(forms: Forms, root: Node) -> Integrand | None:
    """Return the sum of any expression of one scalar latent as an integrand with a single row.

    Returns None for other expressions, and for those that are random or cannot be vectorized.
    """
    source, *program = ancestors([root])
    leaf = forms.affine(source)
    if len(root.latents) != 1 or source.numel != 1 or leaf is None:
        return None
    if any(node.is_random for node in program):
        return None
    width = sum(node.numel for node in program)
    space = forms.space

    def total(point: Tensor) -> Tensor:
        return replay(program, {source: point.reshape(source.shape)}, space)[root].sum()

    def function(points: Tensor, rows: slice | Tensor) -> Tensor:
        """Evaluate the total at each of the ``(P, 1)`` points, in chunks that bound the memory."""
        flat = points.reshape(-1)
        chunks = [
            vectorized(total, flat[chunk]) for chunk in row_chunks(math.prod(flat.shape), width)
        ]
        return torch.cat(chunks).reshape(points.shape).to(points.dtype)

    try:
        with unrecorded():
            function(space.zeros(2, 1), slice(None))
    except (RuntimeError, ValueError):
        return None  # not vectorizable, or not in the working precision
    return Integrand(leaf.rows(None), function)
