"""Products and inverses of large matrices by halves, skipping what symmetry or zeros give.

Torch has no such kernels, and they save up to two thirds of the work.
"""

import torch
from torch import Tensor

_SMALLEST = 200  # the order below which one plain call is as quick


def _joined(first: Tensor, below: Tensor, second: Tensor, above: Tensor) -> Tensor:
    half = first.shape[-1]
    whole = first.new_empty(*first.shape[:-2], *[half + second.shape[-1]] * 2)
    whole[..., :half, :half], whole[..., :half, half:] = first, above
    whole[..., half:, :half], whole[..., half:, half:] = below, second
    return whole


def _quarters(tril: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    half = tril.shape[-1] // 2
    return tril[..., :half, :half], tril[..., half:, :half], tril[..., half:, half:]


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.mT``, which must be symmetric."""
    if (half := left.shape[-2] // 2) < _SMALLEST // 2:
        return left @ right.mT
    below = left[..., half:, :] @ right[..., :half, :].mT
    first = symmetric_product(left[..., :half, :], right[..., :half, :])
    second = symmetric_product(left[..., half:, :], right[..., half:, :])
    return _joined(first, below, second, below.mT)


def lower_inverse(tril: Tensor) -> Tensor:
    if (half := tril.shape[-1] // 2) < _SMALLEST // 2:
        identity = tril.new_ones(tril.shape[-1]).diag()
        return torch.linalg.solve_triangular(tril, identity, upper=False)
    first, second = lower_inverse(tril[..., :half, :half]), lower_inverse(tril[..., half:, half:])
    below = lower_times(second, times_lower(tril[..., half:, :half], first)).neg_()
    return _joined(first, below, second, tril.new_zeros(()))


def lower_gram(tril: Tensor, other: Tensor | None = None) -> Tensor:
    """Lᵀ L, or Lᵀ M for a lower M that makes it symmetric."""
    other = tril if other is None else other
    if tril.shape[-1] < _SMALLEST:
        return tril.mT @ other
    (top, corner, bottom), (first, across, second) = _quarters(tril), _quarters(other)
    first = lower_gram(top, first).add_(symmetric_product(corner.mT, across.mT))
    below = times_lower(across.mT, bottom).mT
    return _joined(first, below, lower_gram(bottom, second), below.mT)


def times_lower(left: Tensor, tril: Tensor) -> Tensor:
    """A L."""
    if (half := tril.shape[-1] // 2) < _SMALLEST // 2:
        return left @ tril
    top, corner, bottom = _quarters(tril)
    first = times_lower(left[..., :half], top).add_(left[..., half:] @ corner)
    return torch.cat([first, times_lower(left[..., half:], bottom)], -1)


def product_norms(left: Tensor, right: Tensor) -> Tensor:
    """The squared length of each row of L Mᵀ, for two lower matrices."""
    total, edges = left.new_zeros(len(left)), range(0, len(left), _SMALLEST // 2)
    for start in edges:
        end = start + edges.step
        # The tiles right of the diagonal and below it reach only as far as this band does.
        beside, below = (
            left[start:end, :end] @ right[start:, :end].mT,
            left[end:, :end] @ right[start:end, :end].mT,
        )
        total[start:end] += torch.linalg.vector_norm(beside, dim=-1).square()
        total[end:] += torch.linalg.vector_norm(below, dim=-1).square()
    return total


def lower_times(tril: Tensor, right: Tensor) -> Tensor:
    """L B, for a B with as many batch axes as L."""
    if (half := tril.shape[-1] // 2) < _SMALLEST // 2:
        return tril @ right
    top, bottom = right[..., :half, :], right[..., half:, :]
    second = lower_times(tril[..., half:, half:], bottom).add_(tril[..., half:, :half] @ top)
    return torch.cat([lower_times(tril[..., :half, :half], top), second], -2)
