"""The Gauss-Newton curvature of a large term in the rows of its tables.

A *hub* is the node through which some predictors reach the log-density, as the mean
``gain * (a @ b) + offset`` is for its three. With w for minus the second derivative in the hub,
and x for the hub's gradient in one row of a table, that row's curvature is Σ w x xᵀ over the
entries that read it. It only preconditions the steps, so no fixed point depends on it.
"""

import heapq
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.cuts import Cut
from pyro_cvi.messages.products.tables import Share, Table
from pyro_cvi.messages.products.term import Chunk, Predictor, ProductTerm, gradients_of
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import ELEMENTWISE, REARRANGING, Op
from pyro_cvi.utils import work

# For counting work: second derivatives cost this many values of the term, and each entry of a
# block this many elementwise operations on its way to a step.
_SECOND_DERIVATIVE, _PASSES_PER_BLOCK = 5, 12
_CALLS_PER_PAIR = 10
_ITSELF = -1  # in place of a second member, for a row's curvature along its own direction


class Member(NamedTuple):
    """A latent table, with its predictor and any table that multiplies it there."""

    predictor: Predictor
    table: Table
    partner: Table | None


@dataclass(frozen=True, eq=False)
class Side:
    """The tables of one hub of which every entry reads the same row, such as all of one item's.

    Unless it ``has_blocks``, its curvature is only a diagonal.
    """

    members: list[Member]
    has_blocks: bool

    @property
    def width(self) -> int:
        return sum(member.table.width for member in self.members)

    @property
    def latents(self) -> set[str]:
        sources = (member.table.source for member in self.members)
        return {name for source in sources if isinstance(source, Node) for name in source.latents}


def _is_elementwise(node: Node) -> bool:
    return node.meaning.op in ELEMENTWISE or node.meaning.op is Op.EXPAND


def _is_linear(node: Node) -> bool:
    """Return whether the node is linear in its parents."""
    op, operands, _ = node.meaning
    if op is Op.MUL:
        return not all(isinstance(operand, Node) for operand in operands)
    if op is Op.DIV:
        return not isinstance(operands[1], Node)
    return op in REARRANGING or op in (Op.ADD, Op.SUB, Op.COPY, Op.SUM, Op.WHERE)


def _summands(cut: Cut) -> set[Node]:
    """Return the nodes of the tail in which the log-density is linear."""
    summands: set[Node] = set()
    for node in reversed(cut.tail):
        if all(reader in summands and _is_linear(reader) for reader in cut.readers[node]):
            summands.add(node)
    return summands


def _bottlenecks(cut: Cut, predictor: Predictor, summands: set[Node]) -> list[Node]:
    """Return the elementwise nodes, in order, through which every path from a predictor leads."""
    rank = predictor.tables[0].rows.index.dim()
    seen = {reader for node in predictor.nodes for reader in cut.readers[node]}
    queue = sorted((node.order, node) for node in seen)
    found = []
    while queue:
        _, node = heapq.heappop(queue)
        if node in summands or not _is_elementwise(node) or len(node.shape) != rank:
            break
        if not queue:
            found.append(node)
        for reader in set(cut.readers[node]) - seen:
            seen.add(reader)
            heapq.heappush(queue, (reader.order, reader))
    return found


def _mixes_rows_elements(predictor: Predictor) -> bool:
    """Return whether an entry reads several numbers of a row, unlike under a one-hot matrix."""
    constants = [table for table in predictor.tables if not isinstance(table.source, Node)]
    if predictor.tables[0].width == 1 or not constants:
        return predictor.tables[0].width > 1
    return bool((constants[0].at({}).count_nonzero(-1) > 1).any())


def _belong_together(member: Member, others: list[Member]) -> bool:
    partners = (other.partner for other in others if other.partner)
    has_same_partners = not member.partner or all(
        member.partner.rows.equals(partner.rows) for partner in partners
    )
    return has_same_partners and member.table.rows.equals(others[0].table.rows)


def _sides(predictors: list[Predictor], entries: int, budget: float) -> list[Side]:
    """Group the latent tables by their rows. A side has blocks if their work fits the budget."""
    groups: list[list[Member]] = []
    for predictor in predictors:
        for table, partner in predictor.partners:
            if not isinstance(table.source, Node):
                continue
            member = Member(predictor, table, partner)
            group = next((group for group in groups if _belong_together(member, group)), None)
            if group is None:
                groups.append([member])
            else:
                group.append(member)
    sides = [Side(members, True) for members in groups]
    return [Side(side.members, _block_work(side, entries) <= budget) for side in sides]


def _block_work(side: Side, entries: int) -> float:
    """Return the operations of forming a side's blocks, and of solving with them."""
    rows, width = side.members[0].table.rows.count, side.width
    elements = _PASSES_PER_BLOCK * rows * width**2
    return work.operations(0, elements, entries * width**2 + 2 * rows * width**3)


def _meeting(first: list[Node], *others: list[Node]) -> Node:
    """Return the earliest node that lies on all the paths."""
    return next(node for node in first if all(node in path for path in others))


class Hub:
    """One hub of a term, with its predictors and its sides."""

    def __init__(
        self, term: ProductTerm, paths: Mapping[Predictor, list[Node]], budget: float
    ) -> None:
        """``paths`` has each predictor's node, and then the nodes that all its paths go through."""
        self.paths = paths
        predictors = list(paths)
        self.term = term
        self.node = _meeting(*paths.values())  # a predictor's own, if that has the hub to itself
        self.predictors = predictors
        self.sides = _sides(predictors, term.cut.entries, budget)
        self.latents: set[str] = set().union(*(side.latents for side in self.sides))
        self.has_inner_product = any(len(predictor.tables) == 2 for predictor in predictors)
        summands = _summands(term.cut)
        self._is_elementwise = all(_is_elementwise(x) or x in summands for x in term.cut.tail)

    def are_added(self, first: Predictor, second: Predictor) -> bool:
        """Return whether the term reads two predictors only through their sum."""
        meeting = _meeting(self.paths[first], self.paths[second])
        for predictor in (first, second):
            node, *others = predictor.nodes
            while node is not meeting:
                node, *more = self.term.cut.readers[node]
                is_sum = node.meaning.op is Op.ADD and len(set(map(id, node.meaning.operands))) == 2
                if others or more or not (is_sum or node.meaning.op is Op.EXPAND):
                    return False
        return True

    @property
    def work(self) -> float:
        """The operations of ``curvatures``."""
        term, entries = self.term, self.term.cut.entries
        pairs = sum(len(side.members) * (len(side.members) + 1) // 2 for side in self.sides)
        blocks = sum(_block_work(side, entries) for side in self.sides if side.has_blocks)
        sums = work.operations(_CALLS_PER_PAIR * len(term.chunks), 3 * entries)
        return _SECOND_DERIVATIVE * term.work + pairs * sums + blocks

    def _derivatives(
        self, chunk: Chunk, tables: Mapping[Table, Tensor]
    ) -> tuple[Tensor, dict[Predictor, Tensor], dict[Predictor, Tensor]]:
        """Return, for each entry, w, the hub's slope in each predictor, and the predictors."""
        term = self.term
        predicted = {each: chunk.predicted(each, tables) for each in term.predictors}
        inputs = []
        for predictor in self.predictors:
            predicted[predictor] = chunk.whole(self.node, predicted[predictor])
            inputs.append(predicted[predictor].requires_grad_())
        with torch.enable_grad():
            densities, hub = term.tail(chunk, predicted, [term.cut.top, self.node])
            (slope,) = gradients_of(densities, [hub], create_graph=True)
            # Where entries meet, as in a softmax, random signs pick out the diagonal on average.
            signs = None if self._is_elementwise else random_signs(hub)
            (second,) = gradients_of(slope if signs is None else slope * signs, [hub])
            slopes = gradients_of(hub, inputs)
        second = second if signs is None else second * signs
        weights = (second * -term.scale.to(second)).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
        return weights, dict(zip(self.predictors, slopes, strict=True)), predicted

    def curvatures(self, tables: Mapping[Table, Tensor]) -> Iterator[tuple[Side, Tensor]]:
        """Yield each side with its ``(R, E, E)`` blocks, or else its ``(R, E)`` diagonal."""
        work.add(self.work)
        sums: dict[tuple[Side, int, int], Tensor] = {}
        for chunk in self.term.chunks:
            weights, slopes, predicted = self._derivatives(chunk, tables)
            for side in self.sides:
                for first, second in _pairs(side):
                    left, right = side.members[first], side.members[second]
                    both = weights * slopes[left.predictor] * slopes[right.predictor]
                    if side.has_blocks:
                        shares = {(first, second): _block(chunk, both, left, right, tables)}
                    else:
                        shares = {
                            (first, first): _block_diagonal(chunk, both, left, tables),
                            (first, _ITSELF): chunk.summed(
                                both * predicted[left.predictor].square(), left.table, None, None
                            ),
                        }
                    for (row, column), share in shares.items():
                        sums[side, row, column] = share.added_to(sums.get((side, row, column)))
        for side in self.sides:
            yield side, _assembled(side, sums, tables)


def random_signs(like: Tensor) -> Tensor:
    return torch.empty_like(like).bernoulli_().mul_(2).sub_(1)


def _pairs(side: Side) -> Iterator[tuple[int, int]]:
    """Yield the positions of each two members between which the side keeps a curvature."""
    pairs = itertools.combinations_with_replacement(range(len(side.members)), 2)
    return (pair for pair in pairs if side.has_blocks or pair[0] == pair[1])


def _block(
    chunk: Chunk, weights: Tensor, left: Member, right: Member, tables: Mapping[Table, Tensor]
) -> Share:
    """Return each row's flattened K × L curvature between two members, from a chunk's entries."""
    partner = left.partner or right.partner
    values = tables[partner] if partner else None
    if left.partner and right.partner:
        values = (tables[left.partner].unsqueeze(-1) * tables[right.partner].unsqueeze(-2)).flatten(
            1
        )
    return chunk.summed(weights, left.table, partner, values)


def _block_diagonal(
    chunk: Chunk, weights: Tensor, member: Member, tables: Mapping[Table, Tensor]
) -> Share:
    """Return the diagonal of what ``_block`` would give for a member with itself."""
    squares = tables[member.partner].square() if member.partner else None
    return chunk.summed(weights, member.table, member.partner, squares)


def _assembled(
    side: Side, sums: Mapping[tuple[Side, int, int], Tensor], tables: Mapping[Table, Tensor]
) -> Tensor:
    """Join the sums of a side's pairs into its blocks, or its diagonal."""
    positions = range(len(side.members))
    if side.has_blocks:

        def block(row: int, column: int) -> Tensor:
            if row > column:
                return block(column, row).mT
            return sums[side, row, column].unflatten(-1, (side.members[row].table.width, -1))

        return torch.cat([torch.cat([block(i, j) for j in positions], -1) for i in positions], -2)
    # Positive factors overlap, so a row is far stiffer along itself than its diagonal says. The
    # diagonal is raised until it covers that direction.
    diagonals = []
    for position, member in enumerate(side.members):
        diagonal, along_itself = sums[side, position, position], sums[side, position, _ITSELF]
        by_diagonal = (diagonal * tables[member.table].square()).sum(-1, keepdim=True)
        diagonals.append(diagonal * (along_itself / by_diagonal).nan_to_num(1.0, 1.0).clamp(min=1))
    return torch.cat(diagonals, -1)


def hubs_of(term: ProductTerm, budget: float) -> list[Hub]:
    """Return the hubs at which several latent numbers meet in each entry.

    A number that has a hub to itself, as a dispersion does, needs no block: q's own precision is
    its curvature. ``budget`` is the most operations that the blocks of one side may take.
    """
    summands = _summands(term.cut)
    paths: dict[Node, dict[Predictor, list[Node]]] = {}
    for predictor in term.predictors:
        path = [predictor.nodes[0], *_bottlenecks(term.cut, predictor, summands)]
        paths.setdefault(path[-1], {})[predictor] = path
    shared = (each for each in paths.values() if len(each) > 1 or _mixes_rows_elements(*each))
    return [Hub(term, each, budget) for each in shared]
