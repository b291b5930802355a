"""A Gaussian that is independent across the rows of a plate: G dense groups of E coordinates."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.families.triangles import (
    cholesky,
    inverse_root,
    tril_from_fields,
    tril_to_fields,
)
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.structure import Dependence, Proposal, Structure
from pyro_cvi.tracing.latents import Latent


class Groups(Structure):
    """The structure of independent groups of one size. The pattern has the ``(G, E)`` members."""

    key = "blocks"
    priority = -1  # above an arrow, of which it is the cheaper special case
    has_units = has_row_units = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        """Offer to hold the block if unlinked groups, none of them short, cover all of it."""
        grouped = dependence.grouped
        if grouped is None or grouped.is_linked or grouped.members.numel() != dependence.size:
            return None
        return Proposal(grouped.members) if (grouped.members >= 0).all() else None

    @classmethod
    def mean_in(cls, fields: Mapping[str, Tensor]) -> Tensor:
        grouped = fields["loc"].reshape(-1)
        return torch.empty_like(grouped).scatter_(0, fields["pattern"].long().reshape(-1), grouped)

    @classmethod
    def reused(
        cls,
        factor: Any,
        pattern: Tensor | None,
        wanted: type[Structure],
        wanted_pattern: Tensor | None,
        is_local: bool,
    ) -> Any:
        """Return the factor if its pattern is unchanged, or if its groups contain the new ones.

        A local block needs exactly the same pattern.
        """
        if super().reused(factor, pattern, wanted, wanted_pattern, is_local):
            return factor
        if wanted is not cls or is_local or wanted_pattern is None:
            return None
        return factor if factor.holds(wanted_pattern) else None


@factor_for(Gaussian, Groups)
class BlockGaussian(Gaussian):
    """A Gaussian with a block-diagonal precision, held as a Cholesky factor for each group."""

    def __init__(self, mean: Tensor, tril: Tensor, members: Tensor) -> None:
        self.mean = mean
        self.tril = tril  # (G, E, E), the lower factor L of each group's precision
        self.members = members  # (G, E), in which each coordinate occurs once

    @cached_property
    def _places(self) -> Tensor:
        """The ``(D,)`` flat position of each coordinate among the members."""
        flat = self.members.reshape(-1)
        return torch.empty_like(flat).scatter_(0, flat, torch.arange(len(flat), device=flat.device))

    def _ungrouped(self, grouped: Tensor) -> Tensor:
        """Return ``(..., G, E)`` values in the order of the coordinates, as ``(..., D)``."""
        return grouped.flatten(-2)[..., self._places]

    def _positions(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """Return where entries lie in the flat ``(G, E, E)`` matrices, and whether they do.

        An entry between two groups is not stored, so its position must be masked out.
        """
        length = self.members.shape[-1]
        row, column = self._places[row], self._places[column]
        return row * length + column % length, row // length == column // length

    @cached_property
    def _root(self) -> Tensor:
        """L⁻ᵀ, the ``(G, E, E)`` upper triangular roots of the groups' covariances."""
        identity = self.mean.new_ones(self.members.shape[-1]).diag()
        return torch.linalg.solve_triangular(self.tril.mT, identity, upper=True)

    @cached_property
    def _covariances(self) -> Tensor:
        return self._root @ self._root.mT

    @cached_property
    def marginal_variance(self) -> Tensor:
        return self._ungrouped(self._root.square().sum(-1))

    @cached_property
    def log_det_precision(self) -> Tensor:
        return 2 * self.tril.diagonal(0, -1, -2).log().sum()

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        positions, same_group = self._positions(row, column)
        return self._covariances.reshape(-1)[positions] * same_group

    def pattern_for(self, planned: Tensor | None) -> Tensor | None:
        return self.members

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        assert pattern is not None
        (site,) = sites
        trils = inverse_root(site["root"]).reshape(-1, *site["root"].shape[-2:])
        return cls(site["loc"].reshape(-1), trils, pattern)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "root": inverse_root(self.tril)}

    def holds(self, groups: Tensor) -> bool:
        """Return whether each row of coordinates in ``groups`` lies within one of q's groups."""
        _, same_group = self._positions(groups, groups[:, :1])
        return bool(same_group.all())

    def quadratic(self, delta: Tensor) -> Tensor:
        whitened = torch.einsum("...gi,gij->...gj", delta[..., self.members], self.tril)
        return whitened.square().sum((-2, -1))

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, BlockGaussian)
        return (self.tril.mT @ other._root).square().sum()

    def draw(self, noise: Tensor) -> Tensor:
        grouped = torch.einsum("gij,...gj->...gi", self._root, noise[..., self.members])
        return self.mean + self._ungrouped(grouped)

    def rescaled(self, factor: Tensor) -> Gaussian:
        return BlockGaussian(
            self.mean, factor[self.members].unsqueeze(-1) * self.tril, self.members
        )

    def curvatures(self, messages: Messages) -> Tensor:
        """Return the ``(G, E, E)`` precisions of the groups after a full step.

        The planner has shown the curvature between different groups to be zero.
        """
        total = self.tril.new_zeros(self.tril.numel())
        for design, weights in messages.curved:
            for row, column, values in design.gram_entries(weights):
                positions, same_group = self._positions(row, column)
                total.index_add_(0, positions.reshape(-1), (values * same_group).reshape(-1))
        return messages.ranks.sum(total).reshape(self.tril.shape)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step of a dense Gaussian in each group, at the cost O(G E³)."""
        precision = self.curvatures(messages)
        if rate != 1:
            precision = (self.tril @ self.tril.mT).lerp(precision, rate)
        tril = cholesky(precision)
        if tril is None:
            return None
        move = torch.cholesky_solve(messages.gradient[self.members].unsqueeze(-1), tril).squeeze(-1)
        return BlockGaussian(self.mean + rate * self._ungrouped(move), tril, self.members)

    def to_fields(self) -> dict[str, Tensor]:
        return {
            "loc": self.mean[self.members],
            **tril_to_fields(self.tril),
            "pattern": self.members,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        result = cls(fields["loc"], tril_from_fields(fields), fields["pattern"].long())
        result.mean = result._ungrouped(fields["loc"])
        return result

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        assert pattern is not None
        return cls(mean, variance.rsqrt()[pattern].diag_embed(), pattern)
