"""Gaussians whose covariance has a form that the user's guide prescribes.

Each takes the dense step, and then the member of its family that is nearest in KL(q ‖ ·). That has
the fixed points of the ELBO within the family, and its mean moves by the full curvature.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.families.triangles import (
    inverse_root,
    lower_root,
    tril_from_fields,
    tril_to_fields,
)
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.low_rank import LEAST_DIAGONAL_SHARE
from pyro_cvi.tracing.latents import Latent

# The rounds of fitting W and d in turn. A few are enough, since each step resumes from the last d.
_ALTERNATIONS = 8
# Rounding can leave an eigenvalue at zero or below, which would give W an infinite column.
_LEAST_EIGENVALUE = 1e-14


class ProjectedGaussian(DenseGaussian):
    """A dense Gaussian that is projected back into a smaller family after each step."""

    steps_naturally = False

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        """Return the member q of this family that minimizes KL(q ‖ target)."""
        raise NotImplementedError

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the dense step, and return the member of this family nearest to its result."""
        target = super().step(messages, rate)
        if not isinstance(target, DenseGaussian):
            return None
        result = self.nearest(target)
        result.rotation = target.rotation
        return result


class GroupedGaussian(ProjectedGaussian):
    """A Gaussian whose consecutive groups are independent, though the model relates them.

    ``trils`` holds the ``(G, E, E)`` lower factors of the groups' precisions.
    """

    def __init__(self, mean: Tensor, trils: Tensor) -> None:
        count, length = trils.shape[:2]
        whole = trils.new_zeros(count, length, count, length)
        whole.diagonal(0, 0, 2).copy_(trils.permute(1, 2, 0))
        super().__init__(mean, whole.reshape(len(mean), len(mean)))
        self.trils = trils

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        """Return the Gaussian that keeps the diagonal blocks of the target's precision."""
        rows = target.tril.reshape(*self.trils.shape[:2], -1)
        return GroupedGaussian(target.mean, lower_root(rows))

    def rescaled(self, factor: Tensor) -> Gaussian:
        return GroupedGaussian(self.mean, factor.reshape(len(self.trils), -1, 1) * self.trils)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "root": inverse_root(self.trils)}

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, **tril_to_fields(self.trils)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], tril_from_fields(fields))


class LowRankGaussian(ProjectedGaussian):
    """A Gaussian with Σ = diag(d) + W Wᵀ, for a ``(D,)`` diagonal d and a ``(D, K)`` factor W."""

    def __init__(self, mean: Tensor, diagonal: Tensor, factor: Tensor) -> None:
        root = lower_root(torch.cat([diagonal.sqrt().diag(), factor], -1))
        super().__init__(mean, inverse_root(root))
        self.diagonal = diagonal
        self.factor = factor

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        """Return about the nearest member, by fitting W and d in turn from the present d.

        Given d, W spans the directions in which diag(d) falls furthest short of the target's
        covariance. Those belong to the smallest eigenvalues of d^(1/2) P d^(1/2), for the target's
        precision P. Then d is set so that the diagonal of q's precision matches that of P.
        """
        precision = target.tril @ target.tril.mT
        precision_diagonal = precision.diagonal()
        rank = min(self.factor.shape)
        shares = self.diagonal * self.tril.square().sum(-1)  # d over each conditional variance
        for _ in range(_ALTERNATIONS):
            scale = (shares / precision_diagonal).sqrt()
            values, vectors = torch.linalg.eigh(scale[:, None] * precision * scale)
            values = values[:rank].clamp(_LEAST_EIGENVALUE, 1)
            vectors = vectors[:, :rank]
            shares = (1 - vectors.square() @ (1 - values)).clamp(min=LEAST_DIAGONAL_SHARE)
        factor = scale[:, None] * vectors * (1 / values - 1).sqrt()
        # W is unique only up to a rotation. Taking the one nearest to the last W lets successive
        # ones be combined.
        overlap = factor.mT @ (self.factor / self.diagonal[:, None])
        left, _, right = torch.linalg.svd(overlap, full_matrices=False)
        return LowRankGaussian(target.mean, scale.square(), factor @ left @ right)

    def rescaled(self, factor: Tensor) -> Gaussian:
        diagonal = self.diagonal / factor.square()
        return LowRankGaussian(self.mean, diagonal, self.factor / factor.unsqueeze(-1))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "diagonal": self.diagonal, "factor": self.factor}

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, "log_diagonal": self.diagonal.log(), "factor": self.factor}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], fields["log_diagonal"].exp(), fields["factor"])


def dense_from_arguments(site: Arguments) -> DenseGaussian:
    """Return the factor for a guide's site that takes dense steps.

    It is low rank if the arguments have a ``factor``, grouped if they have several roots, and
    otherwise plain.
    """
    mean = site["loc"].reshape(-1)
    if "factor" in site:
        return LowRankGaussian(mean, site["diagonal"].reshape(-1), site["factor"].flatten(0, -2))
    trils = inverse_root(site["root"]).reshape(-1, *site["root"].shape[-2:])
    return DenseGaussian(mean, trils[0]) if len(trils) == 1 else GroupedGaussian(mean, trils)
