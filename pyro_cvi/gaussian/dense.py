"""A Gaussian with a full precision matrix: O(R D² + D³) per step."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.design import Design
from pyro_cvi.families.factor import Factor, Messages, SampledMessage
from pyro_cvi.gaussian.base import MAX_SAMPLED_WIDENING, Gaussian, WhitenedGaussian


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower factor, or None if the matrix is not positive definite. No jitter is added."""
    tril, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else tril


class DenseGaussian(WhitenedGaussian):
    def __init__(self, mean: Tensor, tril: Tensor, root: Tensor | None = None) -> None:
        self.mean = mean
        self.tril = tril  # P = L Lᵀ
        if root is not None:
            self.root = root

    @cached_property
    def root(self) -> Tensor:
        identity = torch.ones_like(self.mean).diag()
        return torch.linalg.solve_triangular(self.tril.mT, identity, upper=True)

    @cached_property
    def _coroot(self) -> Tensor:
        """S⁻ᵀ = P S."""
        return self.tril @ (self.tril.mT @ self.root)

    @cached_property
    def _covariance(self) -> Tensor:
        return self.root @ self.root.mT

    @cached_property
    def marginal_variance(self) -> Tensor:
        return self.root.square().sum(-1)

    @cached_property
    def log_det_precision(self) -> Tensor:
        return 2 * self.tril.diagonal().log().sum()

    def variance(self, design: Design) -> Tensor:
        if design.selects:
            return super().variance(design)
        return design.variance(self.root, lambda: self._covariance)

    def covariance(self, index: Tensor) -> Tensor:
        return self.root[index] @ self.root[index].mT

    def quadratic(self, delta: Tensor) -> Tensor:
        return (delta @ self.tril).square().sum(-1)

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, DenseGaussian)
        return (self.tril.mT @ other.root).square().sum()

    def draw(self, noise: Tensor) -> Tensor:
        if "root" in vars(self):
            return self.mean + noise @ self.root.mT
        rows = noise.reshape(-1, len(self.mean))  # a few draws do not pay for an inverse
        solved = torch.linalg.solve_triangular(self.tril, rows, upper=False, left=False)
        return self.mean + solved.reshape(noise.shape)

    def whiten(self, gradients: Tensor) -> Tensor:
        return gradients @ self.root

    def unwhiten(self, message: SampledMessage) -> SampledMessage:
        coroot = self._coroot
        return SampledMessage(coroot @ message.gradient, coroot @ message.curvature @ coroot.mT)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        precision, root = messages.curvature, None
        if messages.sampled:
            values, vectors = torch.linalg.eigh(self.root.mT @ precision @ self.root)
            values = (1 - rate + rate * values).clamp(min=1 / MAX_SAMPLED_WIDENING)
            coroot = self._coroot @ vectors * values.sqrt()
            precision = coroot @ coroot.mT
            # The symmetric root moves each draw least, so the step can be judged on the same noise.
            root = self.root @ (vectors * values.rsqrt()) @ vectors.mT
        elif rate < 1:
            precision = (self.tril @ self.tril.mT).lerp(precision, rate)
        tril = cholesky(precision)
        if tril is None:
            return None
        move = torch.cholesky_solve(messages.gradient.unsqueeze(-1), tril).squeeze(-1)
        return DenseGaussian(self.mean + rate * move, tril, root)

    def to_fields(self) -> dict[str, Tensor]:
        diagonal = self.tril.diagonal()
        lower = (self.tril / diagonal.unsqueeze(-1)).tril(-1)
        return {"loc": self.mean, "log_diagonal": diagonal.log(), "lower": lower}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Factor:
        unit = fields["lower"].tril(-1) + torch.ones_like(fields["loc"]).diag()
        return cls(fields["loc"], fields["log_diagonal"].exp().unsqueeze(-1) * unit)

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor) -> Factor:
        return cls(mean, variance.rsqrt().diag())
