"""Find the cubatures that are a function of one predictor, which is linear given a few scalars.

In ``Bernoulli(logits=x @ w + sigma * z[group])`` the logits are normal given ``sigma``. So a small
rule over ``sigma``, with a quadrature inside it, takes the place of a rule over all the columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.row_program import POINTS, Ref, RowProgram
from pyro_cvi.compiler.forms.row_steps import read_columns
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import REARRANGING, Op

MAX_GIVEN = 12  # coordinates, each of which is an axis of the outer rule
# With fewer rows, a plain cubature can afford a fine rule, and a loop's pieces can be fused.
_LEAST_ROWS = 64
# A node's degree in the latents that are not given: it is constant, affine, or anything else.
_CONSTANT, _LINEAR, _NONLINEAR = 0, 1, 2
_SUMS = REARRANGING | {Op.ADD, Op.SUB, Op.COPY, Op.SUM, Op.WHERE}
_PRODUCTS = (Op.MUL, Op.MATMUL, Op.EINSUM)


@dataclass(frozen=True)
class Nesting:
    """A cubature's function, as a ``tail`` of the predictor that its ``head`` computes.

    The head reads all E columns, and is affine in those that are not ``given``. The G given ones
    are the same in all rows.
    """

    given: tuple[int, ...]
    head: RowProgram
    # It reads ``(P, n)`` predictors, or if it ``reads_given``, those and the given columns after
    # them, as ``(P, 1 + G, n)``.
    tail: RowProgram
    reads_given: bool
    is_smooth: bool


def _degree(node: Node, degrees: Mapping[Node, int], forms: Forms, given: frozenset[str]) -> int:
    if node.latents <= given:
        return _CONSTANT
    if forms.affine(node):
        return _LINEAR
    op, operands, _ = node.meaning
    of_operands = [degrees[x] if isinstance(x, Node) else _CONSTANT for x in operands]
    if op in _SUMS and all(parent.dtype.is_floating_point for parent in node.parents):
        return max(degrees[parent] for parent in node.parents)
    if op in _PRODUCTS or (op is Op.DIV and of_operands[1] == _CONSTANT):
        return min(_NONLINEAR, sum(of_operands))
    return _NONLINEAR


def _given_latents(graph: Sequence[Node], forms: Forms) -> frozenset[str]:
    """Return the small latents that enter other than linearly, or that multiply larger ones."""
    sizes = {node.label: node.numel for node in graph if node.func is None}
    small = {name for name, size in sizes.items() if size <= MAX_GIVEN}
    given: set[str] = set()
    for node in graph:
        if forms.affine(node):
            continue
        if node.latents <= small:
            given |= node.latents
        elif node.meaning.op in _PRODUCTS:
            given.update(*(parent.latents for parent in node.parents if parent.latents <= small))
    return frozenset(given)


def _predictor(root: Node, degrees: Mapping[Node, int], forms: Forms) -> Node | None:
    """Return the linear node through which alone the root reads the latents that are not given."""

    def linear_parents(node: Node) -> set[Node]:
        return {parent for parent in node.parents if degrees[parent] == _LINEAR}

    nonlinear = (node for node, degree in degrees.items() if degree == _NONLINEAR)
    frontier = set().union(*map(linear_parents, nonlinear)) or {root}
    while len(frontier) > 1:
        latest = max(frontier, key=lambda node: node.order)
        if forms.affine(latest):
            return None
        frontier = frontier - {latest} | linear_parents(latest)
    return frontier.pop()


def _tail(
    program: RowProgram, predictor: Ref, given: Sequence[int], count: int
) -> tuple[RowProgram, bool] | None:
    """Return the steps after ``predictor``, and whether they read any of the ``given`` columns.

    The result is None if they read another of the ``count`` columns, or a shared function.
    """
    readers = program.readers_of_points(program.result, without=predictor)
    tail = RowProgram()
    known = {predictor: tail.call(torch.select, POINTS, 1, 0) if readers else POINTS}
    for ref, (func, args, _) in readers.items():
        if func is not read_columns:
            return None
        columns = program.steps[args[1].step]
        assert isinstance(columns, Tensor)
        places = [1 + given.index(column) if column in given else 0 for column in range(count)]
        moved = columns.new_tensor(places)[columns]
        if not moved.all():
            return None
        known[ref] = tail.call(read_columns, POINTS, tail.constant(moved))
    tail.result = tail.include_part(program, program.result, known)
    return tail, bool(readers)


def find_nesting(
    forms: Forms,
    root: Node,
    columns: Sequence[Affine],
    program: RowProgram,
    steps: Mapping[Node, Sequence[tuple[Tensor, Ref]]],
) -> Nesting | None:
    """Return the nesting of the ``program`` that computes rows of ``root``, or None if it has none.

    ``steps`` has, for each node, the positions at which the program computes it, and the steps.
    """
    if columns[0].shape[0] < _LEAST_ROWS:
        return None
    graph = ancestors([root])
    names = _given_latents(graph, forms)
    given = tuple(place for place, column in enumerate(columns) if column.latents <= names)
    if not 0 < len(given) <= min(MAX_GIVEN, len(columns) - 1):
        return None
    if not all(columns[place].is_uniform for place in given):
        return None
    degrees: dict[Node, int] = {}
    for node in graph:
        degrees[node] = _degree(node, degrees, forms, names)
    rough = [node for node in steps if not node.is_smooth and not forms.affine(node)]
    if any(node.jumps or degrees.get(node) != _NONLINEAR for node in rough):
        return None  # only the inner quadrature can follow a kink
    if not rough and len(columns) == 2:
        return None  # a plain cubature has no more axes
    predictor = _predictor(root, degrees, forms)
    computed = steps.get(predictor, ()) if predictor else ()
    if len(computed) != 1 or computed[0][0].dim() != 1:
        return None
    ref = computed[0][1]
    found = _tail(program, ref, given, len(columns))
    if found is None:
        return None
    head = RowProgram()
    head.result = head.include_part(program, ref, {})
    return Nesting(given, head, *found, is_smooth=not rough)
