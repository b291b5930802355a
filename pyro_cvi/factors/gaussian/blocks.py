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
    """Independent groups of one size. The pattern has the ``(G, E)`` members of the groups."""

    key, priority = "blocks", -1
    has_units = has_row_units = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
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
        """Larger groups also serve a block whose groups each lie within one of them."""
        if super().reused(factor, pattern, wanted, wanted_pattern, is_local):
            return factor
        if wanted is not cls or is_local or wanted_pattern is None:
            return None
        return factor if factor.holds(wanted_pattern) else None


@factor_for(Gaussian, Groups)
class BlockGaussian(Gaussian):
    def __init__(self, mean: Tensor, tril: Tensor, members: Tensor) -> None:
        self.mean = mean
        self.tril = tril  # (G, E, E), of each group's precision
        self.members = members  # (G, E), each coordinate once

    @cached_property
    def _places(self) -> Tensor:
        """The flat position of each coordinate among the members."""
        flat = self.members.reshape(-1)
        return torch.empty_like(flat).scatter_(0, flat, torch.arange(len(flat), device=flat.device))

    def _ungrouped(self, grouped: Tensor) -> Tensor:
        return grouped.flatten(-2)[..., self._places]

    def _positions(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """Where entries lie in the flat ``(G, E, E)`` matrices, and whether they lie there."""
        length, row, column = self.members.shape[-1], self._places[row], self._places[column]
        return row * length + column % length, row // length == column // length

    @cached_property
    def _root(self) -> Tensor:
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
        positions, together = self._positions(row, column)
        return self._covariances.reshape(-1)[positions] * together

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
        """Whether each row of coordinates lies within one of its own groups."""
        return bool(self._positions(groups, groups[:, :1])[1].all())

    def quadratic(self, delta: Tensor) -> Tensor:
        return (
            torch.einsum("...gi,gij->...gj", delta[..., self.members], self.tril)
            .square()
            .sum((-2, -1))
        )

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
        """Each group's precision after a full step. The planner has shown all else to be zero."""
        total = self.tril.new_zeros(self.tril.numel())
        for design, weights in messages.curved:
            for row, column, values in design.gram_entries(weights):
                positions, together = self._positions(row, column)
                total.index_add_(0, positions.reshape(-1), (values * together).reshape(-1))
        return messages.ranks.sum(total).reshape(self.tril.shape)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        precision = self.curvatures(messages)
        tril = cholesky(
            precision if rate == 1 else (self.tril @ self.tril.mT).lerp(precision, rate)
        )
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
