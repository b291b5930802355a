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
from pyro_cvi.factors.structure import Structure
from pyro_cvi.tracing.latents import Latent

_ALTERNATIONS = 8


class LowRank(Structure):
    """A covariance that is low rank plus diagonal. Only a user's guide asks for it."""

    key = "low-rank"
    is_projected = True


class ProjectedGaussian(DenseGaussian):
    steps_naturally = False

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        raise NotImplementedError

    def step(self, messages: Messages, rate: float) -> Factor | None:
        if not isinstance(target := super().step(messages, rate), DenseGaussian):
            return None
        result = self.nearest(target)
        result.rotation = target.rotation
        return result


class GroupedGaussian(ProjectedGaussian):
    """Consecutive groups are independent under q, though the model relates them."""

    def __init__(self, mean: Tensor, trils: Tensor) -> None:
        count, length = trils.shape[:2]
        whole = trils.new_zeros(count, length, count, length)
        whole.diagonal(0, 0, 2).copy_(trils.permute(1, 2, 0))
        super().__init__(mean, whole.reshape(len(mean), len(mean)))
        self.trils = trils

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        rows = target.tril.reshape(*self.trils.shape[:2], -1)
        return GroupedGaussian(target.mean, lower_root(rows))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "root": inverse_root(self.trils)}

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, **tril_to_fields(self.trils)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], tril_from_fields(fields))


class LowRankGaussian(ProjectedGaussian):
    """Σ = diag(d) + W Wᵀ."""

    def __init__(self, mean: Tensor, diagonal: Tensor, factor: Tensor) -> None:
        root = lower_root(torch.cat([diagonal.sqrt().diag(), factor], -1))
        super().__init__(mean, inverse_root(root))
        self.diagonal, self.factor = diagonal, factor

    def nearest(self, target: DenseGaussian) -> DenseGaussian:
        """Given d, W spans the directions in which d alone is most too narrow. Then d follows."""
        precision, rank = target.tril @ target.tril.mT, min(self.factor.shape)
        own = precision.diagonal()
        shares = self.diagonal * self.tril.square().sum(-1)  # of each conditional variance
        for _ in range(_ALTERNATIONS):
            scale = (shares / own).sqrt()
            values, vectors = torch.linalg.eigh(scale[:, None] * precision * scale)
            values, vectors = values[:rank].clamp(1e-14, 1), vectors[:, :rank]
            shares = (1 - vectors.square() @ (1 - values)).clamp(min=1e-12)
        factor = scale[:, None] * vectors * (1 / values - 1).sqrt()
        # Turned towards the last W, so that successive ones can be combined.
        overlap = factor.mT @ (self.factor / self.diagonal[:, None])
        left, _, right = torch.linalg.svd(overlap, full_matrices=False)
        return LowRankGaussian(target.mean, scale.square(), factor @ left @ right)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"loc": self.mean, "diagonal": self.diagonal, "factor": self.factor}

    def to_fields(self) -> dict[str, Tensor]:
        return {"loc": self.mean, "log_diagonal": self.diagonal.log(), "factor": self.factor}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        return cls(fields["loc"], fields["log_diagonal"].exp(), fields["factor"])


def dense_from_arguments(site: Arguments) -> DenseGaussian:
    """The factor of a guide's site that takes dense steps, in the form that its arguments have."""
    mean = site["loc"].reshape(-1)
    if "factor" in site:
        return LowRankGaussian(mean, site["diagonal"].reshape(-1), site["factor"].flatten(0, -2))
    trils = inverse_root(site["root"]).reshape(-1, *site["root"].shape[-2:])
    return DenseGaussian(mean, trils[0]) if len(trils) == 1 else GroupedGaussian(mean, trils)
