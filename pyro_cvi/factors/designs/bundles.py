"""A design made of parts that are each stored in the way that suits them.

In ``X @ w + a[group]``, all rows read the same columns of ``w``, which takes matrix products, and
each reads its own element of ``a``, which takes gathers. A row may also be a vector of such
predictors, as the logits of a softmax are.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.designs.base import (
    MAX_CHUNK_WIDTH,
    Covariance,
    CurvedDesign,
    folded_slot_entries,
    slot_variances,
)
from pyro_cvi.utils.numerics import row_chunks
from pyro_cvi.utils.work import operations


@dataclass(frozen=True, eq=False)
class Bundle:
    """One summand of a design: ``(coef * u[index]).sum(-1)``, with W slots in each of R rows."""

    coef: Tensor  # (R, W)
    index: Tensor  # (R, W), or (W,) if all rows read the same coordinates
    element: int = 0  # the element of a vector row to which the bundle adds

    @property
    def is_common(self) -> bool:
        """Whether all rows read the same coordinates, so that matrix products apply."""
        return self.index.dim() == 1

    def at(self, rows: slice) -> Tensor:
        """Return the ``(R, W)`` index of these rows, or ``(1, W)`` if it is common to all."""
        return self.index[None] if self.is_common else self.index[rows]

    def apply(self, vector: Tensor) -> Tensor:
        """Return the ``(R,)`` values of the summand at the ``(D,)`` coordinates."""
        read = vector[self.index]
        return self.coef @ read if self.is_common else (self.coef * read).sum(-1)

    def add_transposed(self, values: Tensor, total: Tensor) -> None:
        """Add the transpose's product with ``(R,)`` values to the ``(D,)`` total in place."""
        shares = values @ self.coef if self.is_common else self.coef * values.unsqueeze(-1)
        total.index_add_(0, self.index.reshape(-1), shares.reshape(-1))


def _chunks(first: Bundle, second: Bundle) -> Iterator[slice]:
    """Return slices of the rows that keep the temporaries for a pair of bundles small."""
    rows, first_width = first.coef.shape
    if first.is_common and second.is_common:
        return row_chunks(rows, min(first_width, MAX_CHUNK_WIDTH))
    second_width = second.coef.shape[1]
    return row_chunks(rows, 2 * first_width * second_width)


def _has_repeats(bundle: Bundle, size: int) -> bool:
    """Return whether the bundle's slots outnumber the ``size`` coordinates that they can read.

    Its entries with a common bundle are then quicker to find by coordinate than by slot.
    """
    return not bundle.is_common and bundle.index.numel() > size


def _cross_gram(
    first: Bundle, second: Bundle, weights: Tensor, size: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the entries of A₁ᵀ diag(weights) A₂ for two bundles, as ``gram_entries`` does."""
    if first.is_common and second.is_common:
        grams = (
            first.coef[rows].mT @ (second.coef[rows] * weights[rows, None])
            for rows in _chunks(first, second)
        )
        yield first.index[:, None], second.index, sum(grams, next(grams))
        return
    if first.is_common:
        yield from ((j, i, values) for i, j, values in _cross_gram(second, first, weights, size))
        return
    if second.is_common and _has_repeats(first, size):
        total = weights.new_zeros(len(second.index), size)
        for rows in _chunks(first, second):
            shares = second.coef[rows].mT[..., None] * (first.coef[rows] * weights[rows, None])
            total.index_add_(1, first.index[rows].reshape(-1), shares.flatten(1))
        yield torch.arange(size, device=total.device), second.index[:, None], total
        return
    for rows in _chunks(first, second):
        values = (first.coef[rows] * weights[rows, None])[:, :, None] * second.coef[rows, None]
        yield first.at(rows)[:, :, None], second.at(rows)[:, None], values


def _weighted_rows(table: Tensor, index: Tensor, coef: Tensor) -> Tensor:
    """Return the ``(R, W)`` sums of the rows of a ``(D, W)`` table at ``(R, K)`` weighted slots."""
    return functional.embedding_bag(index, table, mode="sum", per_sample_weights=coef.to(table))


def _cross_variance(first: Bundle, second: Bundle, covariance: Covariance, size: int) -> Tensor:
    """Return the ``(R,)`` covariances between the values of two bundles, row by row."""
    if first.is_common and second.is_common:
        matrix = covariance.entries(first.index[:, None], second.index)
        sums = [
            (first.coef[rows] @ matrix * second.coef[rows]).sum(-1)
            for rows in _chunks(first, second)
        ]
        return torch.cat(sums)
    if first is second:
        return slot_variances(first.coef, first.index, covariance)
    if first.is_common:
        first, second = second, first
    if second.is_common and _has_repeats(first, size):
        coordinates = torch.arange(size, device=second.index.device)
        table = covariance.entries(coordinates[:, None], second.index)
        sums = [
            (_weighted_rows(table, first.index[rows], first.coef[rows]) * second.coef[rows]).sum(-1)
            for rows in _chunks(first, second)
        ]
        return torch.cat(sums)
    sums = []
    for rows in _chunks(first, second):
        entries = covariance.entries(first.at(rows)[:, :, None], second.at(rows)[:, None])
        sums.append(((entries * second.coef[rows, None]).sum(-1) * first.coef[rows]).sum(-1))
    return torch.cat(sums)


@dataclass(eq=False)
class BundledDesign(CurvedDesign):
    """A design that is a sum of bundles.

    Without a ``length``, its values and curvatures are ``(R,)``. With the length E, its values are
    ``(R, E)`` and its curvatures ``(R, E, E)``.
    """

    bundles: list[Bundle]
    size: int
    length: int | None = None

    @property
    def work(self) -> float:
        elements = sum(bundle.coef.numel() for bundle in self.bundles)
        slots = sum(bundle.coef.shape[-1] for bundle in self.bundles)
        pairs = len(self.bundles) ** 2
        return operations(
            super().work * pairs / 2, 4 * elements * len(self.bundles), elements * slots
        )

    @property
    def is_scalar(self) -> bool:
        return self.length is None

    def apply(self, vector: Tensor) -> Tensor:
        total = vector.new_zeros(self.length or 1, len(self.bundles[0].coef))
        for bundle in self.bundles:
            total[bundle.element] += bundle.apply(vector)
        return total.mT if self.length else total[0]

    def transpose(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.size)
        for bundle in self.bundles:
            bundle.add_transposed(values[:, bundle.element] if self.length else values, total)
        return total

    def gram_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for first, second in itertools.combinations_with_replacement(self.bundles, 2):
            pair_weights = weights[:, first.element, second.element] if self.length else weights
            for row, column, values in _cross_gram(first, second, pair_weights, self.size):
                yield row, column, values
                if first is not second:
                    yield column, row, values

    def folded_entries(self, weights: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for first, second in itertools.combinations_with_replacement(self.bundles, 2):
            pair_weights = weights[:, first.element, second.element] if self.length else weights
            if first is not second:
                yield from _cross_gram(first, second, 2 * pair_weights, self.size)
            elif first.is_common:
                yield from _cross_gram(first, first, pair_weights, self.size)
            else:
                yield from folded_slot_entries(first.coef, first.index, pair_weights, self.size)

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        values = self.apply(vector)
        if self.length:
            return self.transpose((weights * values.unsqueeze(-2)).sum(-1))
        return self.transpose(weights * values)

    def variance(self, covariance: Covariance) -> Tensor:
        coef = self.bundles[0].coef
        length = self.length or 1
        total = coef.new_zeros(length, length, len(coef))
        for first, second in itertools.combinations_with_replacement(self.bundles, 2):
            cross = _cross_variance(first, second, covariance, self.size)
            total[first.element, second.element] += cross
            if first is not second:
                total[second.element, first.element] += cross
        return total.permute(2, 0, 1) if self.length else total[0, 0].clamp(min=0)

    def dense(self) -> Tensor:
        total = self.bundles[0].coef.new_zeros(len(self.bundles[0].coef), self.size)
        for bundle in self.bundles:
            total.scatter_add_(1, bundle.index.expand(bundle.coef.shape), bundle.coef)
        return total
