"""Closed expectations of bodies that read whole vectors: quadratic forms and inner products."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import BlockPiece, Predictor, ProductSide
from pyro_cvi.compiler.planning.vector_tables import VectorTable
from pyro_cvi.factors.designs.base import Design, Selection, VectorDesign
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.messages.conjugate import Moments, mean_of, variance_of
from pyro_cvi.utils.numerics import row_chunks

# All pairs of vectors are multiplied at once if at least this share of them is used.
_DENSE_SHARE = 0.05
_MOST_ROUNDING = 1e-10  # of a row's quadratic form, in nats

Sums = tuple[Tensor, Tensor]  # Σ w E[p] and Σ w E[p] E[p]ᵀ, over a piece's rows


def _covariance(
    vectors: Predictor, factors: Sequence[Factor], skipped: int | None = None
) -> Tensor:
    """``(R, E, E)``, or ``(1, E, E)`` if the rows share it."""
    length = vectors.offset.shape[-1]
    own = (factors[n].variance(design) for n, design in vectors.designs.items() if n != skipped)
    return sum(own, vectors.offset.new_zeros(1, length, length))


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return (
        vectors @ matrices[0] if len(matrices) == 1 else (vectors.unsqueeze(-1) * matrices).sum(-2)
    )


def _send(messages: Messages, design: Design, gradient: Tensor, curvature: Tensor) -> None:
    assert isinstance(design, VectorDesign)
    rows, length, _ = design.index.shape
    messages.add(
        design, gradient.sum_to_size(rows, length), curvature.sum_to_size(rows, length, length)
    )


def _matrices(bound: BlockPiece, factors: Sequence[Factor]) -> Tensor:
    assert bound.matrix is not None
    wishart = factors[bound.matrix[0]]
    assert isinstance(wishart, Wishart)
    return wishart.mean_matrix[bound.matrix[1]]


def _mean_columns(bound: BlockPiece, factors: Sequence[Factor]) -> Iterator[tuple[slice, Tensor]]:
    """E[p] as ``(E, rows)`` chunks that stay in cache."""
    assert bound.predictor is not None
    shape = len(bound.weight), bound.predictor.offset.shape[-1]
    shares = (design.apply(factors[n].mean) for n, design in bound.predictor.designs.items())
    own = sum(shares, bound.weight.new_zeros(1, 1)).expand(shape).mT
    offset = bound.predictor.offset.expand(shape).mT
    return ((rows, offset[:, rows] + own[:, rows]) for rows in row_chunks(shape[0], 4 * shape[1]))


class Tabulated:
    """The quadratic forms of one table, at one q."""

    def __init__(self, table: VectorTable, factors: Sequence[Factor]) -> None:
        self.table, self.factors = table, factors
        self.matrices = torch.cat([_matrices(bound, factors) for bound in table.pieces])
        zero = table.centre.new_zeros(1, len(table.centre))
        shares = (x.predictor.designs.items() for x in table.pieces)
        self.shifts = torch.cat(
            [sum((x.apply(factors[n].mean) for n, x in own), zero) for own in shares]
        )

    @cached_property
    def is_exact(self) -> bool:
        """The statistics cancel where the data spans very many sds of a component."""
        largest = (self.matrices.abs() @ self.table.reach @ self.table.reach).max()
        return bool(largest * torch.finfo(largest.dtype).eps < _MOST_ROUNDING)

    def bodies(self) -> dict[BlockPiece, Moments]:
        covariances = [_covariance(bound.predictor, self.factors) for bound in self.table.pieces]
        spreads = (self.matrices * torch.cat(covariances)).sum((-2, -1))
        values = self.table.quadratics(self.matrices, self.shifts, spreads)
        return dict(zip(self.table.pieces, map(Moments, values), strict=True))

    def sums(self, scales: Sequence[Tensor]) -> dict[BlockPiece, Sums]:
        found = zip(*self.table.moments(torch.stack(list(scales)), self.shifts), strict=True)
        return dict(zip(self.table.pieces, found, strict=True))


def quadratic_moments(bound: BlockPiece, factors: Sequence[Factor]) -> Moments:
    """E[pᵀ Λ p] = E[p]ᵀ E[Λ] E[p] + tr(E[Λ] Cov[p])."""
    assert bound.predictor is not None
    matrices = _matrices(bound, factors)
    spread = (matrices * _covariance(bound.predictor, factors)).sum((-2, -1))
    if len(matrices) == 1:
        squares = [
            (matrices[0] @ mean).mul_(mean).sum(0) for _, mean in _mean_columns(bound, factors)
        ]
        return Moments(torch.cat(squares).add_(spread))
    mean = mean_of(bound.predictor, factors)
    return Moments(torch.linalg.vecdot(_times(mean, matrices), mean) + spread)


def send_quadratic(
    bound: BlockPiece,
    number: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    tied: int | None,
    sums: Sums | None = None,
) -> None:
    """``tied`` is a Gaussian block whose covariance the Wishart's message leaves out."""
    assert bound.predictor is not None and bound.matrix is not None
    predictor, which = bound.predictor, bound.matrix[1]
    if number != bound.matrix[0]:
        design, matrices = predictor.designs[number], _matrices(bound, factors)
        assert isinstance(design, VectorDesign)
        if len(matrices) == len(design.index) == 1:
            chunks = (mean @ scale[rows] for rows, mean in _mean_columns(bound, factors))
            totals = [sums[0]] if sums else list(chunks)
            weighted, scale = torch.stack(totals).sum(0, True), scale.sum(0, True)
        else:
            weighted = scale[:, None] * mean_of(predictor, factors)
        _send(
            messages, design, 2 * _times(weighted, matrices), -2 * scale[:, None, None] * matrices
        )
        return
    covariance = _covariance(predictor, factors, tied)
    if len(which) == 1:
        spread = torch.tensordot(scale.sum_to_size(len(covariance)), covariance, 1)
        outer = ((mean * scale[rows]) @ mean.mT for rows, mean in _mean_columns(bound, factors))
        scatter = sum(sums[1:] if sums else outer, spread)[None]
    else:
        mean = mean_of(predictor, factors)
        scatter = scale[:, None, None] * (mean.unsqueeze(-1) * mean.unsqueeze(-2) + covariance)
    entries = scatter[0].numel()
    count = len(messages.linear) // (1 + 2 * entries)
    index = count + which[:, None] * entries + torch.arange(entries, device=which.device)
    messages.add(Selection(index.reshape(-1), len(messages.linear)), scatter.reshape(-1))


class _Pairs:
    """The rows of a product, as pairs of a left and a right vector."""

    def __init__(self, left: ProductSide, right: ProductSide, factors: Sequence[Factor]) -> None:
        self.left_row, self.right_row = left.row, right.row
        self.left, self.right = (mean_of(side.vectors, factors) for side in (left, right))
        self.left_covariance, self.right_covariance = (
            _covariance(side.vectors, factors).expand(len(mean), -1, -1)
            for side, mean in ((left, self.left), (right, self.right))
        )
        self.right_second = self.right_covariance + self.right.unsqueeze(-1) * self.right.unsqueeze(
            -2
        )
        self.is_dense = len(left.row) >= _DENSE_SHARE * len(self.left) * len(self.right)

    def dots(self, left: Tensor, right: Tensor) -> Tensor:
        """For each row, the inner product of its entries in two tables."""
        left, right = left.flatten(1), right.flatten(1)
        if self.is_dense:
            return (left @ right.mT)[self.left_row, self.right_row]
        chunks = row_chunks(len(self.left_row), left.shape[1])
        return torch.cat(
            [torch.linalg.vecdot(left[self.left_row[c]], right[self.right_row[c]]) for c in chunks]
        )

    def sums(self, weights: Tensor, right: Tensor) -> Tensor:
        """For each left vector, the weighted sum of its rows' entries in a right table."""
        flat = right.flatten(1)
        if self.is_dense:
            matrix = weights.new_zeros(len(self.left) * len(right))
            matrix.index_add_(0, self.left_row * len(right) + self.right_row, weights)
            total = matrix.reshape(len(self.left), -1) @ flat
        else:
            total = flat.new_zeros(len(self.left), flat.shape[1])
            for rows in row_chunks(len(weights), flat.shape[1]):
                total.index_add_(
                    0, self.left_row[rows], weights[rows, None] * flat[self.right_row[rows]]
                )
        return total.reshape(-1, *right.shape[1:])


def product_moments(bound: BlockPiece, factors: Sequence[Factor]) -> Moments:
    """Of (a + c ⟨l, r⟩)², with the slope and curvature in a. No variance is a difference."""
    assert bound.product is not None and bound.predictor is not None
    coef, left, right = bound.product
    pairs = _Pairs(left, right, factors)
    mean = mean_of(bound.predictor, factors) + coef * pairs.dots(pairs.left, pairs.right)
    outer = pairs.left.unsqueeze(-1) * pairs.left.unsqueeze(-2)
    spread = pairs.dots(pairs.left_covariance, pairs.right_second) + pairs.dots(
        outer, pairs.right_covariance
    )
    value = mean.square() + coef.square() * spread + variance_of(bound.predictor, factors)
    return Moments(value, 2 * mean, torch.full_like(mean, -2))


def send_product(
    bound: BlockPiece,
    number: int,
    factors: Sequence[Factor],
    scale: Tensor,
    slope: Tensor,
    messages: Messages,
) -> None:
    """To a block on either side of the inner product."""
    assert bound.product is not None
    coef, own, other = bound.product
    if number not in own.vectors.designs:
        own, other = other, own
    pairs, weights = _Pairs(own, other, factors), 2 * scale * coef.square()
    gradient = pairs.sums(scale * coef * slope, pairs.right)
    gradient = gradient + _times(pairs.left, pairs.sums(weights, pairs.right_covariance))
    _send(messages, own.vectors.designs[number], gradient, -pairs.sums(weights, pairs.right_second))
