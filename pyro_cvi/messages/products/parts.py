"""The sampled latents of a plan with products, laid end to end, and how the terms read each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.products.hubs import Hub
from pyro_cvi.tracing.graph import ancestors
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.operations import Op

_RIVALS_IF_SHARED = 2  # more, so that the rates of all the rivals add up to little over one


@dataclass(frozen=True)
class Role:
    """One sampled latent, which has a block to itself."""

    block_index: int
    latent: Latent
    # The most groups of coordinates that move against each other in one of its terms. All step at
    # once, so each may take only that share of its own Newton step.
    rivals: int
    is_multiplied: bool  # a mean is a function of it and of another latent
    is_logarithmic: bool  # its coordinates are logarithms or logits, and so have no units
    is_positive_factor: bool  # a mean with an inner product reads exp of its coordinates


@dataclass(frozen=True)
class Part:
    """The L sampled latents of one kind, whose D coordinates form one vector.

    Local latents change with the batch, and sharded ones with the rank, so those have their own.
    """

    roles: tuple[Role, ...]

    @property
    def is_local(self) -> bool:
        return self.roles[0].latent.is_local

    @property
    def is_sharded(self) -> bool:
        return self.roles[0].latent.is_sharded

    @cached_property
    def block_indices(self) -> list[int]:
        return [role.block_index for role in self.roles]

    @cached_property
    def sizes(self) -> list[int]:
        return [role.latent.size for role in self.roles]

    @cached_property
    def batches(self) -> list[float]:
        """For each latent, the number of batches that it takes to visit all its rows."""
        return [role.latent.full.size / role.latent.size for role in self.roles]

    def split(self, vectors: Tensor) -> Sequence[Tensor]:
        """Return each latent's share of ``(..., D)`` vectors."""
        return vectors.split(self.sizes, -1)

    def spread(self, values: Tensor) -> Tensor:
        """Give each coordinate the value of its latent, from ``(L,)`` to ``(D,)``."""
        pairs = zip(values, self.sizes, strict=True)
        return torch.cat([value.expand(size) for value, size in pairs])


def _rivals(latent: Latent, hub: Hub) -> int:
    """Return the number of a hub's sides, or more for a latent that a side's rows share.

    A scale on all the rows is in none of their blocks, and so moves against its own side too.
    """
    rows = [side.members[0].table.rows.count for side in hub.sides if latent.name in side.latents]
    return len(hub.sides) + (_RIVALS_IF_SHARED if latent.size < min(rows) else 0)


def roles_of(plan: Plan, hubs: Sequence[Hub]) -> list[Role]:
    """Return the role of each sampled latent, in the order of the blocks."""
    readers = [
        node
        for node in ancestors(piece.node for piece in plan.opaque if piece.node)
        if len(node.latents) == 1 and node.numel <= plan.trace.latents[min(node.latents)].size
    ]
    under_exp = {min(node.latents) for node in readers if node.meaning.op is Op.EXP}
    under_sigmoid = {min(node.latents) for node in readers if node.label == "sigmoid"}
    together = [
        (piece.body_blocks | piece.exponent_blocks) & plan.sampled_blocks
        for piece in plan.site_pieces
    ]
    roles = []
    for index in sorted(plan.sampled_blocks):
        (latent,) = plan.blocks[index].latents
        own = [hub for hub in hubs if latent.name in hub.latents]
        rivals = [_rivals(latent, hub) for hub in own] or [len(x) for x in together if index in x]
        is_exponent = latent.name in under_exp
        role = Role(
            block_index=index,
            latent=latent,
            rivals=max(rivals),
            is_multiplied=any(len(hub.sides) > 1 for hub in own),
            is_logarithmic=is_exponent or latent.name in under_sigmoid or not latent.is_real,
            is_positive_factor=is_exponent and any(hub.has_inner_product for hub in own),
        )
        roles.append(role)
    return roles


def parts_of(plan: Plan, hubs: Sequence[Hub]) -> list[Part]:
    by_kind: dict[tuple[bool, bool], list[Role]] = {}
    for role in roles_of(plan, hubs):
        by_kind.setdefault((role.latent.is_local, role.latent.is_sharded), []).append(role)
    return [Part(tuple(by_kind[kind])) for kind in sorted(by_kind)]
