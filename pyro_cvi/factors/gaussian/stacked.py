"""A few large independent Gaussians, one after another, with their matrices at hand."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.families.triangles import cholesky, lower_root
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.conjugate_gradients import conjugate_gradients
from pyro_cvi.factors.gaussian.products import (
    lower_gram,
    lower_inverse,
    lower_times,
    symmetric_product,
)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def solved(triangles: Tensor, vectors: Tensor, upper: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(triangles, vectors.unsqueeze(-1), upper=upper).squeeze(-1)


def solved_twice(trils: Tensor, vectors: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ v."""
    return solved(trils.mT, solved(trils, vectors), upper=True)


class StackedGaussian(BlockGaussian):
    def __init__(self, mean: Tensor, tril: Tensor, members: Tensor | None = None) -> None:
        every = torch.arange(mean.numel(), device=mean.device).view(tril.shape[:2])
        super().__init__(mean.reshape(-1), tril, every if members is None else members)

    @staticmethod
    def of(means: Tensor, precisions: Tensor) -> "StackedGaussian | None":
        if (tril := cholesky(precisions)) is None:
            return None
        result = StackedGaussian(means, tril)
        result.precisions = precisions
        return result

    @property
    def means(self) -> Tensor:
        """``(G, E)``."""
        return self.mean.view(self.members.shape)

    @cached_property
    def precisions(self) -> Tensor:
        return symmetric_product(self.tril, self.tril)

    @cached_property
    def _root(self) -> Tensor:
        return lower_inverse(self.tril).mT

    @cached_property
    def covariances(self) -> Tensor:
        return lower_gram(self._root.mT)

    @property
    def total_variance(self) -> Tensor:
        return self.covariances.diagonal(0, -1, -2).sum()

    def column_variances(self, matrices: Tensor) -> Tensor:
        """Var[Aᵀ u], from ``(G, E, R)`` to ``(G, R)``."""
        return lower_times(self._root.mT, matrices).square_().sum(-2)

    def lower_roots(self) -> Tensor:
        """Of the covariances. Where rounding has left one singular, QR still finds its root."""
        roots = cholesky(self.covariances)
        return lower_root(self._root) if roots is None else roots

    def solve(self, vectors: Tensor) -> Tensor:
        return solved_twice(self.tril, vectors)

    def solve_coupled(
        self, vectors: Tensor, coupling: Callable[[Tensor], Tensor], tolerance: float
    ) -> Tensor:
        """With the precisions plus a matrix whose blocks on the diagonal are small."""

        def unwhitened(flat: Tensor) -> Tensor:
            return solved(self.tril.mT, flat.view_as(vectors), upper=True)

        def multiply(flat: Tensor) -> Tensor:
            return flat + solved(self.tril, coupling(unwhitened(flat))).reshape(-1)

        right = solved(self.tril, vectors).reshape(-1)
        return unwhitened(conjugate_gradients(multiply, right, tolerance))

    def relative_trace(self, other: Gaussian) -> Tensor:
        """From the difference of the precisions, whose rounding vanishes with it."""
        assert isinstance(other, StackedGaussian)
        return self.size + ((self.precisions - other.precisions) * other.covariances).sum()
