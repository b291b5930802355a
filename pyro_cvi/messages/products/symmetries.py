"""Find the products whose two sides can trade scale and rotate, and leave each entry as it is."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.products.hubs import Hub
from pyro_cvi.messages.products.tables import Table
from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# Tables that are whole latents, by block index. Each of the first multiplies some of the second.
Sides = tuple[dict[int, Table], dict[int, Table]]


@dataclass(frozen=True)
class Symmetry:
    """The real Gaussian latents on the two sides of inner products of length K."""

    sides: Sides
    ranks: tuple[Ranks, ...]  # over which the rows of each side are spread

    @property
    def width(self) -> int:
        return next(iter(self.sides[0].values())).width


def _joined(found: list[Sides], left: dict[int, Table], right: dict[int, Table]) -> bool:
    """Add a product to known sides that have one of its latents, and return whether any have."""
    for first, second in found:
        for own, other in ((left, right), (right, left)):
            if own.keys() & first.keys() or other.keys() & second.keys():
                first.update(own)
                second.update(other)
                return True
    return False


def _sides_of_products(plan: Plan, hubs: Sequence[Hub]) -> list[Sides]:
    """Return the sides of the inner products of two latents. Views that share a side are joined."""
    gaussians = {
        plan.trace.sources[block.names[0]]: index
        for index, block in enumerate(plan.blocks)
        if block.family.is_gaussian and not block.is_local
    }
    found: list[Sides] = []
    for predictor in (predictor for hub in hubs for predictor in hub.predictors):
        pair = [
            {gaussians[table.source]: table}
            for table in predictor.tables
            if isinstance(table.source, Node) and table.source in gaussians
        ]
        if len(pair) == 2 and not _joined(found, *pair):
            found.append((pair[0], pair[1]))
    return found


def symmetries_of(plan: Plan, hubs: Sequence[Hub]) -> list[Symmetry]:
    """Return the symmetries in which each latent has one role, and whose step is affordable."""
    found = _sides_of_products(plan, hubs)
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
            symmetries.append(Symmetry(sides, ranks))
    return symmetries
