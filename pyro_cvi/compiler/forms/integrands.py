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
_MAX_JOINED, _MAX_SUBSETS = 16, 256
Found = TypeVar("Found")


@dataclass(frozen=True)
class Integrand:
    """Row ``n`` is ``function(predictor[n])``, with that row's data bound into the function."""

    predictor: Affine
    function: RowFunction
    is_smooth: bool = False


class _NotElementwise(Exception):
    pass


class MixedRows(Exception):
    """The rows come from different operands of a join, so each group needs its own kernel."""

    def __init__(self, groups: list[Tensor]) -> None:
        self.groups = groups


class _Cut:
    """Walks from a root towards the latents until one affine node is all that is left."""

    def __init__(self, forms: Forms, root: Node, rows: Tensor | None, count: int) -> None:
        self.forms, self.root = forms, root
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
                self.cut, self.predictor = node, form.rows(rows)
            else:
                self.expand(node, rows)
                self.program.append(node)
        self.program.reverse()

    def visit(self, node: Node, rows: Tensor | None) -> None:
        if node not in self.frontier:
            self.frontier[node] = rows
            heapq.heappush(self.queue, (-node.order, node))
        elif (known := self.frontier[node]) is not rows:
            every = self.forms.space.arange(node.numel)
            if not torch.equal(*(every if some is None else some for some in (known, rows))):
                raise _NotElementwise

    def expand(self, node: Node, rows: Tensor | None) -> None:
        op, space = node.meaning.op, self.forms.space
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
        elif op not in ELEMENTWISE or any(p.latents != node.latents for p in node.parents):
            raise _NotElementwise
        for parent in node.parents:
            self.visit(parent, broadcast_positions(parent.shape, node.shape, rows, space))
        for leaf in leaves((node.args, node.kwargs)):
            if isinstance(leaf, Tensor):
                self.constants[node, id(leaf)] = self.bind(leaf, node.shape, rows)

    def only_source(self, node: Node, rows: Tensor | None) -> Source:
        if len(node.meaning.operands) > _MAX_JOINED:
            raise _NotElementwise
        every = sources(node, self.forms.space, rows)
        used = [source for source in every if source.chosen is None or source.chosen.any()]
        if len(used) > 1:
            raise MixedRows([s.chosen.reshape(-1) for s in used if s.chosen is not None])
        return used[0]

    def bind(self, constant: Any, frame: Shape, rows: Tensor | None) -> Tensor:
        """A constant's value in each row, or its one value."""
        space = self.forms.space
        if isinstance(constant, Tensor) and not constant.is_floating_point():
            value = compact(constant).to(space.device)
        else:
            value = self.forms.constant(constant)
        return value.reshape(()) if value.numel() == 1 else take_rows(value, frame, rows)

    def compiled(self) -> RowProgram:
        program = RowProgram()
        refs = {} if self.cut is None else {self.cut: POINTS}

        def substitute(leaf: Any) -> Any:
            if isinstance(leaf, Node):
                return refs[leaf]
            return (
                program.constant(self.constants[node, id(leaf)])
                if isinstance(leaf, Tensor)
                else leaf
            )

        for node in self.program:
            alias = self.aliases.get(node)
            if alias is None:
                assert node.func is not None
                args, kwargs = map_nested(substitute, (node.args, node.kwargs))
                refs[node] = program.call(node.func, *args, **kwargs)
            else:
                refs[node] = refs[alias] if isinstance(alias, Node) else program.constant(alias)
        program.result = refs[self.root]
        return program


def by_rows(
    attempt: Callable[[Tensor | None], Found | None],
    node: Node,
    rows: Tensor | None,
    space: Workspace,
) -> list[tuple[Tensor | None, Found]] | None:
    """What ``attempt`` finds for the flat ``rows`` of a node, in as many subsets as it needs."""
    found: list[tuple[Tensor | None, Found]] = []
    pending: list[Tensor | None] = [None]
    while pending:
        subset = pending.pop()
        try:
            result = attempt(rows if subset is None else subset if rows is None else rows[subset])
        except MixedRows as mixed:
            members = (
                space.arange(node.numel if rows is None else len(rows))
                if subset is None
                else subset
            )
            pending.extend(members[group] for group in mixed.groups)
            continue
        if result is None or len(found) == _MAX_SUBSETS:
            return None
        found.append((subset, result))
    return found


def find_integrands(
    forms: Forms, node: Node, rows: Tensor | None
) -> list[tuple[Tensor | None, Integrand]] | None:
    """Kernels for the flat ``rows`` of a node, each with the subset of them that it covers."""

    def attempt(own: Tensor | None) -> Integrand | None:
        try:
            cut = _Cut(forms, node, own, node.numel if own is None else len(own))
        except _NotElementwise:
            return None
        return Integrand(cut.predictor, cut.compiled(), all(node.is_smooth for node in cut.program))

    return by_rows(attempt, node, rows, forms.space)


def scalar_integrand(forms: Forms, root: Node) -> Integrand | None:
    """The sum of any expression of one scalar latent, as a kernel with a single row."""
    source, *program = ancestors([root])
    leaf = forms.affine(source)
    if len(root.latents) != 1 or source.numel != 1 or leaf is None:
        return None
    if any(node.is_random for node in program):
        return None
    width, space = sum(node.numel for node in program), forms.space

    def total(point: Tensor) -> Tensor:
        return replay(program, {source: point.reshape(source.shape)}, space)[root].sum()

    def function(points: Tensor, rows: slice | Tensor) -> Tensor:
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
