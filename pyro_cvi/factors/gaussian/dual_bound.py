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

    slope: Tensor  # (G, R)
    bend: Tensor  # (G, R)
    gradient: Tensor  # (G, M), of the ELBO in the mean of v
    precisions: Tensor  # (G, M, M), after a full step


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)


@torch.no_grad()
def _pulls(own: Interpolation, q: StackedGaussian, received: Received) -> list[Tensor | None]:
    """On each of the blocks. Once the differences are taken, the model's own type serves."""
    blocks, share = own.blocks, own.prior_share
    identity = q.mean.new_ones(q.means.shape[-1]).diag()
    inverse, means, slope, bend, shrinkage, sites = (
        each.to(blocks.cross)
        for each in (
            own.inverse_root,
            q.means,
            received.slope,
            received.bend,
            identity - q.covariances,
            received.precisions - identity,
        )
    )
    cross = (inverse.mT @ shrinkage) @ own.matrix.to(bend, copy=True).mul_(bend.unsqueeze(-2))
    cross.addcmul_(times(inverse.mT, means).unsqueeze(-1), slope.unsqueeze(-2))
    on_root = -(shrinkage @ sites) - _outer(means, received.gradient.to(means) + means)
    anchor_mean = anchor_cross = None
    if blocks.anchor_mean is not None:
        # The derivatives of following in T and c, at the identity. They vanish where q is optimal.
        move = share * times(q.covariances, received.gradient)
        held, move = (received.gradient - move).to(means), move.to(means)
        excess = (q.precisions - received.precisions).to(means) @ q.covariances.to(means)
        matrix = _outer(means, move) - _outer(held, means)
        matrix -= shrinkage @ excess if share else excess
        anchor_mean = -times(inverse.mT, held)
        if blocks.anchor_cross is None:
            on_root += matrix
        else:
            on_root -= matrix.mT
            anchor_cross = inverse.mT @ matrix.mT @ inverse
    lower = on_root.tril()
    square = inverse.mT @ (lower + lower.tril(-1).mT) @ inverse / 2
    # These come from the rows of all ranks, whose gradients will be added up.
    shared = (x if x is None else x / own.ranks.count for x in (square, anchor_mean, anchor_cross))
    return [slope, bend / -2, cross, *shared]


def dual_bound(own: Interpolation, q: StackedGaussian, received: Received) -> Tensor:
    """A function of the parameters that has the bound's gradient, though not its value."""
    total = q.mean.new_zeros(())
    if not own.blocks.requires_grad:
        return total
    for block, pull in zip(own.blocks, _pulls(own, q, received), strict=True):
        if block is not None and pull is not None and block.requires_grad:
            total = total + (block * pull.to(block)).sum()
    return total
