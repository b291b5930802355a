"""Find the products whose two sides can trade scale and rotate, and leave each entry as it is."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.products.hubs import Hub
from pyro_cvi.messages.products.tables import Table
from pyro_cvi.messages.products.term import Predictor
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# Tables that are whole latents, perhaps times scales, by block index. Each of the first multiplies
# some of the second.
Sides = tuple[dict[int, Table], dict[int, Table]]


@dataclass(frozen=True)
class Symmetry:
    """The real Gaussian latents on the two sides of inner products of length K."""

    sides: Sides
    ranks: tuple[Ranks, ...]  # over which the rows of each side are spread
    # For a table's block, that of an intercept for each of its rows, which is added to the product.
    intercepts: dict[int, int]

    @property
    def width(self) -> int:
        return next(iter(self.sides[0].values())).width


def _scaled_source(node: Node, gaussians: Container[Node]) -> Node | None:
    """Return the one Gaussian of which each element of the node is a multiple, as in ``tau * z``.

    A Gaussian that reaches the node only through exp, or another function, counts as a scale.
    """
    if node in gaussians:
        return node
    op, operands, _ = node.meaning
    if op not in (Op.MUL, Op.DIV, Op.EXPAND, Op.RESHAPE, Op.COPY):
        return None
    factors = operands[:1] if op is Op.DIV else operands
    whole = (x for x in factors if isinstance(x, Node) and x.numel == node.numel)
    found = [source for x in whole if (source := _scaled_source(x, gaussians))]
    is_read_once = found and sum(found[0].label in x.latents for x in node.parents) == 1
    return found[0] if len(found) == 1 and is_read_once else None


def _joined(found: list[Sides], left: dict[int, Table], right: dict[int, Table]) -> bool:
    """Add a product to known sides that have one of its latents, and return whether any have."""
    for first, second in found:
        for own, other in ((left, right), (right, left)):
            if own.keys() & first.keys() or other.keys() & second.keys():
                first.update(own)
                second.update(other)
                return True
    return False


def _intercept(
    hub: Hub, product: Predictor, table: Table, gaussians: Container[Node]
) -> Node | None:
    """Return a Gaussian latent with one number for each of the table's rows, if that is added."""
    for predictor in hub.predictors:
        own, *others = predictor.tables
        if others or not isinstance(own.source, Node) or own.source not in gaussians:
            continue
        if own.rows.equals(table.rows) and hub.are_added(product, predictor):
            return own.source
    return None


def _sides_of_products(plan: Plan, hubs: Sequence[Hub]) -> tuple[list[Sides], dict[int, int]]:
    """Return the sides of the inner products of two latents, and the blocks of their intercepts.

    Views that share a side are joined.
    """
    gaussians = {
        plan.trace.sources[block.names[0]]: index
        for index, block in enumerate(plan.blocks)
        if block.family.is_gaussian and not block.is_local
    }
    found: list[Sides] = []
    intercepts: dict[int, list[Node | None]] = {}
    products = [(hub, predictor) for hub in hubs for predictor in hub.predictors]
    for hub, product in products:
        pair = []
        for table in product.tables:
            source = isinstance(table.source, Node) and _scaled_source(table.source, gaussians)
            if source:
                pair.append({gaussians[source]: table})
                intercept = _intercept(hub, product, table, gaussians)
                intercepts.setdefault(gaussians[source], []).append(intercept)
        if len(pair) == 2 and not _joined(found, *pair):
            found.append((pair[0], pair[1]))
    only = {index: nodes[0] for index, nodes in intercepts.items() if len(nodes) == 1}
    return found, {index: gaussians[node] for index, node in only.items() if node}


def symmetries_of(plan: Plan, hubs: Sequence[Hub]) -> list[Symmetry]:
    """Return the symmetries in which each latent has one role, and whose step is affordable."""
    found, intercepts = _sides_of_products(plan, hubs)
    roles = [index for sides in found for side in sides for index in side]
    budget = plan.ranks.max(plan.svi_work)
    symmetries = []
    for sides in found:
        tables = sides[0] | sides[1]
        widths = {table.width for table in tables.values()}
        shardings = [{plan.blocks[index].is_sharded for index in side} for side in sides]
        is_plain = len(widths) == 1 and all(roles.count(index) == 1 for index in tables)
        has_shared_side = {False} in shardings and all(len(each) == 1 for each in shardings)
        if (
            is_plain
            and has_shared_side
            and work.operations(products=max(widths) ** 6 / 3) <= budget
        ):
            ranks = tuple(plan.ranks if True in each else ALONE for each in shardings)
            symmetries.append(Symmetry(sides, ranks, intercepts))
    return symmetries
