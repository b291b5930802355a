"""The linear map A from the D coordinates of a block to the R rows of a predictor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from pyro_cvi.utils.numerics import compact, row_chunks
from pyro_cvi.utils.work import operations

# A chunk of a wide matrix is sized as if the matrix had at most this many columns. That leaves it
# enough rows that adding up the chunks' W × W results does not cost more than computing them.
MAX_CHUNK_WIDTH = 512
# For counting work: the calls of a design's product, and the elements that one gather is worth.
_CALLS, _GATHER = 8, 4


class Covariance(Protocol):
    """What a design needs to know of the covariance Σ of a Gaussian with the precision P."""

    @property
    def marginal_variance(self) -> Tensor:
        """The ``(D,)`` diagonal of Σ."""

    @property
    def condition_estimate(self) -> float:
        """Σᵢ Pᵢᵢ Σᵢᵢ, by which rounding errors grow in q's metric; infinite if it is unknown."""

    def root_in(self, columns: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Return the ``(W, D)`` rows at ``columns`` of a root S with S Sᵀ = Σ, in the given type.

        If Σ is known to be diagonal, the result is the ``(W,)`` standard deviations instead.
        ``None`` stands for all the columns.
        """

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        """Return Σ[row, column], for indices that broadcast together."""

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        """Return the ``(R,)`` variances of ``matrix @ u[columns]``, for an ``(R, W)`` matrix."""


class Design(ABC):
    """A linear map A, known by its products with vectors. Each subclass stores it its own way."""

    size: int  # D

    @property
    def work(self) -> float:
        """The operations of the rows' moments, or of their message. See ``utils/work.py``."""
        return _CALLS

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """Return A u, from ``(D,)`` to ``(R,)``."""

    @abstractmethod
    def transpose(self, values: Tensor) -> Tensor:
        """Return Aᵀ g, from ``(R,)`` to ``(D,)``."""

    def add_transposed(self, values: Tensor, total: Tensor) -> Tensor:
        """Add Aᵀ g to the ``(D,)`` total in place, and return that total."""
        return total.add_(self.transpose(values))


class CurvedDesign(Design):
    """A design through which a Gaussian can receive a curvature H, as Aᵀ H A.

    The methods take H as ``weights``. It is ``(R,)`` if each row is a number, and ``(R, E, E)`` if
    each row is a vector of E elements.
    """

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
        """Yield triples of row indices, column indices and values that add up to Aᵀ H A.

        The indices broadcast to the shape of the values. An entry may occur more than once.
        """

    def folded_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield triples as ``gram_entries`` does, where an entry may count as its mirror image.

        They add up to a matrix M with (M + Mᵀ) / 2 = Aᵀ H A, which may take half as many.
        """
        return self.gram_entries(weights)

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        """Add Aᵀ H A to a ``(D, D)`` matrix in place."""
        for row, column, values in self.gram_entries(weights):
            total.view(-1).index_add_(0, (row * self.size + column).reshape(-1), values.reshape(-1))

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        """Return the ``(D,)`` diagonal of Aᵀ H A."""
        total = weights.new_zeros(self.size)
        for row, column, values in self.gram_entries(weights):
            on_diagonal = torch.where(row == column, values, 0.0)
            total.index_add_(0, row.expand(on_diagonal.shape).reshape(-1), on_diagonal.reshape(-1))
        return total

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        """Return Aᵀ H A v for a ``(D,)`` vector v, without forming the matrix."""
        return self.transpose(weights * self.apply(vector))

    def gram_times_columns(self, weights: Tensor, columns: Tensor) -> Tensor:
        """Return Aᵀ H A V for ``(D, M)`` columns V, of which there are few."""
        if self.selects:
            return self.gram_diagonal(weights)[:, None] * columns
        return torch.stack([self.gram_times(weights, column) for column in columns.mT], -1)

    @abstractmethod
    def variance(self, covariance: Covariance) -> Tensor:
        """Return the ``(R,)`` variances of the rows, or ``(R, E, E)`` if they are vectors."""

    def in_float32(self) -> "CurvedDesign":
        """Return a design whose Aᵀ H A is quicker and less exact, or this one if there is none."""
        return self

    def dense(self) -> Tensor:
        """Return A as an ``(R, D)`` matrix. Only designs with scalar rows have one."""
        raise NotImplementedError


@dataclass(eq=False)
class Selection(Design):
    """A design whose row r is coordinate ``start + index[r]``, or ``start + r`` with no index.

    A discrete latent has such a design for each state, and they can share one index.
    """

    index: Tensor | None
    size: int
    start: int = 0
    rows: int = 0  # R, which is needed only if there is no index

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
    """A design stored as a matrix, whose rows all read the same W coordinates."""

    matrix: Tensor  # (R, W)
    columns: Tensor | None  # (W,), distinct; None if they are all D, in order
    size: int

    @property
    def work(self) -> float:
        elements = self.matrix.numel()
        return operations(_CALLS, 3 * elements, elements * self.matrix.shape[1])

    def _spread(self, tensor: Tensor) -> Tensor:
        """Return ``(..., W)`` values at their places among ``(..., D)`` zeros."""
        if self.columns is None:
            return tensor
        return tensor.new_zeros(*tensor.shape[:-1], self.size).index_copy_(-1, self.columns, tensor)

    def _chunks(self) -> Iterator[slice]:
        """Return slices of the rows that keep the temporaries of a product small."""
        rows, width = self.matrix.shape
        return row_chunks(rows, min(width, MAX_CHUNK_WIDTH))

    def _matrix_chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of the rows, each with those rows of the matrix in the working type.

        A subclass may reuse one buffer, so each chunk is valid only until the next is requested.
        """
        return ((rows, self.matrix[rows]) for rows in self._chunks())

    def _add_matrix_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        """Add Xᵀ H X to the ``(W, W)`` gram in place and return it, where X is the matrix."""
        for rows, block in self._matrix_chunks():
            gram.addmm_(block.mT, block * weights[rows, None])
        return gram

    def apply(self, vector: Tensor) -> Tensor:
        return self.matrix @ (vector if self.columns is None else vector[self.columns])

    def transpose(self, values: Tensor) -> Tensor:
        return self._spread(values @ self.matrix)

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        width = self.matrix.shape[1]
        columns = self.columns
        if columns is None:
            columns = torch.arange(width, device=weights.device)
        gram = self._add_matrix_gram(weights, weights.new_zeros(width, width))
        yield columns[:, None], columns, gram

    def add_gram(self, weights: Tensor, total: Tensor) -> None:
        if self.columns is None:
            self._add_matrix_gram(weights, total)
        else:
            super().add_gram(weights, total)

    def gram_times_columns(self, weights: Tensor, columns: Tensor) -> Tensor:
        read = columns if self.columns is None else columns[self.columns]
        total = torch.zeros_like(read)
        for rows, block in self._matrix_chunks():
            total.addmm_(block.mT, weights[rows, None] * (block @ read))
        return self._spread(total.mT).mT

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        sums = [weights[rows] @ block.square() for rows, block in self._matrix_chunks()]
        return self._spread(torch.stack(sums).sum(0))

    def variance(self, covariance: Covariance) -> Tensor:
        variances = [
            covariance.row_variances(block, self.columns) for _, block in self._matrix_chunks()
        ]
        return torch.cat(variances)

    def dense(self) -> Tensor:
        return self._spread(self.matrix)


@dataclass(eq=False)
class WholeDesign(CurvedDesign):
    """The identity map, whose one row is the whole block. Curvature and variance are ``(D, D)``."""

    size: int

    @property
    def is_scalar(self) -> bool:
        return False

    def apply(self, vector: Tensor) -> Tensor:
        return vector

    def transpose(self, values: Tensor) -> Tensor:
        return values

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        coordinates = torch.arange(self.size, device=weights.device)
        yield coordinates[:, None], coordinates, weights

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        return weights @ vector

    def variance(self, covariance: Covariance) -> Tensor:
        coordinates = torch.arange(self.size, device=covariance.marginal_variance.device)
        return covariance.entries(coordinates[:, None], coordinates)


@dataclass(eq=False)
class _SlotDesign(CurvedDesign):
    """A design whose elements are ``(coef * u[index]).sum(-1)``, with K slots on the last axis."""

    coef: Tensor
    index: Tensor
    size: int

    @property
    def work(self) -> float:
        slots = math.prod(self.index.shape[1:])
        return operations(_CALLS, _GATHER * len(self.index) * slots * (1 + slots))

    @cached_property
    def _repeats(self) -> bool:
        """Whether all the rows are views of a single one, which then need be computed only once."""
        return len(self.index) > 1 and self.coef.stride(0) == self.index.stride(0) == 0

    def apply(self, vector: Tensor) -> Tensor:
        if self._repeats:
            return (self.coef[0] * vector[self.index[0]]).sum(-1).expand(self.index.shape[:-1])
        return (self.coef * vector[self.index]).sum(-1)

    def transpose(self, values: Tensor) -> Tensor:
        coef, index = self.coef, self.index
        if self._repeats:
            values = values.expand(index.shape[:-1]).sum(0)
            coef, index = coef[0], index[0]
        products = (coef * values.unsqueeze(-1)).reshape(-1)
        return products.new_zeros(self.size).index_add_(0, index.reshape(-1), products)


def _distinct_slot_pairs(
    coef: Tensor, index: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Yield each pair of different slots once, for one chunk of the ``(R, K)`` rows at a time.

    Each item has the chunk's slice, and three ``(n, K (K - 1) / 2)`` tensors: the coordinates of
    the first and of the second slot, and twice the products of their coefficients.
    """
    slots = index.shape[-1]
    if slots == 1:
        return
    first, second = torch.triu_indices(slots, slots, 1, device=index.device)
    for rows in row_chunks(len(index), 2 * len(first)):
        coordinates, values = index[rows], coef[rows]
        products = 2 * values[:, first] * values[:, second]
        yield rows, coordinates[:, first], coordinates[:, second], products


def folded_slot_entries(
    coef: Tensor, index: Tensor, weights: Tensor, size: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the ``folded_entries`` of rows with ``(R, K)`` slots, among ``size`` coordinates."""
    squares = coef.square() * weights.unsqueeze(-1)
    if squares.numel() <= size:
        yield index, index, squares
    else:  # adding up first leaves fewer entries to look up
        coordinates = torch.arange(size, device=index.device)
        total = squares.new_zeros(size).index_add_(0, index.reshape(-1), squares.reshape(-1))
        yield coordinates, coordinates, total
    for rows, row, column, products in _distinct_slot_pairs(coef, index):
        yield row, column, products * weights[rows, None]


def slot_variances(coef: Tensor, index: Tensor, covariance: Covariance) -> Tensor:
    """Return the ``(R,)`` variances of rows with ``(R, K)`` slots."""
    own = (coef.square() * covariance.marginal_variance[index]).sum(-1)
    crosses = [
        (covariance.entries(row, column) * products).sum(-1)
        for _, row, column, products in _distinct_slot_pairs(coef, index)
    ]
    return own + torch.cat(crosses) if crosses else own


class SparseDesign(_SlotDesign):
    """A design whose rows are numbers that read K coordinates. Both tensors are ``(R, K)``."""

    @property
    def selects(self) -> bool:
        return self.index.shape[-1] == 1

    def _slot_pairs(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Yield all pairs of slots within a row, for one chunk of rows at a time.

        Each item has the chunk's slice, the coordinates of the first and of the second slot, and
        the products of their coefficients. The three tensors broadcast to ``(R, K, K)``.
        """
        for rows in row_chunks(len(self.index), self.index.shape[-1] ** 2):
            index, coef = self.index[rows], self.coef[rows]
            yield rows, index[:, :, None], index[:, None], coef[:, :, None] * coef[:, None]

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows, row, column, products in self._slot_pairs():
            yield row, column, products * weights[rows, None, None]

    def folded_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        return folded_slot_entries(self.coef, self.index, weights, self.size)

    def gram_diagonal(self, weights: Tensor) -> Tensor:
        if self.selects:
            return self.transpose(weights * self.coef[:, 0])
        return super().gram_diagonal(weights)

    def variance(self, covariance: Covariance) -> Tensor:
        if self.selects:
            return (self.coef.square() * covariance.marginal_variance[self.index])[:, 0]
        return slot_variances(self.coef, self.index, covariance).clamp(min=0)

    def dense(self) -> Tensor:
        return self.coef.new_zeros(len(self.coef), self.size).scatter_add_(1, self.index, self.coef)


class VectorDesign(_SlotDesign):
    """A design whose rows are vectors of E elements, each with an E × E covariance and curvature.

    ``coef`` and ``index`` have the shape ``(R, E, K)``.
    """

    @property
    def is_scalar(self) -> bool:
        return False

    def _slot_pairs(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """Yield all pairs of slots as ``SparseDesign`` does, on the axes ``(R, E, K, E, K)``."""
        for rows in row_chunks(len(self.index), self.index[0].numel() ** 2):
            index, coef = self.index[rows], self.coef[rows]
            products = coef[..., None, None] * coef[:, None, None]
            yield rows, index[..., None, None], index[:, None, None], products

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for rows, row, column, products in self._slot_pairs():
            yield row, column, products * weights[rows, :, None, :, None]

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        return self.transpose((weights * self.apply(vector).unsqueeze(-2)).sum(-1))

    def variance(self, covariance: Covariance) -> Tensor:
        sums = [
            (covariance.entries(row, column) * products).sum((2, 4))
            for _, row, column, products in self._slot_pairs()
        ]
        return torch.cat(sums)
