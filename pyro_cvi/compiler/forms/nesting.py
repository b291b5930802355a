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
from pyro_cvi.compiler.forms.recognition import squared_operand
from pyro_cvi.compiler.forms.row_program import POINTS, Ref, RowProgram
from pyro_cvi.compiler.forms.row_steps import read_columns
from pyro_cvi.tracing.graph import Node, ancestors, leaves
from pyro_cvi.tracing.operations import REARRANGING, Op, functions
from pyro_cvi.utils.numerics import compact

MAX_GIVEN = 12  # coordinates, each of which is an axis of the outer rule
# With fewer rows, a plain cubature can afford a fine rule, and a loop's pieces can be fused.
_LEAST_ROWS = 64
# A node's degree in the latents that are not given: it is constant, affine, or anything else.
_CONSTANT, _LINEAR, _NONLINEAR = 0, 1, 2
_SUMS = REARRANGING | {Op.ADD, Op.SUB, Op.COPY, Op.SUM, Op.WHERE}
_PRODUCTS = (Op.MUL, Op.MATMUL, Op.EINSUM)
_ADDITIONS = functions("add __add__ __radd__ sub subtract __sub__ __rsub__ rsub")

Coordinates = frozenset[tuple[str, int]]  # each is a latent's name and a flat position in it


@dataclass(frozen=True)
class Nesting:
    """A cubature's function, as a ``tail`` of the predictor that its ``head`` computes.

    The head reads all E columns, and is affine in those that are not ``given``. The G given ones
    are the same in all rows.
    """

    given: tuple[int, ...]
    head: RowProgram
    has_common_slopes: bool  # the rows' data only adds to the head, and multiplies nothing in it
    # It reads ``(P, n)`` predictors, or if it ``reads_given``, those and the given columns after
    # them, as ``(P, 1 + G, n)``.
    tail: RowProgram
    reads_given: bool
    is_smooth: bool
    is_square: bool  # the tail only squares the predictor, and so has a closed form


def _few_coordinates(form: Affine) -> Coordinates | None:
    """Return the coordinates that a form reads, or None if they may be more than a few."""
    indices = [(part.latent, compact(part.index).reshape(-1)) for part in form.parts]
    if sum(len(index) for _, index in indices) > MAX_GIVEN:
        return None
    return frozenset((name, place) for name, index in indices for place in index.tolist())


def _reads_any(form: Affine, coordinates: Coordinates) -> bool:
    """Return whether some element of a form reads one of the coordinates."""
    return any(
        bool((compact(part.index) == place).any())
        for part in form.parts
        for name, place in sorted(coordinates)
        if name == part.latent
    )


def _small_nodes(graph: Sequence[Node], forms: Forms) -> dict[Node, Coordinates]:
    """Return the coordinates of each node that reads only a few.

    They are not taken from its latents, since an autoguide may hold all the model's as one.
    """
    small: dict[Node, Coordinates] = {}
    for node in graph:
        form = forms.affine(node)
        read = _few_coordinates(form) if form else None
        if read is None and node.parents and all(parent in small for parent in node.parents):
            read = frozenset().union(*(small[parent] for parent in node.parents))
        if read is not None:
            small[node] = read
    return small


def _given(graph: Sequence[Node], small: Mapping[Node, Coordinates], forms: Forms) -> Coordinates:
    """Return the few coordinates that enter other than linearly, or that multiply many."""
    given: set[tuple[str, int]] = set()
    for node in graph:
        if forms.affine(node):
            continue
        if node in small:
            given |= small[node]
        elif node.meaning.op in _PRODUCTS:
            given.update(*(small[parent] for parent in node.parents if parent in small))
    return frozenset(given)


def _degree(node: Node, degrees: Mapping[Node, int], forms: Forms) -> int:
    """Return the degree of a node that is not constant, given those of its parents."""
    if forms.affine(node):
        return _LINEAR
    op, operands, _ = node.meaning
    of_operands = [degrees[x] if isinstance(x, Node) else _CONSTANT for x in operands]
    if op in _SUMS and all(parent.dtype.is_floating_point for parent in node.parents):
        return max(degrees[parent] for parent in node.parents)
    if op in _PRODUCTS or (op is Op.DIV and of_operands[1] == _CONSTANT):
        return min(_NONLINEAR, sum(of_operands))
    return _NONLINEAR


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


def reads_columns_alike(program: RowProgram) -> bool:
    """Return whether each step that reads some columns reads the same ones in every row."""
    readers = program.readers_of_points(program.result, without=POINTS).values()
    indices = (program.steps[args[1].step] for func, args, _ in readers if func is read_columns)
    return all(isinstance(index, Tensor) and index.shape[-1] == 1 for index in indices)


def _only_adds_data(program: RowProgram) -> bool:
    """Return whether the data that differs between rows reaches the result through sums alone."""
    varying: set[Ref] = set()
    for place, step in enumerate(program.steps):
        if isinstance(step, Tensor):
            varies = bool(step.dim()) and step.shape[-1] > 1
        else:
            varies = any(isinstance(leaf, Ref) and leaf in varying for leaf in leaves(step[1:]))
            if varies and step.func not in _ADDITIONS:
                return False
        if varies:
            varying.add(Ref(place))
    return True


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
    small = _small_nodes(graph, forms)
    coordinates = _given(graph, small, forms)
    reads = (_few_coordinates(column) if column.is_uniform else None for column in columns)
    given = tuple(place for place, read in enumerate(reads) if read and read <= coordinates)
    if not reads_columns_alike(program):
        return None  # the head is evaluated once for all rows, so they must read the columns alike
    if not 0 < len(given) <= min(MAX_GIVEN, len(columns) - 1):
        return None
    degrees: dict[Node, int] = {}
    for node in graph:
        is_constant = node in small and small[node] <= coordinates
        degrees[node] = _CONSTANT if is_constant else _degree(node, degrees, forms)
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
    # A small node may differ between the rows, as ``sigma[kind]`` does, and is then not given.
    others = (column for place, column in enumerate(columns) if place not in given)
    if any(_reads_any(column, coordinates) for column in others):
        return None
    head = RowProgram()
    head.result = head.include_part(program, ref, {})
    is_square = squared_operand(root) is predictor
    return Nesting(given, head, _only_adds_data(head), *found, not rough, is_square)
