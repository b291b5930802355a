"""The linear map A from the D coordinates of a block to the R rows of a predictor."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from pyro_cvi.utils.numerics import compact, row_chunks


class Covariance(Protocol):
    @property
    def marginal_variance(self) -> Tensor: ...

    @property
    def condition_estimate(self) -> float:
        """Σᵢ Pᵢᵢ Σᵢᵢ, by which rounding grows in q's own metric; infinite if it is not known."""

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Rows of a root of the covariance, or the sds if that is diagonal."""

    def entries(self, row: Tensor, column: Tensor) -> Tensor: ...

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor: ...


class Design(ABC):
    size: int  # D

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """A u, from ``(D,)`` to ``(R,)``."""

    @abstractmethod
    def transpose(self, values: Tensor) -> Tensor:
        """Aᵀ g, from ``(R,)`` to ``(D,)``."""

    def add_transposed(self, values: Tensor, total: Tensor) -> Tensor:
        return total.add_(self.transpose(values))


class CurvedDesign(Design):
    """A design through which a Gaussian can receive a curvature H, as Aᵀ H A."""

    @property
    def selects(self) -> bool:
        """Whether each row reads one coordinate, so that Aᵀ H A is diagonal."""
        return False

    @property
    def is_scalar(self) -> bool:
        """Whether each row is a number, and not a vector."""
        return True

    @abstractmethod
    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Rows, columns and values, broadcastable together, that add up to Aᵀ H A."""

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        """Add Aᵀ H A to a ``(D, D)`` matrix."""
        for row, column, values in self.gram_entries(weights):
            total.view(-1).index_add_(0, (row * self.size + column).reshape(-1), values.reshape(-1))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(self.size)
        for row, column, values in self.gram_entries(weights):
            own = torch.where(row == column, values, 0.0)
            total.index_add_(0, row.expand(own.shape).reshape(-1), own.reshape(-1))
        return total

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        return self.transpose(weights * self.apply(vector))

    @abstractmethod
    def variance(self, covariance: Covariance) -> Tensor:
        """The variance of each row."""

    def in_float32(self) -> "CurvedDesign":
        """With a quicker Aᵀ H A that is less exact, if there is one."""
        return self

    def dense(self) -> Tensor:
        """A, of shape ``(R, D)``."""
        raise NotImplementedError


@dataclass(eq=False)
class Selection(Design):
    """Row r is coordinate ``start + index[r]``, or ``start + r`` if there is no index.

    A discrete latent has such a design for each state, and they can share one index.
    """

    index: Tensor | None
    size: int
    start: int = 0
    rows: int = 0  # if there is no index

    def apply(self, vector: Tensor) -> Tensor:
        if self.index is None:
            return vector[self.start : self.start + self.rows]
        return vector[self.start :].index_select(0, compact(self.index)).expand(self.index.shape)

    def transpose(self, values: Tensor) -> Tensor:
        return self.add_transposed(values, values.new_zeros(self.size))

    def add_transposed(self, values: Tensor, total: Tensor) -> Tensor:
        if self.index is None:
            total[self.start : self.start + self.rows] += values
        else:
            index = compact(self.index)
            total[self.start :].scatter_add_(0, index, values.sum_to_size(index.shape))
        return total


@dataclass(eq=False)
class DenseDesign(CurvedDesign):
    matrix: Tensor  # (R, W)
    columns: Tensor | None  # (W,), distinct; None if they are all D, in order
    size: int

    def _spread(self, tensor: Tensor) -> Tensor:
        if self.columns is None:
            return tensor
        return tensor.new_zeros(*tensor.shape[:-1], self.size).index_copy_(-1, self.columns, tensor)

    def _chunks(self) -> Iterator[slice]:
        # At least as many rows as columns, or adding up the results would cost the most.
        rows, width = self.matrix.shape
        return row_chunks(rows, min(width, 512))

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Each holds only until the next is asked for."""
        return ((rows, self.matrix[rows]) for rows in self._chunks())

    def _add_own_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        for rows, block in self._blocks():
            gram.addmm_(block.mT, block * weights[rows, None])
        return gram

    def apply(self, vector: Tensor) -> Tensor:
        return self.matrix @ (vector if self.columns is None else vector[self.columns])

    def transpose(self, values: Tensor) -> Tensor:
        return self._spread(values @ self.matrix)

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        width = self.matrix.shape[1]
        columns = (
            torch.arange(width, device=weights.device) if self.columns is None else self.columns
        )
        yield (
            columns[:, None],
            columns,
            self._add_own_gram(weights, weights.new_zeros(width, width)),
        )

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        if self.columns is None:
            self._add_own_gram(weights, total)
        else:
            super().add_gram(weights, total)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        sums = [weights[rows] @ block.square() for rows, block in self._blocks()]
        return self._spread(torch.stack(sums).sum(0))

    def variance(self, covariance: Covariance) -> Tensor:
        return torch.cat([covariance.row_variances(x, self.columns) for _, x in self._blocks()])

    def dense(self) -> Tensor:
        return self._spread(self.matrix)


@dataclass(eq=False)
class WholeDesign(CurvedDesign):
    """The block itself as one vector, whose curvature is ``(D, D)``."""

    size: int

    @property
    def is_scalar(self) -> bool:
        return False

    def apply(self, vector: Tensor) -> Tensor:
        return vector

    def transpose(self, values: Tensor) -> Tensor:
        return values

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        every = torch.arange(self.size, device=weights.device)
        yield every[:, None], every, weights

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        return weights @ vector

    def variance(self, covariance: Covariance) -> Tensor:
        every = torch.arange(self.size, device=covariance.marginal_variance.device)
        return covariance.entries(every[:, None], every)


@dataclass(eq=False)
class _SlotDesign(CurvedDesign):
    """Each element is a weighted sum of K coordinates, which are listed along the last axis."""

    coef: Tensor
    index: Tensor
    size: int

    @cached_property
    def _repeats(self) -> bool:
        """Whether all rows are one in memory."""
        return len(self.index) > 1 and self.coef.stride(0) == self.index.stride(0) == 0

    def apply(self, vector: Tensor) -> Tensor:
        if self._repeats:
            return (self.coef[0] * vector[self.index[0]]).sum(-1).expand(self.index.shape[:-1])
        return (self.coef * vector[self.index]).sum(-1)

    def transpose(self, values: Tensor) -> Tensor:
        coef, index = self.coef, self.index
        if self._repeats:
            coef, index, values = coef[0], index[0], values.expand(index.shape[:-1]).sum(0)
        products = (coef * values.unsqueeze(-1)).reshape(-1)
        return products.new_zeros(self.size).index_add_(0, index.reshape(-1), products)


class SparseDesign(_SlotDesign):
    """Each row is one element, so ``coef`` and ``index`` have the shape (R, K)."""

    @property
    def selects(self) -> bool:
        return self.index.shape[-1] == 1

    def _pairs(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        for rows in row_chunks(len(self.index), self.index.shape[-1] ** 2):
            index, coef = self.index[rows], self.coef[rows]
            yield rows, index[:, :, None], index[:, None], coef[:, :, None] * coef[:, None]

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows, row, column, products in self._pairs():
            yield row, column, products * weights[rows, None, None]

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        if self.selects:
            return self.transpose(weights * self.coef[:, 0])
        return super().gram_diagonal(weights)

    def variance(self, covariance: Covariance) -> Tensor:
        if self.selects:
            return (self.coef.square() * covariance.marginal_variance[self.index])[:, 0]
        sums = [
            (covariance.entries(i, j) * products).sum((1, 2)) for _, i, j, products in self._pairs()
        ]
        return torch.cat(sums).clamp(min=0)

    def dense(self) -> Tensor:
        return self.coef.new_zeros(len(self.coef), self.size).scatter_add_(1, self.index, self.coef)


class VectorDesign(_SlotDesign):
    """Each row is a vector of E elements, with an E×E covariance and an E×E curvature.

    ``coef`` and ``index`` have the shape (R, E, K).
    """

    @property
    def is_scalar(self) -> bool:
        return False

    def _pairs(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """As for a sparse design, on the axes (R, E, K, E, K)."""
        for rows in row_chunks(len(self.index), self.index[0].numel() ** 2):
            index, coef = self.index[rows], self.coef[rows]
            products = coef[..., None, None] * coef[:, None, None]
            yield rows, index[..., None, None], index[:, None, None], products

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows, row, column, products in self._pairs():
            yield row, column, products * weights[rows, :, None, :, None]

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        return self.transpose((weights * self.apply(vector).unsqueeze(-2)).sum(-1))

    def variance(self, covariance: Covariance) -> Tensor:
        sums = [
            (covariance.entries(i, j) * products).sum((2, 4)) for _, i, j, products in self._pairs()
        ]
        return torch.cat(sums)
