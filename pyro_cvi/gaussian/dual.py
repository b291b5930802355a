"""A Gaussian with more coordinates than rows of data: O(D R²) per step, and no D×D matrix."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.design import DenseDesign
from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.families.triangles import cholesky
from pyro_cvi.gaussian.base import Gaussian
from pyro_cvi.gaussian.dense import DenseGaussian


class DualGaussian(Gaussian):
    """P = diag(d) + Aᵀ diag(h) A, where a site precision h may be negative.

    With d^(-1/2) Aᵀ = Q T and I + T diag(h) Tᵀ = C Cᵀ, the covariance splits into the directions
    that the data sees and the rest, without the cancellation of Woodbury's formula:

        Σ = d^(-1/2) [(I - Q Qᵀ) + Q (C Cᵀ)⁻¹ Qᵀ] d^(-1/2)
    """

    def __init__(self, mean: Tensor, diagonal: Tensor, rows: Tensor, sites: Tensor) -> None:
        self.mean, self.diagonal, self.rows, self.sites = mean, diagonal, rows, sites
        self._scale = diagonal.rsqrt()
        self._basis, triangle = torch.linalg.qr((rows * self._scale).mT)
        identity = triangle.new_ones(len(triangle)).diag()
        self._inner, self._failed = torch.linalg.cholesky_ex(
            identity + triangle * sites @ triangle.mT
        )

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates in Q of ``(..., D)`` vectors, and what remains of the vectors."""
        seen = vectors @ self._basis
        return seen, vectors - seen @ self._basis.mT

    @cached_property
    def _seen_root(self) -> Tensor:
        """C⁻ᵀ."""
        identity = self.mean.new_ones(len(self._inner)).diag()
        return torch.linalg.solve_triangular(self._inner.mT, identity, upper=True)

    @cached_property
    def marginal_variance(self) -> Tensor:
        unseen = (1 - self._basis.square().sum(-1)).clamp(min=0)
        return (unseen + (self._basis @ self._seen_root).square().sum(-1)) / self.diagonal

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.diagonal.log().sum() + 2 * self._inner.diagonal().log().sum()

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        seen, unseen = self._split(
            DenseDesign(matrix, columns, len(self.mean)).dense() * self._scale
        )
        return (seen @ self._seen_root).square().sum(-1) + unseen.square().sum(-1)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        change = self._seen_root @ self._seen_root.mT - self.mean.new_ones(len(self._inner)).diag()
        seen = torch.einsum("...i,...i->...", (self._basis @ change)[row], self._basis[column])
        return self._scale[row] * (seen + (row == column)) * self._scale[column]

    def rescaled(self, factor: Tensor) -> Gaussian:
        return DualGaussian(
            self.mean, self.diagonal * factor.square(), self.rows * factor, self.sites
        )

    def quadratic(self, delta: Tensor) -> Tensor:
        return delta.square() @ self.diagonal + (delta @ self.rows.mT).square() @ self.sites

    def relative_trace(self, other: Gaussian) -> Tensor:
        design = DenseDesign(self.rows, None, len(self.mean))
        return self.diagonal @ other.marginal_variance + self.sites @ other.variance(design)

    def draw(self, noise: Tensor) -> Tensor:
        seen, unseen = self._split(noise)
        return self.mean + (unseen + seen @ self._seen_root.mT @ self._basis.mT) * self._scale

    def _solve(self, vector: Tensor) -> Tensor:
        seen, unseen = self._split(vector * self._scale)
        _, unseen = self._split(unseen)  # again, since a wide prior magnifies what rounding left
        return (unseen + self._basis @ (self._seen_root @ (seen @ self._seen_root))) * self._scale

    def step(self, messages: Messages, rate: float) -> Factor | None:
        diagonal, blocks, weights = torch.zeros_like(self.mean), [self.rows[:0]], [self.sites[:0]]
        for design, curvature in messages.curved:
            if design.selects:
                diagonal = diagonal + design.gram_diagonal(curvature)
            else:
                blocks.append(design.dense())
                weights.append(curvature)
        diagonal, rows, sites = (
            self.diagonal.lerp(diagonal, rate),
            torch.cat(blocks),
            torch.cat(weights),
        )
        if rate < 1:
            # Rows that were stored in float32 are still the same rows.
            if rows.shape == self.rows.shape and torch.allclose(rows, self.rows, rtol=1e-6, atol=0):
                sites = self.sites.lerp(sites, rate)
            else:
                rows = torch.cat([self.rows, rows])
                sites = torch.cat([(1 - rate) * self.sites, rate * sites])
        if not (diagonal > 0).all():
            return None
        result = DualGaussian(self.mean, diagonal, rows, sites)
        if result._failed:
            return None
        result.mean = self.mean + rate * result._solve(messages.gradient)
        return result

    def densified(self) -> DenseGaussian | None:
        tril = cholesky(self.diagonal.diag() + self.rows.mT * self.sites @ self.rows)
        return None if tril is None else DenseGaussian(self.mean, tril)

    def to_fields(self) -> dict[str, Tensor]:
        logged = self.diagonal.log()
        return {"loc": self.mean, "log_diagonal": logged, "rows": self.rows, "sites": self.sites}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], fields["log_diagonal"].exp(), fields["rows"], fields["sites"])

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        return cls(mean, 1 / variance, mean.new_zeros(0, len(mean)), mean.new_zeros(0))
