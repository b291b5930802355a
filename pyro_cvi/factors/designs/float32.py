"""A design over a large float32 matrix of data, which is never copied to the engine's type.

Means and gradients are exact, from chunks that are widened in cache. The products that cost R D²
are *rough*, in float32, while q is so well conditioned that their rounding is lost in ``tol``.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.designs.base import Covariance, CurvedDesign, DenseDesign
from pyro_cvi.utils.numerics import row_chunks

_MOST_DENSITY = 1 / 6  # up to which it pays to skip the zeros
_SAMPLED_ROWS = 256
_ROWS_IN_A_SUM = 512  # each is a plain running sum in float32


def _sparse_product(columns: Tensor, starts: Tensor, entries: Tensor, vector: Tensor) -> Tensor:
    shape, entries = (len(starts) - 1, len(vector)), entries.to(vector.dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = torch.sparse_csr_tensor(
            starts, columns, entries, shape, device=vector.device, check_invariants=False
        )
    return matrix @ vector.contiguous()


class _Nonzeros:
    """Of some rows. ``embedding_bag`` is torch's quickest sparse-dense product."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, (count, width) = matrix.contiguous(), matrix.shape
        places = self.matrix.view(-1).bool().nonzero().squeeze(-1).int()
        rows, values = places // width, self.matrix.view(-1).index_select(0, places)
        columns = places - rows * width
        self.by_row = columns, self._starts(rows, count), values
        sums, order = (rows // _ROWS_IN_A_SUM * width + columns).sort(stable=True)
        starts = self._starts(sums, -(count // -_ROWS_IN_A_SUM) * width)
        self.by_column = rows.index_select(0, order), starts, values.index_select(0, order)

    @staticmethod
    def _starts(ordered: Tensor, count: int) -> Tensor:
        """Where each of ``count`` runs of equal numbers starts, and then where the last ends."""
        every = torch.arange(count + 1, dtype=ordered.dtype, device=ordered.device)
        return torch.searchsorted(ordered, every, out_int32=True)

    def times(self, right: Tensor) -> Tensor:
        columns, starts, values = self.by_row
        return functional.embedding_bag(
            columns, right, starts[:-1], mode="sum", per_sample_weights=values
        )

    def apply(self, vector: Tensor) -> Tensor:
        """The ``(R,)`` product with a ``(D,)`` vector, in the vector's type."""
        return _sparse_product(*self.by_row, vector)

    def transpose(self, values: Tensor) -> Tensor:
        """The transpose's ``(D,)`` product with ``(R,)`` values, in their type."""
        return _sparse_product(*self.by_column, values).view(-1, self.matrix.shape[1]).sum(0)

    def gram(self, weights: Tensor) -> Tensor:
        (rows, starts, values), width = self.by_column, self.matrix.shape[1]
        shares = weights.index_select(0, rows).mul_(values)
        sums = functional.embedding_bag(
            rows, self.matrix, starts[:-1], mode="sum", per_sample_weights=shares
        )
        return sums.view(-1, width, width).sum(0)


@dataclass(eq=False)
class Float32Design(DenseDesign):
    dtype: torch.dtype  # the engine's
    most_condition: float  # of a q for which rough products serve

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """In one buffer, since fresh memory of this size is slow to touch."""
        buffer = None
        for rows in row_chunks(len(self.matrix), min(2 * self.matrix.shape[1], 512)):
            own = self.matrix[rows]
            buffer = own.to(self.dtype) if buffer is None else buffer[: len(own)].copy_(own)
            yield rows, buffer
            buffer = None if torch.is_grad_enabled() else buffer  # autograd may have saved it

    @cached_property
    def _nonzeros(self) -> list[_Nonzeros] | None:
        sample = self.matrix[:: max(1, len(self.matrix) // _SAMPLED_ROWS)]
        if sample.count_nonzero() > _MOST_DENSITY * sample.numel():
            return None
        return [_Nonzeros(self.matrix[rows]) for rows in self._chunks()]

    def _known_nonzeros(self, operand: Tensor) -> list[_Nonzeros] | None:
        """Those that a rough product has already found. They would not repay a search here."""
        return None if operand.requires_grad else vars(self).get("_nonzeros")

    def apply(self, vector: Tensor) -> Tensor:
        vector = vector if self.columns is None else vector[self.columns]
        if nonzeros := self._known_nonzeros(vector):
            return torch.cat([each.apply(vector) for each in nonzeros])
        return torch.cat([block @ vector for _, block in self._blocks()])

    def transpose(self, values: Tensor) -> Tensor:
        if nonzeros := self._known_nonzeros(values):
            chunks = zip(self._chunks(), nonzeros, strict=True)
            shares = [each.transpose(values[rows]) for rows, each in chunks]
        else:
            shares = [values[rows] @ block for rows, block in self._blocks()]
        return self._spread(torch.stack(shares).sum(0))

    def variance(self, covariance: Covariance) -> Tensor:
        if not self.most_condition or not covariance.condition_estimate <= self.most_condition:
            return super().variance(covariance)
        root = covariance.root_in(self.columns, self.matrix.dtype)
        if root.dim() == 1:
            squares = [self.matrix[rows].square() @ root.square() for rows in self._chunks()]
            return torch.cat(squares).to(self.dtype)
        if self._nonzeros:
            products = (each.times(root) for each in self._nonzeros)
        else:
            products = (self.matrix[rows] @ root for rows in self._chunks())
        lengths = [torch.linalg.vector_norm(each, dim=-1) for each in products]
        return torch.cat(lengths).to(self.dtype).square()

    def add_float32_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        weights = weights.to(self.matrix.dtype)
        for number, rows in enumerate(self._chunks()):
            if self._nonzeros:
                gram.add_(self._nonzeros[number].gram(weights[rows]))
            else:
                gram.add_(self.matrix[rows].mT @ (self.matrix[rows] * weights[rows, None]))
        return gram

    def in_float32(self) -> CurvedDesign:
        return _Float32Curvature(self.matrix, self.columns, self.size, self)

    def dense(self) -> Tensor:
        return self._wide

    @cached_property
    def _wide(self) -> Tensor:
        return self._spread(self.matrix.to(self.dtype))


@dataclass(eq=False)
class _Float32Curvature(DenseDesign):
    """Only for the curvature."""

    exact: Float32Design

    def _add_own_gram(self, weights: Tensor, gram: Tensor) -> Tensor:
        return self.exact.add_float32_gram(weights, gram)
