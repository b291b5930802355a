"""How the values of a sparse GP follow from its whitened inducing values v ~ N(0, I).

Each of G latent functions is g = offset + Aᵀ v + independent noise, at R inputs. The values f are
those, or short weighted sums of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.design import SparseDesign


class Transfer(NamedTuple):
    """Under other parameters the same function has other inducing values: v = T v′ + c."""

    matrix: Tensor  # (G, M, M)
    shift: Tensor  # (G, M)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Its tensors keep their graphs from the model's parameters."""

    offset: Tensor  # (G, R)
    matrix: Tensor  # (G, M, R)
    variance: Tensor  # (G, R), of g under the prior
    mixing: SparseDesign | None = None  # from g to f
    jitter: float = 0.0  # on the variance of f
    axes: Tensor | None = None  # (G, M, M), a B for which the elements of B v are independent in q
    drift: Transfer | None = None  # the identity, as a function of the parameters
    frame: Any = None  # what it takes to find the transfer from here to other parameters

    @cached_property
    def residual(self) -> Tensor:
        """The variance of the noise."""
        explained = torch.linalg.vector_norm(self.matrix.detach(), dim=-2).square()
        return (self.variance.detach() - explained).clamp(min=0)

    @cached_property
    def squared_mixing(self) -> SparseDesign | None:
        mixing = self.mixing
        return mixing and SparseDesign(mixing.coef.square(), mixing.index, mixing.size)

    def equals(self, other: "Interpolation") -> bool:
        own, others = (
            [x.offset, x.variance, x.matrix, *([x.mixing.coef, x.mixing.index] if x.mixing else [])]
            for x in (self, other)
        )
        return len(own) == len(others) and all(map(torch.equal, own, others))

    @property
    def mixes(self) -> bool:
        return self.mixing is not None and not self.mixing.selects

    def apply(self, vectors: Tensor) -> Tensor:
        """Aᵀ v."""
        return (vectors.unsqueeze(-2) @ self.matrix).squeeze(-2)

    def transpose(self, values: Tensor) -> Tensor:
        return (self.matrix @ values.unsqueeze(-1)).squeeze(-1)

    def mixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """From ``(G, R)`` to flat f."""
        design = self.squared_mixing if squared else self.mixing
        return design.apply(values.reshape(-1)) if design else values.reshape(-1)

    def unmixed(self, values: Tensor, squared: bool = False) -> Tensor:
        """The transpose of ``mixed``."""
        design = self.squared_mixing if squared else self.mixing
        return (design.transpose(values) if design else values).view(self.offset.shape)
