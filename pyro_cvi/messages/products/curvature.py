"""Carry the curvature of the sides' rows back to the unconstrained coordinates of the latents.

A row's block B = L Lᵀ becomes Jᵀ B J, for the Jacobian J of whatever computes the side. One
backward pass for each column of L gives that, whatever the transforms are. Each row's L has a
random sign, so a coordinate that many rows share gets their sum, on average.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.products.hubs import Side, hubs_of, random_signs
from pyro_cvi.messages.products.owners import members_by_row, owning_rows
from pyro_cvi.messages.products.parts import Part, parts_of
from pyro_cvi.messages.products.row_blocks import RowBlocks, in_rows, regular_root
from pyro_cvi.messages.products.symmetries import symmetries_of
from pyro_cvi.messages.products.terms import ProductTerms
from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils import work

# The blocks of one side may cost this many of SVI's steps, or so many operations in any case.
_BLOCK_BUDGET, _CHEAP_BLOCKS = 0.5, 500
# A row may have this many times as many coordinates as its side is wide, as under a local scale.
_COORDINATES_PER_COLUMN = 3
_CALLS_PER_PROBE = 20  # as ``work`` counts them


class ProductCurvature:
    """Gives the Gauss-Newton curvature of a plan's products at any point. It holds no q."""

    def __init__(self, plan: Plan, terms: ProductTerms) -> None:
        self.plan = plan
        self.terms = terms
        budget = max(_BLOCK_BUDGET * plan.svi_work, _CHEAP_BLOCKS)
        self.hubs = [hub for term in terms.products.values() for hub in hubs_of(term, budget)]
        self.parts = parts_of(plan, self.hubs)
        self.symmetries = symmetries_of(plan, self.hubs)

    def _members(self, part: Part) -> tuple[Tensor, ...]:
        """Return the ``(R, E)`` coordinates in each side's rows. A wider side claims them first."""
        sides = [side for hub in self.hubs for side in hub.sides if side.has_blocks]
        sources = [self.plan.trace.sources[role.latent.name] for role in part.roles]
        is_taken = self.plan.trace.workspace.zeros(sum(part.sizes) + 1).bool()
        found = []
        for side in sorted(sides, key=lambda side: -side.width):
            tables = [member.table for member in side.members]
            if sum(source.numel for source in sources if source.label in side.latents) < 2:
                continue
            owners = torch.cat([owning_rows(source, tables) for source in sources])
            members = members_by_row(
                owners.masked_fill(is_taken[:-1], -1),
                tables[0].rows.count,
                _COORDINATES_PER_COLUMN * side.width,
            )
            if members is not None:
                is_taken[members] = True
                found.append(members)
        return tuple(found)

    @cached_property
    def members(self) -> list[tuple[Tensor, ...]]:
        """For each part, the coordinates of its blocks."""
        return list(map(self._members, self.parts))

    def scales_at(self, locations: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return the ``(F,)`` multipliers of each latent that a symmetry's table holds scaled."""
        tables = [x for each in self.symmetries for side in each.sides for x in side.items()]
        scaled = {index: x.source for index, x in tables if getattr(x.source, "func", None)}
        if not scaled:
            return {}
        point = self._point(locations)
        for index in scaled:
            (name,) = self.plan.blocks[index].names
            point[name] = torch.ones_like(point[name])
        sides = self.terms.sides(point)
        return {
            index: self.plan.trace.workspace.real(sides[node]).reshape(-1)
            for index, node in scaled.items()
            if isinstance(node, Node)
        }

    def _point(self, vectors: Sequence[Tensor]) -> dict[str, Tensor]:
        """Return each latent's unconstrained value, given a ``(D,)`` vector for each part."""
        return {
            role.latent.name: share.reshape(role.latent.free_shape)
            for part, vector in zip(self.parts, vectors, strict=True)
            for role, share in zip(part.roles, part.split(vector), strict=True)
        }

    def at(self, locations: Sequence[Tensor]) -> list[RowBlocks]:
        """Return each part's curvature over all ranks, given its ``(D,)`` location."""
        leaves = [
            location.to(part.roles[0].latent.dtype).detach().requires_grad_()
            for part, location in zip(self.parts, locations, strict=True)
        ]
        with torch.enable_grad():
            sides = self.terms.sides(self._point(leaves))
            live = {table: table.at(sides) for hub in self.hubs for table in hub.term.tables}
        tables = {table: value.detach() for table, value in live.items()}
        diagonals = list(map(torch.zeros_like, leaves))
        probes: list[list[Tensor]] = [[] for _ in leaves]
        for hub in self.hubs:
            for side, curvature in hub.curvatures(tables):
                outputs = [live[member.table] for member in side.members]
                for column in _root_columns(side, curvature):
                    work.add(_CALLS_PER_PROBE + self.terms.side_work / len(hub.sides))
                    for position, probe in _pulled_back(column, outputs, leaves):
                        diagonals[position].addcmul_(probe, probe)
                        if side.has_blocks:
                            probes[position].append(probe)
        own = map(_row_blocks, diagonals, probes, self.members)
        return [
            blocks if part.is_sharded else blocks.over(self.plan.ranks)
            for part, blocks in zip(self.parts, own, strict=True)
        ]


@torch.enable_grad()
def _pulled_back(
    column: Tensor, tables: Sequence[Tensor], leaves: Sequence[Tensor]
) -> list[tuple[int, Tensor]]:
    """Return Jᵀ v for an ``(R, E)`` vector v, with the position of each leaf that it reaches."""
    total = (torch.cat(list(tables), -1) * column).sum()
    if not total.requires_grad:
        return []
    found = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
    return [
        (n, probe.nan_to_num(0.0, 0.0, 0.0)) for n, probe in enumerate(found) if probe is not None
    ]


def _root_columns(side: Side, curvature: Tensor) -> Sequence[Tensor]:
    """Return ``(R, E)`` vectors whose outer products add up to the side's curvature, on average."""
    curvature = curvature.nan_to_num(0.0, 0.0, 0.0)
    if not side.has_blocks:
        return [curvature.sqrt() * random_signs(curvature)]
    scales, root = regular_root(curvature)
    return (root * (scales * random_signs(scales[:, :1])).unsqueeze(-1)).unbind(-1)


def _row_blocks(diagonal: Tensor, probes: list[Tensor], members: tuple[Tensor, ...]) -> RowBlocks:
    """Return the curvature whose couplings are the outer products of the ``(D,)`` probes."""
    couplings = []
    stacked = torch.stack(probes or [torch.zeros_like(diagonal)], -1)
    for rows in members:
        columns = in_rows(stacked, rows)
        couplings.append(columns @ columns.mT)
        couplings[-1].diagonal(0, -2, -1).zero_()
    return RowBlocks(diagonal, members, tuple(couplings))
