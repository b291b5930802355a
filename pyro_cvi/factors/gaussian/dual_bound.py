"""The ELBO's gradient in a sparse GP's kernel and mean, as q follows them with its sites fixed.

This is the dual bound of Adam, Chang, Khan and Solin (2021). Its sites are a function of the GP at
the present inducing points, so q also keeps its fit while those move. The chain rule is written out
as far as the kernel's blocks, which takes one product with the batch where autograd takes three.

With K = L Lᵀ at the points and X = L⁻¹, a change in K changes L by L U, for U = Φ(X δK Xᵀ) and a Φ
that keeps the lower triangle with half the diagonal. Then A = X K_zx changes by X δK_zx - U A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.gaussian.interpolation import Interpolation
from pyro_cvi.factors.gaussian.stacked import StackedGaussian, times


class Received(NamedTuple):
    """The messages to a sparse GP, in terms of its latent functions and of v."""

    slope: Tensor  # (G, R), the gradient in the values of the latent functions
    bend: Tensor  # (G, R), the curvature in those values
    gradient: Tensor  # (G, M), of the ELBO in the mean of v
    precisions: Tensor  # (G, M, M), after a full step


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """Return the outer products of ``(..., M)`` vectors, as ``(..., M, M)``."""
    return left.unsqueeze(-1) * right.unsqueeze(-2)


@torch.no_grad()
def _block_gradients(
    interpolation: Interpolation, q: StackedGaussian, received: Received
) -> list[Tensor | None]:
    """Return the bound's gradient in each field of ``KernelBlocks``, or None for an absent one.

    The differences that may cancel are taken in the engine's type. After that the model's own type
    is precise enough for the products.
    """
    blocks = interpolation.blocks
    prior_share = interpolation.prior_share
    identity = q.mean.new_ones(q.means.shape[-1]).diag()
    inverse = interpolation.inverse_root.to(blocks.cross)
    means = q.means.to(blocks.cross)
    slope = received.slope.to(blocks.cross)
    bend = received.bend.to(blocks.cross)
    shrinkage = (identity - q.covariances).to(blocks.cross)
    sites = (received.precisions - identity).to(blocks.cross)

    on_cross = interpolation.matrix.to(bend, copy=True).mul_(bend.unsqueeze(-2))
    on_cross = (inverse.mT @ shrinkage) @ on_cross
    on_cross.addcmul_(times(inverse.mT, means).unsqueeze(-1), slope.unsqueeze(-2))
    # The gradient in U, the relative change of L.
    on_root = -(shrinkage @ sites) - _outer(means, received.gradient.to(means) + means)

    on_anchor_mean = on_anchor_cross = None
    if blocks.anchor_mean is not None:
        # q follows the parameters through the transfer v = T v′ + c. These are the derivatives in
        # T and c at the identity, which vanish where q is optimal.
        move = prior_share * times(q.covariances, received.gradient)
        minus_on_shift = (received.gradient - move).to(means)
        move = move.to(means)
        excess = (q.precisions - received.precisions).to(means) @ q.covariances.to(means)
        on_transfer = _outer(means, move) - _outer(minus_on_shift, means)
        if prior_share:
            on_transfer -= shrinkage @ excess
        else:
            on_transfer -= excess
        on_anchor_mean = -times(inverse.mT, minus_on_shift)
        if blocks.anchor_cross is None:
            on_root += on_transfer
        else:
            on_root -= on_transfer.mT
            on_anchor_cross = inverse.mT @ on_transfer.mT @ inverse
    lower = on_root.tril()
    on_square = inverse.mT @ (lower + lower.tril(-1).mT) @ inverse / 2

    gradients: list[Tensor | None] = [slope, bend / -2, on_cross]
    # These already count the rows of all ranks, and the ranks' gradients will be added up.
    for gradient in (on_square, on_anchor_mean, on_anchor_cross):
        gradients.append(None if gradient is None else gradient / interpolation.ranks.count)
    return gradients


def dual_bound(own: Interpolation, q: StackedGaussian, received: Received) -> Tensor:
    """Return a scalar that has the bound's gradient in the parameters, though not its value.

    It is the sum of the kernel's blocks, each multiplied by the bound's constant gradient in it.
    """
    total = q.mean.new_zeros(())
    if not own.blocks.requires_grad:
        return total
    for block, gradient in zip(own.blocks, _block_gradients(own, q, received), strict=True):
        if block is not None and gradient is not None and block.requires_grad:
            total = total + (block * gradient.to(block)).sum()
    return total
