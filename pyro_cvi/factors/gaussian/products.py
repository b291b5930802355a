"""Products and inverses of large matrices by halves, skipping what symmetry or zeros give.

Torch has no such kernels, and they save up to two thirds of the work. L and M stand for lower
triangular matrices. All but ``product_norms`` allow leading batch axes.
"""

import torch
from torch import Tensor

# Below this order, one plain call is as quick as splitting the matrix.
_MIN_SPLIT_ORDER = 200
# The rows in one band of ``product_norms``, which are as many as the smallest half has.
_BAND_ROWS = _MIN_SPLIT_ORDER // 2


def _joined(first: Tensor, below: Tensor, second: Tensor, above: Tensor) -> Tensor:
    """Return the square block matrix [[first, above], [below, second]]."""
    half = first.shape[-1]
    order = half + second.shape[-1]
    whole = first.new_empty(*first.shape[:-2], order, order)
    whole[..., :half, :half] = first
    whole[..., :half, half:] = above
    whole[..., half:, :half] = below
    whole[..., half:, half:] = second
    return whole


def _quarters(tril: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the top left, bottom left and bottom right quarters of a lower triangular matrix."""
    half = tril.shape[-1] // 2
    return tril[..., :half, :half], tril[..., half:, :half], tril[..., half:, half:]


def symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right.mT``, which must be symmetric."""
    if left.shape[-2] < _MIN_SPLIT_ORDER:
        return left @ right.mT
    half = left.shape[-2] // 2
    below = left[..., half:, :] @ right[..., :half, :].mT
    first = symmetric_product(left[..., :half, :], right[..., :half, :])
    second = symmetric_product(left[..., half:, :], right[..., half:, :])
    return _joined(first, below, second, below.mT)


def lower_inverse(tril: Tensor) -> Tensor:
    """Return L⁻¹."""
    if tril.shape[-1] < _MIN_SPLIT_ORDER:
        identity = tril.new_ones(tril.shape[-1]).diag()
        return torch.linalg.solve_triangular(tril, identity, upper=False)
    top, corner, bottom = _quarters(tril)
    first = lower_inverse(top)
    second = lower_inverse(bottom)
    below = lower_times(second, times_lower(corner, first)).neg_()
    return _joined(first, below, second, tril.new_zeros(()))


def lower_gram(tril: Tensor, other: Tensor | None = None) -> Tensor:
    """Return Lᵀ L, or Lᵀ M for an ``other`` matrix M that makes the product symmetric."""
    if other is None:
        other = tril
    if tril.shape[-1] < _MIN_SPLIT_ORDER:
        return tril.mT @ other
    top, corner, bottom = _quarters(tril)
    other_top, other_corner, other_bottom = _quarters(other)
    first = lower_gram(top, other_top).add_(symmetric_product(corner.mT, other_corner.mT))
    below = times_lower(other_corner.mT, bottom).mT
    return _joined(first, below, lower_gram(bottom, other_bottom), below.mT)


def times_lower(left: Tensor, tril: Tensor) -> Tensor:
    """Return A L, for any matrix A on the left."""
    if tril.shape[-1] < _MIN_SPLIT_ORDER:
        return left @ tril
    half = tril.shape[-1] // 2
    top, corner, bottom = _quarters(tril)
    first = times_lower(left[..., :half], top).add_(left[..., half:] @ corner)
    return torch.cat([first, times_lower(left[..., half:], bottom)], -1)


def product_norms(left: Tensor, right: Tensor) -> Tensor:
    """Return the ``(D,)`` squared lengths of the rows of L Mᵀ, without storing that product."""
    total = left.new_zeros(len(left))
    for start in range(0, len(left), _BAND_ROWS):
        end = start + _BAND_ROWS
        # The tiles right of the diagonal and below it reach only as far as this band does.
        beside = left[start:end, :end] @ right[start:, :end].mT
        below = left[end:, :end] @ right[start:end, :end].mT
        total[start:end] += torch.linalg.vector_norm(beside, dim=-1).square()
        total[end:] += torch.linalg.vector_norm(below, dim=-1).square()
    return total


def lower_times(tril: Tensor, right: Tensor) -> Tensor:
    """Return L B, for a matrix B with as many batch axes as L."""
    if tril.shape[-1] < _MIN_SPLIT_ORDER:
        return tril @ right
    half = tril.shape[-1] // 2
    top, bottom = right[..., :half, :], right[..., half:, :]
    second = lower_times(tril[..., half:, half:], bottom).add_(tril[..., half:, :half] @ top)
    return torch.cat([lower_times(tril[..., :half, :half], top), second], -2)
