"""How the values of a sparse GP follow from its whitened inducing values v ~ N(0, I).

Each of G latent functions is g = offset + Aᵀ v + independent noise, at R inputs. The values f are
those, or short weighted sums of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.gaussian.products import lower_times
from pyro_cvi.factors.gaussian.stacked import times
from pyro_cvi.utils.ranks.base import ALONE, Ranks


class Transfer(NamedTuple):
    """The map v = T v′ + c between a function's inducing values under two sets of parameters."""

    matrix: Tensor  # (G, M, M), T
    shift: Tensor  # (G, M), c


class KernelBlocks(NamedTuple):
    """The prior at the inputs x and the points z, in the model's type and with its graphs."""

    mean: Tensor  # (G, R), at x
    variance: Tensor  # (G, R), at x
    cross: Tensor  # (G, M, R), between z and x
    square: Tensor  # (G, M, M), at z
    # At a constant copy of z, where the sites lie. Without the mean, q does not follow the
    # parameters. Without the kernel between z and the copy, the sites move along with z.
    anchor_mean: Tensor | None = None
    anchor_cross: Tensor | None = None

    @property
    def requires_grad(self) -> bool:
        return any(block is not None and block.requires_grad for block in self)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The map from v to the values f at one batch of inputs, under one set of parameters.

    With K_zz = L Lᵀ, its matrix is A = L⁻¹ K_zx. The tensors that it derives from the blocks are
    constants in the engine's type.
    """

    blocks: KernelBlocks
    inverse_root: Tensor  # (G, M, M), L⁻¹
    mixing: SparseDesign | None = None  # from g to f
    jitter: float = 0.0  # added to the variance of f
    axes: Tensor | None = None  # (G, M, M), a B for which the elements of B v are independent in q
    frame: Any = None  # what it takes to find the transfer from here to other parameters
    ranks: Ranks = ALONE  # each with inputs of its own

    def _constant(self, block: Tensor) -> Tensor:
        """Return a block without its graph, in the engine's type."""
        return block.detach().to(self.inverse_root)

    @cached_property
    def offset(self) -> Tensor:
        """The ``(G, R)`` prior mean at the inputs."""
        return self._constant(self.blocks.mean)

    @cached_property
    def matrix(self) -> Tensor:
        """A = L⁻¹ K_zx, of shape ``(G, M, R)``."""
        return lower_times(self.inverse_root, self._constant(self.blocks.cross))

    @cached_property
    def residual(self) -> Tensor:
        """The ``(G, R)`` variance that v does not explain: the diagonal of K_xx - Aᵀ A."""
        explained = self.matrix.square().sum(-2)
        return (self._constant(self.blocks.variance) - explained).clamp(min=0)

    @property
    def squared_mixing(self) -> SparseDesign | None:
        """The mixing with its coefficients squared, which maps the variances of g to those of f."""
        if self.mixing is None:
            return None
        return SparseDesign(self.mixing.coef.square(), self.mixing.index, self.mixing.size)

    @property
    def prior_share(self) -> float:
        """The multiple of I in q's precision that counts as the prior's and not as the sites'.

        It is one, or zero for a mean-field q, which has no sites to tell apart from the prior.
        """
        return float(self.axes is None)

    @property
    def mixes(self) -> bool:
        """Whether a value f may be a sum of several values of the latent functions."""
        return self.mixing is not None and not self.mixing.selects

    def _defining_tensors(self) -> list[Tensor]:
        """Return the tensors that determine the map: all but the anchors."""
        blocks = self.blocks
        tensors = [blocks.mean, blocks.variance, blocks.cross, blocks.square]
        if self.mixing is not None:
            tensors += [self.mixing.coef, self.mixing.index]
        return tensors

    def adopt_if_equal(self, other: "Interpolation") -> bool:
        """Return whether the two are equal in value. If so, reuse the other's A and residual."""
        ours, theirs = self._defining_tensors(), other._defining_tensors()
        if len(ours) != len(theirs) or not all(map(torch.equal, ours, theirs)):
            return False
        vars(self).update(matrix=other.matrix, residual=other.residual)
        return True

    def apply(self, vectors: Tensor) -> Tensor:
        """Return Aᵀ v, from ``(G, M)`` to ``(G, R)``."""
        return times(self.matrix.mT, vectors)

    def transpose(self, values: Tensor) -> Tensor:
        """Return A times the values, from ``(G, R)`` to ``(G, M)``."""
        return times(self.matrix, values)

    def mixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """Map ``(G, R)`` values of g to the flat f, or their variances if ``squared``."""
        design = self.squared_mixing if squared else self.mixing
        return design.apply(values.reshape(-1)) if design else values.reshape(-1)

    def unmixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """Apply the transpose of ``mixed``, from the flat f to ``(G, R)``."""
        design = self.squared_mixing if squared else self.mixing
        if design is not None:
            values = design.transpose(values)
        return values.view(self.offset.shape)
