"""A Gaussian with a full precision matrix: O(R D² + D³) per step."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Factor, Messages, SampledMessage
from pyro_cvi.factors.families.triangles import (
    cholesky,
    lower_root,
    tril_from_fields,
    tril_to_fields,
)
from pyro_cvi.factors.gaussian.base import MAX_SAMPLED_WIDENING, Gaussian, WhitenedGaussian
from pyro_cvi.factors.structure import Dependence, Proposal, Structure
from pyro_cvi.tracing.latents import Latent

# Beyond this size, a divergence is taken from P and Σ at O(D²), if their rounding allows.
_LARGE, _WELL_CONDITIONED = 256, 1e9


class Dense(Structure):
    """The structure with a full precision matrix, which can hold any small block."""

    key = "dense"
    priority = -20  # every other structure is cheaper where it applies
    is_full = is_general = takes_draws = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        return Proposal() if dependence.size <= dependence.dense_limit else None


@factor_for(Gaussian, Dense)
class DenseGaussian(WhitenedGaussian):
    """A Gaussian with the precision P = L Lᵀ, where ``tril`` is the ``(D, D)`` lower factor L.

    Draws are m + L⁻ᵀ O ε. The orthogonal ``rotation`` O, which is the identity if it is None,
    changes the draws but not their distribution.
    """

    is_independent = False  # whether L is known to be diagonal, as it is at the start

    def __init__(self, mean: Tensor, tril: Tensor, rotation: Tensor | None = None) -> None:
        self.mean = mean
        self.tril = tril
        self.rotation = rotation

    @cached_property
    def root(self) -> Tensor:
        """L⁻ᵀ, the upper triangular ``(D, D)`` root of the covariance."""
        identity = torch.ones_like(self.mean).diag()
        return torch.linalg.solve_triangular(self.tril.mT, identity, upper=True)

    def root_of_covariance(self) -> Tensor:
        return self.root

    @property
    def scale(self) -> Tensor:
        """The upper triangular ``(D, D)`` matrix C of draws m + C z, which gradient steps move."""
        return self.root

    def standardized(self, deviations: Tensor) -> Tensor:
        """Return the z for which C z is each of the ``(S, D)`` deviations from the mean."""
        return deviations @ self.tril

    def with_scale(self, mean: Tensor, scale: Tensor) -> "DenseGaussian":
        """Return the Gaussian with this mean and this upper triangular ``scale`` C."""
        inverse = torch.linalg.solve_triangular(scale, torch.ones_like(mean).diag(), upper=True)
        return DenseGaussian(mean, inverse.mT, self.rotation)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "root": lower_root(self.root)}

    def _rotated(self, matrix: Tensor) -> Tensor:
        """Return the matrix times O."""
        return matrix if self.rotation is None else matrix @ self.rotation

    @cached_property
    def _covariance(self) -> Tensor:
        return self.root @ self.root.mT

    @cached_property
    def _precision(self) -> Tensor:
        return self.tril @ self.tril.mT

    @cached_property
    def marginal_variance(self) -> Tensor:
        return self.root.square().sum(-1)

    @cached_property
    def log_det_precision(self) -> Tensor:
        return 2 * self.tril.diagonal().log().sum()

    @cached_property
    def condition_estimate(self) -> float:
        return float(self.tril.detach().square().sum(-1) @ self.marginal_variance.detach())

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        root = self.root.diagonal() if self.is_independent else self.root
        if columns is not None:
            root = root[columns]
        return root.to(dtype, memory_format=torch.contiguous_format, copy=True)

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        return self._covariance[row, column]

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        if self.is_independent:
            variances = self.marginal_variance
            return matrix.square() @ (variances if columns is None else variances[columns])
        root = self.root if columns is None else self.root[columns]
        return torch.linalg.vector_norm(matrix @ root, dim=-1).square()

    def quadratic(self, delta: Tensor) -> Tensor:
        return (delta @ self.tril).square().sum(-1)

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, DenseGaussian)
        return (self.tril.mT @ other.root).square().sum()

    def symmetric_divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, DenseGaussian)
        delta = (self.mean - other.mean).unsqueeze(-1)
        is_large = len(delta) > _LARGE
        if is_large and max(self.condition_estimate, other.condition_estimate) < _WELL_CONDITIONED:
            of_means = self.quadratic(delta[:, 0]) + other.quadratic(delta[:, 0])
            changes = (self._precision - other._precision) * (other._covariance - self._covariance)
            return (of_means + changes.sum()) / 2
        forward = self.tril.mT @ torch.cat([other.root, delta], -1)
        backward = other.tril.mT @ torch.cat([self.root, delta], -1)
        return (forward.square() + backward.square()).sum() / 2 - len(delta)

    def draw(self, noise: Tensor) -> Tensor:
        rows = noise.reshape(-1, len(self.mean))
        if self.rotation is not None:
            rows = rows @ self.rotation.mT
        solved = torch.linalg.solve_triangular(self.tril, rows, upper=False, left=False)
        return self.mean + solved.reshape(noise.shape)

    def whiten(self, gradients: Tensor) -> Tensor:
        return gradients @ self._rotated(self.root)

    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        precision_root = self._rotated(self.tril)
        return SampledMessage(
            precision_root @ message.gradient,
            precision_root @ message.curvature @ precision_root.mT,
        )

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step P ← (1 - β) P + β H, and then m ← m + β P⁻¹ g with the new P.

        Here g and H are the gradient and the curvature of the messages, and β is the rate.
        """
        precision = messages.curvature
        tril: Tensor | None
        rotation = None
        if messages.sampled:
            tril, rotation = self._limited_step(precision, rate)
        elif rate == 1:
            tril = cholesky(precision)
        else:
            tril = cholesky((self.tril @ self.tril.mT).lerp(precision, rate))
        if tril is None:
            return None
        move = torch.cholesky_solve(messages.gradient.unsqueeze(-1), tril).squeeze(-1)
        return DenseGaussian(self.mean + rate * move, tril, rotation)

    def _limited_step(self, target: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """Return L and O after a step towards the noisy ``(D, D)`` precision ``target``.

        No variance grows by more than ``MAX_SAMPLED_WIDENING``, in any direction. If the new
        precision is L W Lᵀ for the old L, the rotation makes the new draws m + L⁻ᵀ W^(-1/2) O ε.
        That moves each draw least, so the step can be judged on the noise that suggested it.
        """
        values, vectors = torch.linalg.eigh(self.root.mT @ target @ self.root)
        values = (1 - rate + rate * values).clamp(min=1 / MAX_SAMPLED_WIDENING)
        basis, triangle = torch.linalg.qr((vectors * values.sqrt()).mT)
        signs = triangle.diagonal().sign()
        return self.tril @ (triangle.mT * signs), self._rotated((vectors @ basis * signs).mT)

    def rescaled(self, factor: Tensor) -> Gaussian:
        return DenseGaussian(self.mean, factor.unsqueeze(-1) * self.tril, self.rotation)

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, **tril_to_fields(self.tril)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], tril_from_fields(fields))

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        gaussian = cls(mean, variance.rsqrt().diag())
        gaussian.is_independent = True
        return gaussian
