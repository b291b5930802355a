"""The few eigenvectors of a large precision in which it differs most from the identity."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]  # of a symmetric matrix, with ``(D, M)`` columns


class Spectrum(NamedTuple):
    vectors: Tensor  # (D, K), orthonormal
    values: Tensor  # (K,)

    @property
    def gains(self) -> Tensor:
        """By how much KL(q ‖ target) falls if q has each value along its vector, and not one."""
        return (self.values - 1 - self.values.log()) / 2


def refined(
    times: Product, start: Tensor, iterations: int, only_below_one: bool
) -> Spectrum | None:
    """Return the K Ritz pairs with the greatest gains, from a ``(D, K)`` start.

    Each iteration searches the span of the vectors, their products and the last vectors, as LOBPCG
    (Knyazev 2001) does. The result is None if the matrix proves not to be positive definite.
    """
    vectors = torch.linalg.qr(start).Q
    products, last = times(vectors), start[:, :0]
    for _ in range(iterations):
        basis = torch.linalg.qr(torch.cat([vectors, products, last], -1)).Q
        all_products = times(basis)
        within = basis.mT @ all_products
        if not within.isfinite().all():
            return None
        values, rotation = torch.linalg.eigh((within + within.mT) / 2)
        if not values[0] > 0:
            return None
        merits = -values if only_below_one else Spectrum(basis, values).gains
        kept = merits.topk(start.shape[-1]).indices
        last, vectors, products = (
            vectors,
            basis @ rotation[:, kept],
            all_products @ rotation[:, kept],
        )
    return Spectrum(vectors, values[kept].clamp(max=1) if only_below_one else values[kept])
