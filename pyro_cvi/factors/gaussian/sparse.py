"""A Gaussian whose precision is any sparse matrix A, plus a few wide rows: P = A + Uᵀ diag(w) U.

With A = L Lᵀ and L⁻¹ Uᵀ = Q T for orthonormal columns Q, the wide rows change the whitened
precision only within the span of Q. There it is C Cᵀ = I + T diag(w) Tᵀ.
"""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.designs.wide import split_off_wide
from pyro_cvi.factors.elimination.cholesky import SparseCholesky
from pyro_cvi.factors.elimination.schedule import Schedule, schedule_of
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import cholesky
from pyro_cvi.factors.gaussian.base import Gaussian, SolvedGaussian
from pyro_cvi.factors.structure import Dependence, Proposal, Structure
from pyro_cvi.utils.numerics import row_chunks

# Where the wide rows change from step to step, a short step keeps at most this many sets of them.
_GENERATIONS = 4


class Sparse(Structure):
    """The structure of any sparse precision. ``elimination/schedule.py`` describes its pattern."""

    key = "sparse"
    priority = 0  # it is offered only where it is much cheaper than all others
    has_implicit_covariance = keeps_wide_rows = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        pattern = dependence.elimination
        return None if pattern is None else Proposal(pattern)

    @classmethod
    def stored_elements(cls, size: int, pattern: Tensor | None) -> int:
        assert pattern is not None
        return schedule_of(pattern, size).table_size


class _Root(NamedTuple):
    """The factors of P, for K wide rows and pins."""

    sparse: SparseCholesky  # L
    basis: Tensor  # Q, (D, K)
    core: Tensor  # C, (K, K)

    def within_basis(self, columns: Tensor, transposed: bool) -> Tensor:
        """Apply C⁻¹ or its transpose to the part of ``(D, M)`` columns that is in the span of Q."""
        if not len(self.core):
            return columns
        seen = self.basis.mT @ columns
        core = self.core.mT if transposed else self.core
        solved = torch.linalg.solve_triangular(core, seen, upper=transposed)
        return columns + self.basis @ (solved - seen)

    def whitened(self, columns: Tensor) -> Tensor:
        """Return Sᵀ V for ``(D, M)`` columns V, where S Sᵀ = Σ."""
        return self.within_basis(self.sparse.solve_lower(columns), transposed=False)

    def coloured(self, columns: Tensor) -> Tensor:
        """Return S V."""
        return self.sparse.solve_transposed(self.within_basis(columns, transposed=True))


class _Coloured(torch.autograd.Function):
    """S V for a constant root. Autograd would copy all of V at each stage of the solve."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, root: _Root) -> Tensor:
        ctx.root = root
        return root.coloured(columns)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.root.whitened(gradient), None


@factor_for(Gaussian, Sparse)
class SparseGaussian(SolvedGaussian):
    """A Gaussian with a sparse precision and R wide rows.

    :param folded: The entries of A, as ``SparseCholesky.of`` takes them.
    :param wide: U, of shape ``(R, D)``.
    :param weights: w, of shape ``(R,)``.
    """

    fixed_fields = ("wide",)

    def __init__(
        self, mean: Tensor, schedule: Schedule, folded: Tensor, wide: Tensor, weights: Tensor
    ) -> None:
        self.mean = mean
        self.schedule = schedule
        self.folded = folded
        self.wide = wide
        self.weights = weights

    @cached_property
    def _root_if_valid(self) -> _Root | None:
        wide, weights = self.wide, self.weights
        if not len(wide):
            sparse = SparseCholesky.of(self.schedule, self.folded)
            return None if sparse is None else _Root(sparse, wide.mT, wide.new_zeros(0, 0))
        # Without the wide rows A may be singular, as an intrinsic field's precision is, and then
        # indefinite along the field's scale. So it pins one coordinate of each wide row, and the
        # hubs. Further rows of U take the pins away again.
        entries, pinned = wide.abs().max(-1)
        least = functional.pad(weights.abs() * entries.square(), (0, len(self.schedule.hubs)))
        pinned = torch.cat([pinned, self.schedule.hubs])
        pins = self.folded[pinned].abs().maximum(least)
        sparse = SparseCholesky.of(self.schedule, self.folded.index_add(0, pinned, pins))
        if sparse is None:
            return None
        units = wide.new_zeros(len(pinned), self.size).scatter_(-1, pinned[:, None], 1.0)
        wide = torch.cat([wide, units])
        basis, triangle = torch.linalg.qr(sparse.solve_lower(wide.mT))
        identity = triangle.new_ones(len(triangle)).diag()
        core = cholesky(identity + triangle * torch.cat([weights, -pins]) @ triangle.mT)
        return None if core is None else _Root(sparse, basis, core)

    @property
    def _root(self) -> _Root:
        if self._root_if_valid is None:
            raise torch.linalg.LinAlgError("The precision of q is singular to working precision.")
        return self._root_if_valid

    def remembered(self) -> Factor:
        """Return a copy without the factorization, which is most of its memory."""
        other = copy.copy(self)
        vars(other).pop("_root_if_valid", None)
        return other

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self._root.sparse.log_det + 2 * self._root.core.diagonal().log().sum()

    @cached_property
    def _covariances(self) -> Tensor:
        """The entries of Σ where A may be nonzero, not folded."""
        sparse, basis, core = self._root
        entries = sparse.inverse_entries()
        if not len(core):
            return entries
        directions = sparse.solve_transposed(basis)
        narrowed = directions - directions @ torch.cholesky_inverse(core)
        rows, columns = self.schedule.rows, self.schedule.columns
        losses = [
            (narrowed[rows[chunk]] * directions[columns[chunk]]).sum(-1)
            for chunk in row_chunks(len(rows), len(core))
        ]
        return entries - functional.pad(torch.cat(losses), (0, 1))

    @cached_property
    def _wide_variances(self) -> Tensor:
        return self._root.whitened(self.wide.mT).square().sum(0)

    @property
    def marginal_variance(self) -> Tensor:
        return self._covariances[: self.size]

    @cached_property
    def slack(self) -> float:  # type: ignore[override]
        """The rounding error in tr(P Σ) for each coordinate, as for a ``BorderedGaussian``."""
        magnitude = self.folded.abs() @ self._covariances.abs()
        return float(magnitude) * torch.finfo(magnitude.dtype).eps / self.size

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Return Σ[row, column] where A may be nonzero, and zero elsewhere.

        The model's terms read no other entries. ``covariance`` gives the true values of all.
        """
        return self._covariances[self.schedule.places(row, column)]

    def has_entries(self, row: Tensor, column: Tensor) -> bool:
        return bool((self.schedule.places(row, column) < len(self.schedule.rows)).all())

    def solve(self, vectors: Tensor) -> Tensor:
        columns = vectors.reshape(-1, self.size).mT
        return self._root.coloured(self._root.whitened(columns)).mT.reshape(vectors.shape)

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        return self._variances_of(self.over_all_columns(matrix, columns))

    def _variances_of(self, rows: Tensor) -> Tensor:
        """Return the variance of each of the ``(R, D)`` rows, which are mostly the wide ones."""
        if torch.equal(rows, self.wide) and not rows.requires_grad:
            return self._wide_variances
        return self._root.whitened(rows.mT).square().sum(0)

    def _quadratic(self, delta: Tensor, folded: Tensor) -> Tensor:
        """Return δᵀ P δ as ``quadratic`` does, with the entries ``folded`` in the place of A's."""
        vectors = delta.reshape(-1, self.size)
        rows, columns = self.schedule.rows, self.schedule.columns
        sums = [
            folded[:-1] @ (chunk[rows] * chunk[columns])
            for chunk in (vectors[some].mT for some in row_chunks(len(vectors), len(rows)))
        ]
        of_wide = (vectors @ self.wide.mT).square() @ self.weights
        return (torch.cat(sums) + of_wide).reshape(delta.shape[:-1])

    def quadratic(self, delta: Tensor) -> Tensor:
        return self._quadratic(delta, self.folded)

    def symmetric_divergence(self, other: Factor) -> Tensor:
        """Return the sum of both divergences, in one pass over the entries."""
        assert isinstance(other, SparseGaussian)
        delta = self.mean - other.mean
        of_means = self._quadratic(delta, self.folded + other.folded)
        of_means = of_means + (other.wide @ delta).square() @ other.weights
        return (of_means + self.relative_trace(other) + other.relative_trace(self)) / 2 - self.size

    def relative_trace(self, other: Gaussian) -> Tensor:
        """Return tr(P Σ′) as D + tr((P - P′) Σ′), whose rounding vanishes with the difference."""
        assert isinstance(other, SparseGaussian)
        total = (self.folded - other.folded) @ other._covariances + self.size
        if len(self.wide):
            total = total + self.weights @ other._variances_of(self.wide)
        if len(other.wide):
            total = total - other.weights @ other._wide_variances
        return total

    def draw(self, noise: Tensor) -> Tensor:
        columns = noise.reshape(-1, self.size).mT
        root = self._root
        if noise.requires_grad and not (
            root.sparse.log_det.requires_grad or root.core.requires_grad
        ):
            deviations = _Coloured.apply(columns, root)
        else:
            deviations = root.coloured(columns)
        return self.mean + deviations.mT.reshape(noise.shape)

    def rescaled(self, factor: Tensor) -> Gaussian:
        schedule = self.schedule
        scales = functional.pad(factor[schedule.rows] * factor[schedule.columns], (0, 1))
        # A row that is scaled as a whole stays the model's own, whose variance is kept at hand.
        common = factor[self.wide.abs().argmax(-1)]
        wide = self.wide * (factor / common[:, None])
        weights = self.weights * common.square()
        return SparseGaussian(self.mean, schedule, self.folded * scales, wide, weights)

    def _wide_after(self, wide: Tensor, weights: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """Return U and w after a step towards these wide rows and weights."""
        if rate == 1:
            return wide, weights
        earlier = len(self.wide) - len(wide)
        if earlier >= 0 and torch.equal(self.wide[earlier:], wide):
            return self.wide, self.weights.lerp(functional.pad(weights, (earlier, 0)), rate)
        kept = slice(-_GENERATIONS * len(wide), None)
        all_weights = torch.cat([(1 - rate) * self.weights, rate * weights])
        return torch.cat([self.wide, wide])[kept], all_weights[kept]

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step of a dense Gaussian, assembling only the entries that may be nonzero."""
        narrow, wide, weights = split_off_wide(messages.curved, self.mean)
        folded = torch.zeros_like(self.folded)
        for design, curvature in narrow:
            for row, column, values in design.folded_entries(curvature):
                places = self.schedule.places(row, column)
                folded.index_add_(0, places.reshape(-1), values.reshape(-1))
        folded[-1] = 0  # the planner has shown the other entries to be zero
        folded.lerp_(self.folded, 1 - rate)
        result = SparseGaussian(
            self.mean, self.schedule, folded, *self._wide_after(wide, weights, rate)
        )
        if result._root_if_valid is None:
            return None
        result.mean = torch.add(self.mean, result.solve(messages.gradient), alpha=rate)
        return result

    def to_fields(self) -> dict[str, Tensor]:
        """Return the entries of A in two parts, which float32 can hold without losing the sum.

        Under a stiff prior, the data's share of an entry may be less than its rounding in float32.
        """
        rounded = self.folded.float()
        fields = {
            "loc": self.mean,
            "entries": rounded.to(self.folded),
            "remainders": self.folded - rounded,
            "pattern": self.schedule.pattern,
        }
        return fields | {"wide": self.wide, "weights": self.weights} if len(self.wide) else fields

    @classmethod
    def _from(cls, schedule: Schedule, fields: Mapping[str, Tensor]) -> "SparseGaussian":
        mean = fields["loc"]
        wide = fields.get("wide", mean.new_zeros(0, len(mean)))
        folded = fields["entries"] + fields["remainders"]
        return cls(mean, schedule, folded, wide, fields.get("weights", mean.new_zeros(0)))

    def with_fields(self, fields: Mapping[str, Tensor]) -> Factor:
        return self._from(self.schedule, fields)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls._from(schedule_of(fields["pattern"].long(), len(fields["loc"])), fields)

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        assert pattern is not None
        size = len(mean)
        folded = functional.pad(1 / variance, (0, len(pattern) + 1 - size))
        return cls(mean, schedule_of(pattern, size), folded, mean.new_zeros(0, size), mean[:0])
