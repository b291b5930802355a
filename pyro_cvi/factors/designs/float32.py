"""A design over a large float32 matrix of data, which is never copied to the engine's type.

Means and gradients are exact, because small chunks are converted to the engine's type while they
are in cache. The products that cost R D² are computed in float32, as long as q is so well
conditioned that their rounding errors stay below ``tol``.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.designs.base import MAX_CHUNK_WIDTH, Covariance, CurvedDesign, DenseDesign
from pyro_cvi.utils.numerics import row_chunks

# Up to this share of nonzero entries, products that skip the zeros are quicker than dense ones.
_MAX_SPARSE_DENSITY = 1 / 6
# That share is estimated from about this many evenly spaced rows, to save a pass over the data.
_SAMPLED_ROWS = 256
# A sparse product is a plain running sum in float32, whose rounding grows with its length. So the
# sums down a column are split into stretches of this many rows.
_ROWS_IN_A_SUM = 512


def _sparse_product(columns: Tensor, starts: Tensor, entries: Tensor, vector: Tensor) -> Tensor:
    """Return the product of a matrix in CSR form with a vector, in the vector's type."""
    shape = (len(starts) - 1, len(vector))
    entries = entries.to(vector.dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = torch.sparse_csr_tensor(
            starts, columns, entries, shape, device=vector.device, check_invariants=False
        )
    return matrix @ vector.contiguous()


class _Nonzeros:
    """The nonzero entries of an ``(R, W)`` chunk X of the matrix, for products that skip zeros.

    ``by_row`` holds X in CSR form, as indices, starts and values. ``by_column`` holds Xᵀ in the
    same way, with separate rows for each stretch of ``_ROWS_IN_A_SUM`` rows of X. Products with a
    matrix use ``embedding_bag``, which is torch's quickest sparse-dense product.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.contiguous()
        count, width = matrix.shape
        places = self.matrix.view(-1).bool().nonzero().squeeze(-1).int()
        rows = places // width
        columns = places - rows * width
        values = self.matrix.view(-1).index_select(0, places)
        self.by_row = columns, self._starts(rows, count), values
        # There is one partial sum for each pair of a stretch and a column.
        sum_indices, order = (rows // _ROWS_IN_A_SUM * width + columns).sort(stable=True)
        stretches = (count + _ROWS_IN_A_SUM - 1) // _ROWS_IN_A_SUM
        starts = self._starts(sum_indices, stretches * width)
        self.by_column = rows.index_select(0, order), starts, values.index_select(0, order)

    @staticmethod
    def _starts(ordered: Tensor, count: int) -> Tensor:
        """Return where each of 0, ..., ``count`` - 1 starts in a sorted tensor, then its length."""
        labels = torch.arange(count + 1, dtype=ordered.dtype, device=ordered.device)
        return torch.searchsorted(ordered, labels, out_int32=True)

    def times(self, right: Tensor) -> Tensor:
        """Return X B in float32, from ``(W, M)`` to ``(R, M)``."""
        columns, starts, values = self.by_row
        return functional.embedding_bag(
            columns, right, starts[:-1], mode="sum", per_sample_weights=values
        )

    def apply(self, vector: Tensor) -> Tensor:
        """Return X v in the vector's type, from ``(W,)`` to ``(R,)``."""
        return _sparse_product(*self.by_row, vector)

    def transpose(self, values: Tensor) -> Tensor:
        """Return Xᵀ g in the type of the values, from ``(R,)`` to ``(W,)``."""
        return _sparse_product(*self.by_column, values).view(-1, self.matrix.shape[1]).sum(0)

    def gram(self, weights: Tensor) -> Tensor:
        """Return the ``(W, W)`` matrix Xᵀ diag(weights) X in float32."""
        rows, starts, values = self.by_column
        width = self.matrix.shape[1]
        shares = weights.index_select(0, rows).mul_(values)
        sums = functional.embedding_bag(
            rows, self.matrix, starts[:-1], mode="sum", per_sample_weights=shares
        )
        return sums.view(-1, width, width).sum(0)


@dataclass(eq=False)
class Float32Design(DenseDesign):
    """A dense design whose matrix is in float32, while its results are in the engine's type."""

    dtype: torch.dtype  # the engine's type
    most_condition: float  # the largest condition estimate of q at which float32 products serve

    def _matrix_chunks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield the chunks in one buffer, since fresh memory of this size is slow to touch."""
        buffer = None
        for rows in row_chunks(len(self.matrix), min(2 * self.matrix.shape[1], MAX_CHUNK_WIDTH)):
            chunk = self.matrix[rows]
            buffer = chunk.to(self.dtype) if buffer is None else buffer[: len(chunk)].copy_(chunk)
            yield rows, buffer
            if torch.is_grad_enabled():
                buffer = None  # autograd may have saved it, so it must not be overwritten

    @cached_property
    def _nonzeros(self) -> list[_Nonzeros] | None:
        """The nonzero entries of each chunk, or None if the matrix has too few zeros to gain."""
        sample = self.matrix[:: max(1, len(self.matrix) // _SAMPLED_ROWS)]
        if sample.count_nonzero() > _MAX_SPARSE_DENSITY * sample.numel():
            return None
        return [_Nonzeros(self.matrix[rows]) for rows in self._chunks()]

    def _known_nonzeros(self, operand: Tensor) -> list[_Nonzeros] | None:
        """Return ``_nonzeros`` if they are already cached and the operand needs no gradient.

        A product with a vector is too cheap to repay the search for them.
        """
        return None if operand.requires_grad else vars(self).get("_nonzeros")

    def apply(self, vector: Tensor) -> Tensor:
        if self.columns is not None:
            vector = vector[self.columns]
        nonzeros = self._known_nonzeros(vector)
        if nonzeros:
            return torch.cat([sparse.apply(vector) for sparse in nonzeros])
        return torch.cat([block @ vector for _, block in self._matrix_chunks()])

    def transpose(self, values: Tensor) -> Tensor:
        nonzeros = self._known_nonzeros(values)
        if nonzeros:
            chunks = zip(self._chunks(), nonzeros, strict=True)
            shares = [sparse.transpose(values[rows]) for rows, sparse in chunks]
        else:
            shares = [values[rows] @ block for rows, block in self._matrix_chunks()]
        return self._spread(torch.stack(shares).sum(0))

    def variance(self, covariance: Covariance) -> Tensor:
        """Return the ``(R,)`` variances, from float32 products if q is well enough conditioned."""
        if not self.most_condition or not covariance.condition_estimate <= self.most_condition:
            return super().variance(covariance)
        root = covariance.root_in(self.columns, self.matrix.dtype)
        if root.dim() == 1:
            squares = [self.matrix[rows].square() @ root.square() for rows in self._chunks()]
            return torch.cat(squares).to(self.dtype)
        if self._nonzeros:
            products = (sparse.times(root) for sparse in self._nonzeros)
        else:
            products = (self.matrix[rows] @ root for rows in self._chunks())
        lengths = [torch.linalg.vector_norm(product, dim=-1) for product in products]
        return torch.cat(lengths).to(self.dtype).square()

    def add_float32_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        """Add Xᵀ H X to the ``(W, W)`` gram in place and return it, where X is the matrix.

        Each chunk's product is in float32, and the chunks are added up in the gram's type.
        """
        weights = weights.to(self.matrix.dtype)
        for chunk_index, rows in enumerate(self._chunks()):
            if self._nonzeros:
                gram.add_(self._nonzeros[chunk_index].gram(weights[rows]))
            else:
                gram.add_(self.matrix[rows].mT @ (self.matrix[rows] * weights[rows, None]))
        return gram

    def in_float32(self) -> CurvedDesign:
        return _Float32Curvature(self.matrix, self.columns, self.size, self)

    def dense(self) -> Tensor:
        return self._wide

    @cached_property
    def _wide(self) -> Tensor:
        """A copy of A in the engine's type, ``(R, D)``, made only if a structure asks for it."""
        return self._spread(self.matrix.to(self.dtype))


@dataclass(eq=False)
class _Float32Curvature(DenseDesign):
    """A view of a ``Float32Design`` that serves only to compute Aᵀ H A with float32 products."""

    exact: Float32Design

    def _add_matrix_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        return self.exact.add_float32_gram(weights, gram)
