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
    below = (second @ (tril[..., half:, :half] @ first)).neg_()
    return _joined(first, below, second, tril.new_zeros(()))


def lower_gram(tril: Tensor) -> Tensor:
    """Lᵀ L."""
    if (half := tril.shape[-1] // 2) < _SMALLEST // 2:
        return tril.mT @ tril
    corner, second = tril[..., half:, :half], tril[..., half:, half:]
    first = lower_gram(tril[..., :half, :half]).add_(symmetric_product(corner.mT, corner.mT))
    below = second.mT @ corner
    return _joined(first, below, lower_gram(second), below.mT)


def lower_times(tril: Tensor, right: Tensor) -> Tensor:
    """L B, for a B with as many batch axes as L."""
    if (half := tril.shape[-1] // 2) < _SMALLEST // 2:
        return tril @ right
    top, bottom = right[..., :half, :], right[..., half:, :]
    second = lower_times(tril[..., half:, half:], bottom).baddbmm_(tril[..., half:, :half], top)
    return torch.cat([lower_times(tril[..., :half, :half], top), second], -2)
