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

# All pairs of vectors are multiplied at once if at least this share of them is used, since a matrix
# product is that much quicker than gathering.
_DENSE_SHARE = 0.05
# A table is used only while it rounds a row's quadratic form by less than this many nats.
_MOST_ROUNDING = 1e-10
# About how many temporaries of its size a chunk of vectors gives rise to.
_TEMPORARIES = 4

# Σ w E[p] and Σ w E[p] E[p]ᵀ over a piece's rows, as (E,) and (E, E), where w is a row's scale.
Sums = tuple[Tensor, Tensor]


def _covariance(
    vectors: Predictor, factors: Sequence[Factor], skipped: int | None = None
) -> Tensor:
    """Return the vectors' covariances as ``(R, E, E)``, or as ``(1, E, E)`` if the rows share one.

    The share of the block with index ``skipped`` is left out.
    """
    length = vectors.offset.shape[-1]
    shares = (
        factors[block_index].variance(design)
        for block_index, design in vectors.designs.items()
        if block_index != skipped
    )
    return sum(shares, vectors.offset.new_zeros(1, length, length))


def _mean_shift(vectors: Predictor, factors: Sequence[Factor], zero: Tensor) -> Tensor:
    """Return ``zero`` + Σ_blocks A E[u], which is the vectors' mean without their offset."""
    shares = (
        design.apply(factors[block_index].mean) for block_index, design in vectors.designs.items()
    )
    return sum(shares, zero)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Return each row's vᵀ M, for ``(R, E)`` vectors and ``(R, E, E)`` matrices or a single one."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return (vectors.unsqueeze(-1) * matrices).sum(-2)


def _send(messages: Messages, design: Design, gradient: Tensor, curvature: Tensor) -> None:
    """Add ``(R, E)`` gradients and ``(R, E, E)`` curvatures, summed if the design has one row."""
    assert isinstance(design, VectorDesign)
    rows, length, _ = design.index.shape
    messages.add(
        design, gradient.sum_to_size(rows, length), curvature.sum_to_size(rows, length, length)
    )


def _matrices(piece: BlockPiece, factors: Sequence[Factor]) -> Tensor:
    """Return E[Λ] for each row of a quadratic form, as ``(R, E, E)`` or ``(1, E, E)``."""
    assert piece.matrix is not None
    wishart_index, which = piece.matrix
    wishart = factors[wishart_index]
    assert isinstance(wishart, Wishart)
    return wishart.mean_matrix[which]


def _mean_columns(piece: BlockPiece, factors: Sequence[Factor]) -> Iterator[tuple[slice, Tensor]]:
    """Return E[p] in chunks that stay in cache: each is a slice of n rows and their ``(E, n)``."""
    assert piece.predictor is not None
    count = len(piece.weight)
    length = piece.predictor.offset.shape[-1]
    shift = _mean_shift(piece.predictor, factors, piece.weight.new_zeros(1, 1))
    shift = shift.expand(count, length).mT
    offset = piece.predictor.offset.expand(count, length).mT
    chunks = row_chunks(count, _TEMPORARIES * length)
    return ((rows, offset[:, rows] + shift[:, rows]) for rows in chunks)


class Tabulated:
    """The K quadratic forms that share one table, at one q."""

    def __init__(self, table: VectorTable, factors: Sequence[Factor]) -> None:
        self.table = table
        self.factors = factors
        # (K, E, E), each form's E[Λ]
        self.matrices = torch.cat([_matrices(piece, factors) for piece in table.pieces])
        zero = table.centre.new_zeros(1, len(table.centre))
        # (K, E), what each form adds to the data vectors on average
        self.shifts = torch.cat(
            [_mean_shift(piece.predictor, factors, zero) for piece in table.pieces]
        )

    @cached_property
    def is_exact(self) -> bool:
        """Whether the table's rounding is negligible at this q.

        Its statistics cancel where the data spans very many standard deviations of a component.
        """
        largest = (self.matrices.abs() @ self.table.reach @ self.table.reach).max()
        return bool(largest * torch.finfo(largest.dtype).eps < _MOST_ROUNDING)

    def bodies(self) -> dict[BlockPiece, Moments]:
        """Return the ``(R,)`` expectation of each piece's body, as ``quadratic_moments`` would."""
        covariances = [_covariance(piece.predictor, self.factors) for piece in self.table.pieces]
        spreads = (self.matrices * torch.cat(covariances)).sum((-2, -1))
        values = self.table.quadratics(self.matrices, self.shifts, spreads)
        return dict(zip(self.table.pieces, map(Moments, values), strict=True))

    def sums(self, scales: Sequence[Tensor]) -> dict[BlockPiece, Sums]:
        """Return the weighted sums of each piece's vectors, given each piece's ``(R,)`` scale."""
        firsts, seconds = self.table.moments(torch.stack(list(scales)), self.shifts)
        return dict(zip(self.table.pieces, zip(firsts, seconds, strict=True), strict=True))


def quadratic_moments(piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
    """Return E[pᵀ Λ p] = E[p]ᵀ E[Λ] E[p] + tr(E[Λ] Cov[p]) in each row, with shape ``(R,)``."""
    assert piece.predictor is not None
    matrices = _matrices(piece, factors)
    spread = (matrices * _covariance(piece.predictor, factors)).sum((-2, -1))
    if len(matrices) == 1:
        squares = [
            (matrices[0] @ mean).mul_(mean).sum(0) for _, mean in _mean_columns(piece, factors)
        ]
        return Moments(torch.cat(squares).add_(spread))
    mean = mean_of(piece.predictor, factors)
    return Moments(torch.linalg.vecdot(_times(mean, matrices), mean) + spread)


def send_quadratic(
    piece: BlockPiece,
    block_index: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    tied: int | None,
    sums: Sums | None = None,
) -> None:
    """Add the message of Σ_rows w pᵀ Λ p to the Wishart's block, or to a block in the vectors p.

    :param scale: The ``(R,)`` multipliers w.
    :param tied: A Gaussian block whose covariance the Wishart's message leaves out.
    :param sums: The weighted sums of the vectors, if a table has given them.
    """
    assert piece.matrix is not None
    if block_index == piece.matrix[0]:
        _send_to_wishart(piece, factors, scale, messages, tied, sums)
    else:
        _send_to_vectors(piece, block_index, factors, scale, messages, sums)


def _send_to_vectors(
    piece: BlockPiece,
    block_index: int,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    sums: Sums | None,
) -> None:
    """Add each row's gradient 2 w E[Λ] E[p] and curvature -2 w E[Λ]."""
    assert piece.predictor is not None
    design = piece.predictor.designs[block_index]
    matrices = _matrices(piece, factors)
    assert isinstance(design, VectorDesign)
    if len(matrices) == len(design.index) == 1:
        # All rows meet the same matrix and the same coordinates, so they can be summed first.
        chunks = (mean @ scale[rows] for rows, mean in _mean_columns(piece, factors))
        totals = [sums[0]] if sums else list(chunks)
        weighted = torch.stack(totals).sum(0, True)
        scale = scale.sum(0, True)
    else:
        weighted = scale[:, None] * mean_of(piece.predictor, factors)
    _send(messages, design, 2 * _times(weighted, matrices), -2 * scale[:, None, None] * matrices)


def _send_to_wishart(
    piece: BlockPiece,
    factors: Sequence[Factor],
    scale: Tensor,
    messages: Messages,
    tied: int | None,
    sums: Sums | None,
) -> None:
    """Add each row's w E[p pᵀ] to the coefficients of its matrix's entries."""
    assert piece.predictor is not None and piece.matrix is not None
    which = piece.matrix[1]
    covariance = _covariance(piece.predictor, factors, tied)
    if len(which) == 1:
        spread = torch.tensordot(scale.sum_to_size(len(covariance)), covariance, 1)
        outer = ((mean * scale[rows]) @ mean.mT for rows, mean in _mean_columns(piece, factors))
        scatter = sum([sums[1]] if sums else outer, spread)[None]
    else:
        mean = mean_of(piece.predictor, factors)
        scatter = scale[:, None, None] * (mean.unsqueeze(-1) * mean.unsqueeze(-2) + covariance)
    # The coordinates are all the log-determinants, all the entries, and then those of the inverses.
    entries = scatter[0].numel()
    count = len(messages.linear) // (1 + 2 * entries)
    index = count + which[:, None] * entries + torch.arange(entries, device=which.device)
    messages.add(Selection(index.reshape(-1), len(messages.linear)), scatter.reshape(-1))


class _Pairs:
    """The R rows of an inner product, as pairs of one of V left vectors and one of W right ones.

    ``left`` and ``right`` are the vectors' means, ``(V, E)`` and ``(W, E)``. Their covariances, and
    the second moments of the right ones, have one more axis of length E.
    """

    def __init__(self, left: ProductSide, right: ProductSide, factors: Sequence[Factor]) -> None:
        self.left_row = left.row
        self.right_row = right.row
        self.left = mean_of(left.vectors, factors)
        self.right = mean_of(right.vectors, factors)
        self.left_covariance = _covariance(left.vectors, factors).expand(len(self.left), -1, -1)
        self.right_covariance = _covariance(right.vectors, factors).expand(len(self.right), -1, -1)
        right_outer = self.right.unsqueeze(-1) * self.right.unsqueeze(-2)
        self.right_second = self.right_covariance + right_outer
        self.is_dense = len(left.row) >= _DENSE_SHARE * len(self.left) * len(self.right)

    def dots(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the ``(R,)`` inner products of entries in ``(V, ...)`` and ``(W, ...)`` tables."""
        left = left.flatten(1)
        right = right.flatten(1)
        if self.is_dense:
            return (left @ right.mT)[self.left_row, self.right_row]
        chunks = [
            torch.linalg.vecdot(left[self.left_row[rows]], right[self.right_row[rows]])
            for rows in row_chunks(len(self.left_row), left.shape[1])
        ]
        return torch.cat(chunks)

    def sums(self, weights: Tensor, right: Tensor) -> Tensor:
        """Return, for each left vector, the weighted sum of its rows' entries in a right table.

        The weights are ``(R,)``, the table is ``(W, ...)``, and the result is ``(V, ...)``.
        """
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


def product_moments(piece: BlockPiece, factors: Sequence[Factor]) -> Moments:
    """Return the ``(R,)`` expectation of (a + c ⟨l, r⟩)², with its slope and curvature in a.

    Var ⟨l, r⟩ is taken as tr(Cov[l] E[r rᵀ]) + E[l]ᵀ Cov[r] E[l], in which nothing can cancel.
    """
    assert piece.product is not None and piece.predictor is not None
    coef, left, right = piece.product
    pairs = _Pairs(left, right, factors)
    mean = mean_of(piece.predictor, factors) + coef * pairs.dots(pairs.left, pairs.right)
    left_outer = pairs.left.unsqueeze(-1) * pairs.left.unsqueeze(-2)
    spread = pairs.dots(pairs.left_covariance, pairs.right_second)
    spread = spread + pairs.dots(left_outer, pairs.right_covariance)
    value = mean.square() + coef.square() * spread + variance_of(piece.predictor, factors)
    return Moments(value, 2 * mean, torch.full_like(mean, -2))


def send_product(
    piece: BlockPiece,
    block_index: int,
    factors: Sequence[Factor],
    scale: Tensor,
    slope: Tensor,
    messages: Messages,
) -> None:
    """Add the message of Σ_rows w (a + c ⟨l, r⟩)² to a block on either side of the inner product.

    Say that its side is l. Each row gives its vector the gradient w c s E[r] + 2 w c² Cov[r] E[l]
    and the curvature -2 w c² E[r rᵀ]. Here w is the ``(R,)`` ``scale``, and s is the ``(R,)``
    ``slope`` from ``product_moments``.
    """
    assert piece.product is not None
    coef, receiving, other = piece.product
    if block_index not in receiving.vectors.designs:
        receiving, other = other, receiving
    pairs = _Pairs(receiving, other, factors)
    weights = 2 * scale * coef.square()
    gradient = pairs.sums(scale * coef * slope, pairs.right)
    gradient = gradient + _times(pairs.left, pairs.sums(weights, pairs.right_covariance))
    curvature = -pairs.sums(weights, pairs.right_second)
    _send(messages, receiving.vectors.designs[block_index], gradient, curvature)
