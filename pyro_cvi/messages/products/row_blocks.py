"""A curvature over D coordinates that is a diagonal plus a small block for each row of a side."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.aligning import are_equal, checksum
from pyro_cvi.utils.ranks.base import Ranks

# Relative to its diagonal. It keeps a block positive definite in float32.
_RIDGE = 1e-4


def regular_root(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``(R, E)`` scales s and Cholesky factors L, with s L Lᵀ s close to each of the blocks.

    A block that is not positive semidefinite keeps only its diagonal.
    """
    scales = blocks.diagonal(0, -2, -1).sqrt()
    inverse = (1 / scales).nan_to_num_(0.0, 0.0)
    unit = blocks * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
    unit.diagonal(0, -2, -1).fill_(1 + _RIDGE)
    root, failures = torch.linalg.cholesky_ex(unit)
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
    return scales, root.where((failures == 0)[:, None, None], identity)


def in_rows(vectors: Tensor, members: Tensor, fill: float = 0.0) -> Tensor:
    """Gather ``(D, ...)`` values into ``(R, E, ...)``, with ``fill`` where a row is short."""
    padded = torch.cat([vectors, vectors.new_full((1, *vectors.shape[1:]), fill)])
    return padded.index_select(0, members.reshape(-1)).unflatten(0, members.shape)


@dataclass(frozen=True)
class RowBlocks:
    """Checkpoints hold its fields by name. No coordinate is in two rows."""

    diagonal: Tensor  # (D,), that of the blocks included
    members: tuple[Tensor, ...] = ()  # (R, E) for each side, with D where a row is short
    couplings: tuple[Tensor, ...] = ()  # (R, E, E) for each side, with zeros on the diagonal

    def has_layout_of(self, other: "RowBlocks") -> bool:
        if self.diagonal.shape != other.diagonal.shape or len(self.members) != len(other.members):
            return False
        return all(map(torch.equal, self.members, other.members))

    def towards(self, other: "RowBlocks", share: float) -> "RowBlocks":
        """Return a weighted mean with another curvature, or just that one if its layout differs."""
        if share == 1 or not self.has_layout_of(other):
            return other
        pairs = zip(self.couplings, other.couplings, strict=True)
        couplings = tuple(own.lerp(theirs, share) for own, theirs in pairs)
        return RowBlocks(self.diagonal.lerp(other.diagonal, share), self.members, couplings)

    @cached_property
    def _work(self) -> float:
        elements = sum(coupling.numel() for coupling in self.couplings)
        return work.operations(10 * len(self.couplings), 4 * elements)

    def over(self, ranks: Ranks) -> "RowBlocks":
        """Return the sum over the ranks, which is only a diagonal if their blocks differ."""
        if ranks.count == 1:
            return self
        (layouts,) = ranks.gathered(checksum(self.members))
        if not are_equal(layouts):
            return RowBlocks(ranks.sum(self.diagonal))
        couplings = tuple(ranks.sum(coupling) for coupling in self.couplings)
        return RowBlocks(ranks.sum(self.diagonal), self.members, couplings)

    def _put(self, vector: Tensor, by_side: list[Tensor]) -> Tensor:
        """Return the ``(D,)`` vector with each side's ``(R, E)`` values written into it."""
        padded = functional.pad(vector, (0, 1))
        for members, values in zip(self.members, by_side, strict=True):
            padded.index_copy_(0, members.reshape(-1), values.reshape(-1).to(padded))
        return padded[:-1]

    def coupled(self, vector: Tensor) -> Tensor:
        """Multiply a ``(D,)`` vector by the curvature without its diagonal."""
        work.add(self._work)
        products = [
            coupling @ in_rows(vector, members).to(coupling).unsqueeze(-1)
            for members, coupling in zip(self.members, self.couplings, strict=True)
        ]
        return self._put(torch.zeros_like(vector), products)

    def solve(self, diagonal: Tensor, vector: Tensor) -> Tensor:
        """Return M⁻¹ v, where M has these couplings and a ``(D,)`` diagonal no less than ours."""
        work.add(4 * self._work)
        solutions = []
        for members, coupling in zip(self.members, self.couplings, strict=True):
            blocks = coupling + in_rows(diagonal, members, 1.0).to(coupling).diag_embed()
            scales, root = regular_root(blocks)
            scaled = (in_rows(vector, members).to(coupling) / scales).unsqueeze(-1)
            solutions.append(torch.cholesky_solve(scaled, root).squeeze(-1) / scales)
        return self._put(vector / diagonal, solutions)
