"""A few large independent Gaussians, laid end to end, whose dense matrices are cached."""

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
    """Return M v, for ``(..., N, E)`` matrices and ``(..., E)`` vectors."""
    return (vectors.unsqueeze(-2) @ matrices.mT).squeeze(-2)


def solved(triangles: Tensor, vectors: Tensor, upper: bool = False) -> Tensor:
    """Return T⁻¹ v, for ``(..., E, E)`` triangular matrices and ``(..., E)`` vectors."""
    return torch.linalg.solve_triangular(triangles, vectors.unsqueeze(-1), upper=upper).squeeze(-1)


def solved_twice(trils: Tensor, vectors: Tensor) -> Tensor:
    """Return (L Lᵀ)⁻¹ v, for ``(..., E, E)`` lower factors and ``(..., E)`` vectors."""
    return solved(trils.mT, solved(trils, vectors), upper=True)


class StackedGaussian(BlockGaussian):
    """G independent Gaussians, each over E consecutive coordinates.

    Unlike those of a ``BlockGaussian``, the groups are large, so the products skip the zeros of
    their triangular factors.
    """

    def __init__(self, mean: Tensor, tril: Tensor, members: Tensor | None = None) -> None:
        consecutive = torch.arange(mean.numel(), device=mean.device).view(tril.shape[:2])
        super().__init__(mean.reshape(-1), tril, consecutive if members is None else members)

    @staticmethod
    def of(means: Tensor, precisions: Tensor) -> "StackedGaussian | None":
        """Return the Gaussian with ``(G, E)`` means and ``(G, E, E)`` precisions.

        The result is None if some precision is not positive definite.
        """
        tril = cholesky(precisions)
        if tril is None:
            return None
        result = StackedGaussian(means, tril)
        result.precisions = precisions
        return result

    @property
    def means(self) -> Tensor:
        """The mean with a row for each group, ``(G, E)``."""
        return self.mean.view(self.members.shape)

    @cached_property
    def precisions(self) -> Tensor:
        """The ``(G, E, E)`` precision matrices."""
        return symmetric_product(self.tril, self.tril)

    @cached_property
    def _root(self) -> Tensor:
        return lower_inverse(self.tril).mT

    @cached_property
    def covariances(self) -> Tensor:
        """The ``(G, E, E)`` covariance matrices."""
        return lower_gram(self._root.mT)

    @property
    def total_variance(self) -> Tensor:
        """The sum of the variances of all the coordinates."""
        return self.covariances.diagonal(0, -1, -2).sum()

    def column_variances(self, matrices: Tensor) -> Tensor:
        """Return the variances of Aᵀ u in each group, from ``(G, E, R)`` to ``(G, R)``."""
        return lower_times(self._root.mT, matrices).square_().sum(-2)

    def lower_roots(self) -> Tensor:
        """Return the ``(G, E, E)`` lower Cholesky factors of the covariances.

        If rounding has left a covariance singular, they are found by QR instead.
        """
        roots = cholesky(self.covariances)
        return lower_root(self._root) if roots is None else roots

    def solve(self, vectors: Tensor) -> Tensor:
        """Return Σ v in each group, from ``(G, E)`` to ``(G, E)``."""
        return solved_twice(self.tril, vectors)

    def solve_coupled(
        self, vectors: Tensor, coupling: Callable[[Tensor], Tensor], tolerance: float
    ) -> Tensor:
        """Return (P + C)⁻¹ v for ``(G, E)`` vectors, where ``coupling`` computes products with C.

        It uses conjugate gradients preconditioned with P, which works well if the diagonal blocks
        of C are small. ``tolerance`` is the relative residual at which it stops.
        """

        def unwhitened(flat: Tensor) -> Tensor:
            return solved(self.tril.mT, flat.view_as(vectors), upper=True)

        def multiply(flat: Tensor) -> Tensor:
            return flat + solved(self.tril, coupling(unwhitened(flat))).reshape(-1)

        right = solved(self.tril, vectors).reshape(-1)
        return unwhitened(conjugate_gradients(multiply, right, tolerance))

    def relative_trace(self, other: Gaussian) -> Tensor:
        """Return tr(P Σ′) as D + tr((P - P′) Σ′), whose rounding vanishes with the difference."""
        assert isinstance(other, StackedGaussian)
        return self.size + ((self.precisions - other.precisions) * other.covariances).sum()
