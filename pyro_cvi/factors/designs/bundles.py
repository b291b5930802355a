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

from pyro_cvi.factors.designs.base import Covariance, CurvedDesign
from pyro_cvi.utils.numerics import row_chunks


@dataclass(frozen=True, eq=False)
class Bundle:
    coef: Tensor  # (R, W)
    index: Tensor  # (R, W), or (W,) if all rows read the same coordinates
    element: int = 0  # of the row's vector, to which it adds

    @property
    def is_common(self) -> bool:
        return self.index.dim() == 1

    def at(self, rows: slice) -> Tensor:
        return self.index[None] if self.is_common else self.index[rows]

    def apply(self, vector: Tensor) -> Tensor:
        read = vector[self.index]
        return self.coef @ read if self.is_common else (self.coef * read).sum(-1)

    def add_transposed(self, values: Tensor, total: Tensor) -> None:
        shares = values @ self.coef if self.is_common else self.coef * values.unsqueeze(-1)
        total.index_add_(0, self.index.reshape(-1), shares.reshape(-1))


def _chunks(first: Bundle, second: Bundle) -> Iterator[slice]:
    (rows, own), other = first.coef.shape, second.coef.shape[1]
    return row_chunks(
        rows, min(own, 512) if first.is_common and second.is_common else 2 * own * other
    )


def _cross_gram(
    first: Bundle, second: Bundle, weights: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    if first.is_common and second.is_common:
        grams = (
            first.coef[c].mT @ (second.coef[c] * weights[c, None]) for c in _chunks(first, second)
        )
        yield first.index[:, None], second.index, sum(grams, next(grams))
        return
    for rows in _chunks(first, second):
        values = (first.coef[rows] * weights[rows, None])[:, :, None] * second.coef[rows, None]
        yield first.at(rows)[:, :, None], second.at(rows)[:, None], values


def _cross_variance(first: Bundle, second: Bundle, covariance: Covariance) -> Tensor:
    if first.is_common and second.is_common:
        matrix = covariance.entries(first.index[:, None], second.index)
        sums = [(first.coef[c] @ matrix * second.coef[c]).sum(-1) for c in _chunks(first, second)]
        return torch.cat(sums)
    sums = []
    for rows in _chunks(first, second):
        entries = covariance.entries(first.at(rows)[:, :, None], second.at(rows)[:, None])
        sums.append(((entries * second.coef[rows, None]).sum(-1) * first.coef[rows]).sum(-1))
    return torch.cat(sums)


@dataclass(eq=False)
class BundledDesign(CurvedDesign):
    """Values are ``(R,)``. With a ``length`` they are ``(R, E)``, and curvatures ``(R, E, E)``."""

    bundles: list[Bundle]
    size: int
    length: int | None = None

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
            own = weights[:, first.element, second.element] if self.length else weights
            for row, column, values in _cross_gram(first, second, own):
                yield row, column, values
                if first is not second:
                    yield column, row, values

    def gram_times(self, weights: Tensor, vector: Tensor) -> Tensor:
        values = self.apply(vector)
        return self.transpose(
            (weights * values.unsqueeze(-2)).sum(-1) if self.length else weights * values
        )

    def variance(self, covariance: Covariance) -> Tensor:
        coef, length = self.bundles[0].coef, self.length or 1
        total = coef.new_zeros(length, length, len(coef))
        for first, second in itertools.combinations_with_replacement(self.bundles, 2):
            cross = _cross_variance(first, second, covariance)
            total[first.element, second.element] += cross
            if first is not second:
                total[second.element, first.element] += cross
        return total.permute(2, 0, 1) if self.length else total[0, 0].clamp(min=0)

    def dense(self) -> Tensor:
        total = self.bundles[0].coef.new_zeros(len(self.bundles[0].coef), self.size)
        for bundle in self.bundles:
            total.scatter_add_(1, bundle.index.expand(bundle.coef.shape), bundle.coef)
        return total
