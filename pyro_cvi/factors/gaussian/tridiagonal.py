"""Block-tridiagonal precision matrices, factored by cyclic reduction.

Each round eliminates every other one of the remaining groups, all at once. So G groups take
log₂ G rounds and O(G) work, where the Kalman smoother takes G steps in turn for the same answer.

Vectors have the shape (G, E, M), for M columns. ``links[g]`` is the block between group g and
group g - 1, and ``links[0]`` is zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.families.triangles import tril_from_fields, tril_to_fields
from pyro_cvi.factors.gaussian.batched import (
    factor_or_nan,
    inverse_from_factor,
    lower_factor,
    solve_lower,
    solve_transposed,
    times,
)


def _fitted(blocks: Tensor, length: int, delay: int = 0) -> Tensor:
    """Moved ``delay`` places on, and cut or filled with zeros to the length."""
    if len(blocks) == length and not delay:
        return blocks
    if not blocks.numel():  # which torch 2.4 cannot pad
        return blocks.new_zeros(length, *blocks.shape[1:])
    return functional.pad(blocks, (0, 0, 0, 0, delay, length - delay - len(blocks)))


def _woven(even: Tensor, odd: Tensor) -> Tensor:
    result = even.new_empty(len(even) + len(odd), *even.shape[1:])
    result[::2], result[1::2] = even, odd
    return result


class _Round(NamedTuple):
    """An odd group is N(-left u₋ - right u₊, (L Lᵀ)⁻¹), given the even groups beside it."""

    tril: Tensor
    left: Tensor
    right: Tensor

    def beside(self, even: Tensor) -> tuple[Tensor, Tensor]:
        return even[: len(self.tril)], _fitted(even[1:], len(self.tril))

    def pull(self, even: Tensor) -> Tensor:
        before, after = self.beside(even)
        return times(self.left, before) + times(self.right, after)


def _without(even: Tensor, from_after: Tensor, from_before: Tensor) -> Tensor:
    """The even groups, less what the odd groups after them and before them pass on."""
    return even - _fitted(from_after, len(even)) - _fitted(from_before, len(even), 1)


@dataclass(frozen=True)
class Tridiagonal:
    rounds: tuple[_Round, ...]
    last: Tensor  # the Cholesky factors of the groups that remain, which no links join

    @staticmethod
    def factor(diagonal: Tensor, links: Tensor | None) -> "Tridiagonal | None":
        """None if the matrix is not positive definite. Without links it is block-diagonal."""
        rounds = []
        while links is not None and len(diagonal) > 1:
            tril = factor_or_nan(diagonal[1::2])  # a failure spreads to the last block
            left = solve_lower(tril, links[1::2])
            right = solve_lower(tril, _fitted(links[2::2], len(tril)).mT)
            diagonal = _without(diagonal[::2], times(left.mT, left), times(right.mT, right))
            links = _fitted(-times(right.mT, left), len(diagonal), 1)
            rounds.append(_Round(tril, solve_transposed(tril, left), solve_transposed(tril, right)))
        last = lower_factor(diagonal.nan_to_num(-1.0, -1.0))
        return None if last is None else Tridiagonal(tuple(rounds), last)

    def log_det(self) -> Tensor:
        trils = (self.last, *(each.tril for each in self.rounds))
        return 2 * torch.stack([tril.diagonal(0, -1, -2).log().sum() for tril in trils]).sum()

    def _substituted(self, white: list[Tensor]) -> Tensor:
        values = solve_transposed(self.last, white.pop())
        for each in reversed(self.rounds):
            values = _woven(values, solve_transposed(each.tril, white.pop()) - each.pull(values))
        return values

    def coloured(self, noise: Tensor) -> Tensor:
        """R ε, for a root R of the covariance."""
        white = []
        for _ in self.rounds:
            white.append(noise[1::2])
            noise = noise[::2]
        return self._substituted([*white, noise])

    def solve(self, right: Tensor) -> Tensor:
        white = []
        for each in self.rounds:
            odd = right[1::2]
            white.append(solve_lower(each.tril, odd))
            right = _without(right[::2], times(each.left.mT, odd), times(each.right.mT, odd))
        return self._substituted([*white, solve_lower(self.last, right)])

    def quadratic(self, delta: Tensor) -> Tensor:
        """δᵀ P δ for each column, as a sum of squares."""
        total = delta.new_zeros(delta.shape[-1])
        for each in self.rounds:
            residual, delta = delta[1::2] + each.pull(delta[::2]), delta[::2]
            total = total + times(each.tril.mT, residual).square().sum((0, 1))
        return total + times(self.last.mT, delta).square().sum((0, 1))

    def covariances(self) -> tuple[Tensor, Tensor]:
        """The diagonal blocks and the links of the inverse."""
        diagonal = inverse_from_factor(self.last)
        links = torch.zeros_like(diagonal)
        for each in reversed(self.rounds):
            (before, after), across = each.beside(diagonal), each.beside(links)[1]
            with_before = -times(each.left, before) - times(each.right, across)
            with_after = -times(each.left, across.mT) - times(each.right, after)
            spread = times(with_before, each.left.mT) + times(with_after, each.right.mT)
            links = _woven(_fitted(with_after.mT, len(diagonal), 1), with_before)
            diagonal = _woven(diagonal, inverse_from_factor(each.tril) - spread)
        return diagonal, links


def multiply(diagonal: Tensor, links: Tensor | None, vectors: Tensor) -> Tensor:
    product, count = times(diagonal, vectors), len(diagonal)
    if links is None:
        return product
    from_after = _fitted(times(links.mT, vectors)[1:], count)
    return product + times(links, _fitted(vectors, count, 1)) + from_after


def to_markov_fields(
    diagonal: Tensor, links: Tensor | None, factored: Tridiagonal
) -> dict[str, Tensor]:
    """As the process u[g] ~ N(transition[g] u[g - 1], (L Lᵀ)⁻¹), which is valid for any values.

    In float32 the precision itself would lose the data beside a stiff prior.
    """
    if links is None:
        return tril_to_fields(factored.last)
    variances, lagged = factored.covariances()
    roots = _checked(lower_factor(variances))
    transition = _fitted(times(lagged[1:], inverse_from_factor(roots[:-1])), len(links), 1)
    conditional = diagonal[1:] + _fitted(times(links.mT, transition)[2:], len(links) - 1)
    conditional = torch.cat([inverse_from_factor(roots[:1]), conditional])
    return {**tril_to_fields(_checked(lower_factor(conditional))), "transition": transition}


def from_markov_fields(fields: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
    tril = tril_from_fields(fields)
    conditional = times(tril, tril.mT)
    if "transition" not in fields:
        return conditional, None
    transition = _fitted(fields["transition"][1:], len(tril), 1)
    links = -times(conditional, transition)
    return conditional - _fitted(times(transition.mT, links)[1:], len(tril)), links


def _checked(tril: Tensor | None) -> Tensor:
    if tril is None:
        raise torch.linalg.LinAlgError("A chain's precision is singular to working precision.")
    return tril
