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
    """Under other parameters the same function has other inducing values: v = T v′ + c."""

    matrix: Tensor  # (G, M, M)
    shift: Tensor  # (G, M)


class KernelBlocks(NamedTuple):
    """The prior at the inputs x and the points z, in the model's type and with its graphs."""

    mean: Tensor  # (G, R), at x
    variance: Tensor  # (G, R)
    cross: Tensor  # (G, M, R)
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
    blocks: KernelBlocks
    inverse_root: Tensor  # (G, M, M), of the kernel at z
    mixing: SparseDesign | None = None  # from g to f
    jitter: float = 0.0  # on the variance of f
    axes: Tensor | None = None  # (G, M, M), a B for which the elements of B v are independent in q
    frame: Any = None  # what it takes to find the transfer from here to other parameters
    ranks: Ranks = ALONE  # each with inputs of its own

    def _constant(self, block: Tensor) -> Tensor:
        return block.detach().to(self.inverse_root)

    @cached_property
    def offset(self) -> Tensor:
        return self._constant(self.blocks.mean)

    @cached_property
    def matrix(self) -> Tensor:
        """A, ``(G, M, R)``."""
        return lower_times(self.inverse_root, self._constant(self.blocks.cross))

    @cached_property
    def residual(self) -> Tensor:
        """The variance of the noise."""
        with_site_context = self.matrix.square().sum(-2)
        return (self._constant(self.blocks.variance) - with_site_context).clamp(min=0)

    @property
    def squared_mixing(self) -> SparseDesign | None:
        mixing = self.mixing
        return mixing and SparseDesign(mixing.coef.square(), mixing.index, mixing.size)

    @property
    def prior_share(self) -> float:
        """Of q's precision. A mean-field q has no sites to tell apart from the prior."""
        return float(self.axes is None)

    @property
    def mixes(self) -> bool:
        return self.mixing is not None and not self.mixing.selects

    def adopt_if_equal(self, other: "Interpolation") -> bool:
        """Whether the two are equal in value. If so, this one takes what has been derived."""
        own, others = (
            [*x.blocks[:4], *([x.mixing.coef, x.mixing.index] if x.mixing else [])]
            for x in (self, other)
        )
        if len(own) != len(others) or not all(map(torch.equal, own, others)):
            return False
        vars(self).update(matrix=other.matrix, residual=other.residual)
        return True

    def apply(self, vectors: Tensor) -> Tensor:
        """Aᵀ v."""
        return times(self.matrix.mT, vectors)

    def transpose(self, values: Tensor) -> Tensor:
        return times(self.matrix, values)

    def mixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """From ``(G, R)`` to flat f."""
        design = self.squared_mixing if squared else self.mixing
        return design.apply(values.reshape(-1)) if design else values.reshape(-1)

    def unmixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """The transpose of ``mixed``."""
        design = self.squared_mixing if squared else self.mixing
        return (design.transpose(values) if design else values).view(self.offset.shape)
