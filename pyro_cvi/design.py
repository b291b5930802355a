"""The linear map A from the D coordinates of a block to the R rows of a predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.numerics import row_chunks


class Design(ABC):
    size: int  # D

    @property
    def selects(self) -> bool:
        """Whether each row reads one coordinate, so that AᵀHA is diagonal."""
        return False

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """A u, from ``(D,)`` to ``(R,)``."""

    @abstractmethod
    def transpose(self, values: Tensor) -> Tensor:
        """Aᵀ g, from ``(R,)`` to ``(D,)``."""

    @abstractmethod
    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        """Add Aᵀ diag(weights) A to a ``(D, D)`` matrix."""

    @abstractmethod
    def variance(self, root: Tensor, covariance: Callable[[], Tensor]) -> Tensor:
        """diag(A Σ Aᵀ) for Σ = root rootᵀ, which ``covariance`` returns if it is needed."""

    @property
    @abstractmethod
    def squared(self) -> "Design":
        """The design whose entries are the squares of these."""

    @abstractmethod
    def dense(self) -> Tensor:
        """A, of shape ``(R, D)``."""


@dataclass(eq=False)
class DenseDesign(Design):
    matrix: Tensor  # (R, W)
    columns: Tensor | None  # (W,), distinct; None if they are all D, in order
    size: int

    def _used(self, tensor: Tensor) -> Tensor:
        return tensor if self.columns is None else tensor[self.columns]

    def _spread(self, tensor: Tensor) -> Tensor:
        if self.columns is None:
            return tensor
        return tensor.new_zeros(*tensor.shape[:-1], self.size).index_copy_(-1, self.columns, tensor)

    def _chunks(self) -> list[slice]:
        # At least as many rows as columns, or adding up the results would cost the most.
        rows, width = self.matrix.shape
        return list(row_chunks(rows, min(width, 512)))

    def apply(self, vector: Tensor) -> Tensor:
        return self.matrix @ self._used(vector)

    def transpose(self, values: Tensor) -> Tensor:
        return self._spread(values @ self.matrix)

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        width = self.matrix.shape[1]
        gram = total if self.columns is None else total.new_zeros(width, width)
        for rows in self._chunks():
            gram.addmm_(self.matrix[rows].mT, self.matrix[rows] * weights[rows, None])
        if self.columns is not None:
            total[self.columns[:, None], self.columns] += gram

    def variance(self, root: Tensor, covariance: Callable[[], Tensor]) -> Tensor:
        used = self._used(root)
        norms = [
            torch.linalg.vector_norm(self.matrix[rows] @ used, dim=-1) for rows in self._chunks()
        ]
        return torch.cat(norms).square()

    @cached_property
    def squared(self) -> Design:
        return DenseDesign(self.matrix.square(), self.columns, self.size)

    def dense(self) -> Tensor:
        return self._spread(self.matrix)


@dataclass(eq=False)
class SparseDesign(Design):
    coef: Tensor  # (R, K)
    index: Tensor  # (R, K); within a row, no coordinate has two nonzero coefficients
    size: int

    @staticmethod
    def coalesced(coef: Tensor, index: Tensor, size: int) -> "SparseDesign":
        """The design of slots that may read a coordinate more than once."""
        if index.shape[-1] > 1:
            index, order = index.sort(-1)
            slot = (index.diff(prepend=index[:, :1]) != 0).cumsum(-1)
            coef = coef.new_zeros(coef.shape).scatter_add_(-1, slot, coef.gather(-1, order))
            index = index.clone().scatter_(-1, slot, index)
        return SparseDesign(coef, index, size)

    @property
    def selects(self) -> bool:
        return self.index.shape[-1] == 1

    def _chunks(self) -> list[slice]:
        rows, slots = self.index.shape
        return list(row_chunks(rows, slots * slots))

    def _pairs(self, rows: slice) -> tuple[Tensor, Tensor]:
        """The flat positions in a D×D matrix of each pair of slots, and their coefficients."""
        index, coef = self.index[rows], self.coef[rows]
        return index[:, :, None] * self.size + index[:, None], coef[:, :, None] * coef[:, None]

    def apply(self, vector: Tensor) -> Tensor:
        return (self.coef * vector[self.index]).sum(-1)

    def transpose(self, values: Tensor) -> Tensor:
        products = (self.coef * values[:, None]).reshape(-1)
        return products.new_zeros(self.size).index_add_(0, self.index.reshape(-1), products)

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        for rows in self._chunks():
            positions, products = self._pairs(rows)
            products = products * weights[rows, None, None]
            total.view(-1).index_add_(0, positions.reshape(-1), products.reshape(-1))

    def variance(self, root: Tensor, covariance: Callable[[], Tensor]) -> Tensor:
        entries = covariance().reshape(-1)
        pairs = map(self._pairs, self._chunks())
        sums = [(entries[positions] * products).sum((1, 2)) for positions, products in pairs]
        return torch.cat(sums).clamp(min=0)

    @cached_property
    def squared(self) -> Design:
        return SparseDesign(self.coef.square(), self.index, self.size)

    def dense(self) -> Tensor:
        return self.coef.new_zeros(len(self.coef), self.size).scatter_add_(1, self.index, self.coef)
