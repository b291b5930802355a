"""A Gaussian with no more rows of data than coordinates: O(D R²) per step, and no D×D matrix."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.designs.base import CurvedDesign, Design
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import cholesky
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.bases import FLOAT32_STORAGE_RTOL
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.products import (
    lower_gram,
    lower_inverse,
    product_norms,
    symmetric_product,
)
from pyro_cvi.factors.structure import Dependence, Proposal, Structure

_MAX_ROWS = 8192  # beyond which the R × R matrices take gigabytes


class _Frame(NamedTuple):
    """The factorization d^(-1/2) Aᵀ = Q T, in which Q has K = min(R, D) orthonormal columns."""

    basis: Tensor | None  # Q, (D, K); None for the identity
    seen_rows: Tensor  # T, (K, R)
    is_triangular: bool  # whether Q is the identity and T is upper, as for a GP


def _are_same_rows(rows: Tensor, others: Tensor) -> bool:
    """Return whether two matrices are equal but for the rounding of storage in float32."""
    if rows is others:
        return True
    if rows.shape != others.shape:
        return False
    return torch.allclose(rows, others, rtol=FLOAT32_STORAGE_RTOL, atol=0)


def _frame_of(scaled: Tensor) -> _Frame:
    """Return the frame of the ``(R, D)`` matrix A d^(-1/2). Only R < D needs a factorization."""
    count, size = scaled.shape
    if count < size:
        basis, seen_rows = torch.linalg.qr(scaled.mT)
        return _Frame(basis, seen_rows, False)
    # The triangular products skip the zeros, so those would get no gradient.
    is_triangular = count == size and not scaled.requires_grad and not scaled.triu(1).any()
    return _Frame(None, scaled.mT, is_triangular)


class Dual(Structure):
    """The structure with a diagonal prior precision, and a site for each row of data."""

    key = "dual"
    priority = -10  # below the structures whose cost is linear, and above a dense matrix
    is_general = has_implicit_covariance = True
    starts_at_prior = True  # from where a GP converges in half the steps

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        rows = dependence.data_rows
        if rows is None or rows > min(dependence.size, _MAX_ROWS):
            return None
        return Proposal()

    @classmethod
    def reused(
        cls,
        factor: Any,
        pattern: Tensor | None,
        wanted: type[Structure],
        wanted_pattern: Tensor | None,
        is_local: bool,
    ) -> Any:
        """Return the factor or its dense form, if the wanted structure is a general one.

        Steps on changing data add rows, so the factor is made dense once it has more than D.
        """
        if not wanted.is_general:
            return None
        if wanted is cls and len(factor.rows) <= factor.size:
            return factor
        return factor.densified()


@factor_for(Gaussian, Dual)
class DualGaussian(Gaussian):
    """A Gaussian with the precision P = diag(d) + Aᵀ diag(h) A.

    ``diagonal`` is the ``(D,)`` vector d, and ``rows`` is the ``(R, D)`` matrix A. ``sites`` holds
    the ``(R,)`` site precisions h, which may be negative.

    With d^(-1/2) Aᵀ = Q T and I + T diag(h) Tᵀ = C Cᵀ, the covariance splits into the directions
    that the data sees and the rest, without the cancellation of Woodbury's formula:

        Σ = d^(-1/2) [(I - Q Qᵀ) + Q (C Cᵀ)⁻¹ Qᵀ] d^(-1/2)

    A GP that is observed everywhere has A = chol(K) and Q = I, so a step is one Cholesky.
    """

    fixed_fields = ("rows",)

    def __init__(
        self,
        mean: Tensor,
        diagonal: Tensor,
        rows: Tensor,
        sites: Tensor,
        last: "DualGaussian | None" = None,
    ) -> None:
        """Factor the precision, and record in ``_failed`` if it is not positive definite.

        If ``last`` has the same rows and the same diagonal, its Q and T are reused.
        """
        self.mean = mean
        self.diagonal = diagonal
        self.rows = rows
        self.sites = sites
        self._scale = diagonal.rsqrt()
        self._frame: _Frame
        if last is not None and last.rows is rows and torch.equal(last.diagonal, diagonal):
            self._frame = last._frame
        else:
            self._frame = _frame_of(rows * self._scale)
        self._basis, self._seen_rows, self._is_triangular = self._frame
        if self._is_triangular:
            inner = lower_gram(self._seen_rows.mT, self._seen_rows.mT * sites[:, None])
        else:
            inner = symmetric_product(self._seen_rows * sites, self._seen_rows)
        inner.diagonal().add_(1)
        self._inner, self._failed = torch.linalg.cholesky_ex(inner)  # the first is C

    def _split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(..., K)`` coordinates in Q of ``(..., D)`` vectors, and their remainders.

        If Q is the identity, the remainders are zeros of the shape ``(..., 1)``.
        """
        if self._basis is None:
            return vectors, vectors.new_zeros(*vectors.shape[:-1], 1)
        seen = vectors @ self._basis
        return seen, vectors - seen @ self._basis.mT

    @cached_property
    def _seen_root(self) -> Tensor:
        """Q C⁻ᵀ, the ``(D, K)`` root of the scaled covariance in the directions that data sees."""
        if self._basis is None:
            return lower_inverse(self._inner).mT
        return torch.linalg.solve_triangular(self._inner.mT, self._basis, upper=True, left=False)

    @cached_property
    def marginal_variance(self) -> Tensor:
        unseen = 0 if self._basis is None else (1 - self._basis.square().sum(-1)).clamp(min=0)
        return (unseen + torch.linalg.vector_norm(self._seen_root, dim=-1).square()) / self.diagonal

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.diagonal.log().sum() + 2 * self._inner.diagonal().log().sum()

    def _seen_variances(self, columns: Tensor) -> Tensor:
        """Return ‖C⁻¹ t‖² for each column t of a ``(K, N)`` matrix of coordinates in Q."""
        return torch.linalg.solve_triangular(self._inner, columns, upper=False).square().sum(0)

    @cached_property
    def _site_variances(self) -> Tensor:
        """The ``(R,)`` variances of A u, for the factor's own rows A."""
        if self._is_triangular:
            return product_norms(self._seen_rows.mT, self._seen_root.mT)
        return self._seen_variances(self._seen_rows)

    def _variances(self, rows: Tensor) -> Tensor:
        """Return the variances of ``rows @ u``, from ``(N, D)`` to ``(N,)``."""
        is_constant = not (rows.requires_grad and torch.is_grad_enabled())
        if is_constant and (rows is self.rows or torch.equal(rows, self.rows)):
            return self._site_variances
        seen, unseen = self._split(rows * self._scale)
        return self._seen_variances(seen.mT) + unseen.square().sum(-1)

    def variance(self, design: Design) -> Tensor:
        if isinstance(design, CurvedDesign) and design.is_scalar and not design.selects:
            return self._variances(design.dense())
        return super().variance(design)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        def products(root: Tensor) -> Tensor:
            """Return the wanted entries of ``root @ root.mT``."""
            return torch.einsum("...i,...i->...", root[row], root[column])

        unseen = 0 if self._basis is None else (row == column).to(self.mean) - products(self._basis)
        return self._scale[row] * (products(self._seen_root) + unseen) * self._scale[column]

    def rescaled(self, factor: Tensor) -> Gaussian:
        return DualGaussian(
            self.mean, self.diagonal * factor.square(), self.rows * factor, self.sites
        )

    def quadratic(self, delta: Tensor) -> Tensor:
        return delta.square() @ self.diagonal + (delta @ self.rows.mT).square() @ self.sites

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, DualGaussian)
        return self.diagonal @ other.marginal_variance + self.sites @ other._variances(self.rows)

    def draw(self, noise: Tensor) -> Tensor:
        seen, unseen = self._split(noise)
        return self.mean + (unseen + seen @ self._seen_root.mT) * self._scale

    def _solve(self, vector: Tensor) -> Tensor:
        """Return Σ v, for a ``(D,)`` vector v."""
        scaled = vector * self._scale
        _, unseen = self._split(scaled)
        _, unseen = self._split(unseen)  # again, since a wide prior magnifies what rounding left
        return (unseen + self._seen_root @ (scaled @ self._seen_root)) * self._scale

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step of a dense Gaussian, by blending d and h with their targets.

        A term whose rows each read one coordinate adds to d, and any other gives rows of A. If the
        rows have changed, a partial step keeps both the old and the new ones.
        """
        diagonal = torch.zeros_like(self.mean)
        matrices = []
        weights = [self.sites[:0]]  # an empty tensor, so that there is always one to concatenate
        for design, curvature in messages.curved:
            if design.selects:
                diagonal = diagonal + design.gram_diagonal(curvature)
            else:
                matrices.append(design.dense())
                weights.append(curvature)
        diagonal = self.diagonal.lerp(diagonal, rate)
        # A single matrix is not copied, so that the next step can recognize it by its identity.
        rows = matrices[0] if len(matrices) == 1 else torch.cat([self.rows[:0], *matrices])
        sites = torch.cat(weights)
        if rate < 1:
            if _are_same_rows(rows, self.rows):
                sites = self.sites.lerp(sites, rate)
            else:
                rows = torch.cat([self.rows, rows])
                sites = torch.cat([(1 - rate) * self.sites, rate * sites])
        if not (diagonal > 0).all():
            return None
        result = DualGaussian(self.mean, diagonal, rows, sites, self)
        if result._failed:
            return None
        result.mean = self.mean + rate * result._solve(messages.gradient)
        return result

    def densified(self) -> DenseGaussian | None:
        """Return the same Gaussian with a dense precision, or None if that cannot be factored."""
        tril = cholesky(self.diagonal.diag() + self.rows.mT * self.sites @ self.rows)
        return None if tril is None else DenseGaussian(self.mean, tril)

    def to_fields(self) -> dict[str, Tensor]:
        return {
            "loc": self.mean,
            "log_diagonal": self.diagonal.log(),
            "rows": self.rows,
            "sites": self.sites,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        result = cls(fields["loc"], fields["log_diagonal"].exp(), fields["rows"], fields["sites"])
        if result._failed:
            raise torch.linalg.LinAlgError("The precision of q is not positive definite.")
        return result

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        return cls(mean, 1 / variance, mean.new_zeros(0, len(mean)), mean.new_zeros(0))
