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


def _padded(blocks: Tensor, length: int, delay: int = 0) -> Tensor:
    """Return the blocks moved ``delay`` places on, and cut or filled with zeros to ``length``."""
    if len(blocks) == length and not delay:
        return blocks
    if not blocks.numel():  # which torch 2.4 cannot pad
        return blocks.new_zeros(length, *blocks.shape[1:])
    return functional.pad(blocks, (0, 0, 0, 0, delay, length - delay - len(blocks)))


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    """Return the blocks of the even and the odd groups as one sequence."""
    result = even.new_empty(len(even) + len(odd), *even.shape[1:])
    result[::2], result[1::2] = even, odd
    return result


class _Round(NamedTuple):
    """One round of the reduction, which eliminates the odd groups.

    Given the even groups u₋ before it and u₊ after it, an odd group has the distribution
    N(-left u₋ - right u₊, (L Lᵀ)⁻¹). Each field has one ``(E, E)`` block for each odd group.
    """

    tril: Tensor
    left: Tensor
    right: Tensor

    def beside(self, even: Tensor) -> tuple[Tensor, Tensor]:
        """Return the even blocks before and after each odd group, with zeros beyond the end."""
        return even[: len(self.tril)], _padded(even[1:], len(self.tril))

    def pull(self, even: Tensor) -> Tensor:
        """Return left u₋ + right u₊, which is minus the conditional mean of each odd group."""
        before, after = self.beside(even)
        return times(self.left, before) + times(self.right, after)


def _reduced(even: Tensor, from_after: Tensor, from_before: Tensor) -> Tensor:
    """Return the even blocks less what the odd groups after them and before them pass on."""
    return even - _padded(from_after, len(even)) - _padded(from_before, len(even), 1)


@dataclass(frozen=True)
class Tridiagonal:
    """A positive definite block-tridiagonal matrix P, in factored form."""

    rounds: tuple[_Round, ...]
    last: Tensor  # the Cholesky factors of the groups that remain, which no links join

    @staticmethod
    def factor(diagonal: Tensor, links: Tensor | None) -> "Tridiagonal | None":
        """Factor the matrix with these ``(G, E, E)`` blocks, or return None if it has no factor.

        That happens if it is not positive definite. Without links, the matrix is block-diagonal.
        """
        rounds = []
        while links is not None and len(diagonal) > 1:
            tril = factor_or_nan(diagonal[1::2])  # a failure spreads to the last block
            left = solve_lower(tril, links[1::2])
            right = solve_lower(tril, _padded(links[2::2], len(tril)).mT)
            diagonal = _reduced(diagonal[::2], times(left.mT, left), times(right.mT, right))
            links = _padded(-times(right.mT, left), len(diagonal), 1)
            rounds.append(_Round(tril, solve_transposed(tril, left), solve_transposed(tril, right)))
        # A negative entry in place of NaN or infinity makes the last factorization fail.
        last = lower_factor(diagonal.nan_to_num(-1.0, -1.0))
        return None if last is None else Tridiagonal(tuple(rounds), last)

    def log_det(self) -> Tensor:
        """Return log |P|."""
        trils = (self.last, *(level.tril for level in self.rounds))
        return 2 * torch.stack([tril.diagonal(0, -1, -2).log().sum() for tril in trils]).sum()

    def _back_substituted(self, whitened: list[Tensor]) -> Tensor:
        """Return the ``(G, E, M)`` values for whitened ones, restoring the odd groups in turn.

        The list has a tensor for each round and then one for the last groups. It is used up.
        """
        values = solve_transposed(self.last, whitened.pop())
        for level in reversed(self.rounds):
            odd = solve_transposed(level.tril, whitened.pop()) - level.pull(values)
            values = _interleaved(values, odd)
        return values

    def coloured(self, noise: Tensor) -> Tensor:
        """Return R ε for ``(G, E, M)`` noise ε, where R Rᵀ = P⁻¹."""
        whitened = []
        for _ in self.rounds:
            whitened.append(noise[1::2])
            noise = noise[::2]
        return self._back_substituted([*whitened, noise])

    def solve(self, right: Tensor) -> Tensor:
        """Return P⁻¹ B, for a ``(G, E, M)`` right-hand side B."""
        whitened = []
        for level in self.rounds:
            odd = right[1::2]
            whitened.append(solve_lower(level.tril, odd))
            right = _reduced(right[::2], times(level.left.mT, odd), times(level.right.mT, odd))
        return self._back_substituted([*whitened, solve_lower(self.last, right)])

    def quadratic(self, delta: Tensor) -> Tensor:
        """Return δᵀ P δ for each of the M columns, computed as a sum of squares."""
        total = delta.new_zeros(delta.shape[-1])
        for level in self.rounds:
            residual = delta[1::2] + level.pull(delta[::2])
            delta = delta[::2]
            total = total + times(level.tril.mT, residual).square().sum((0, 1))
        return total + times(self.last.mT, delta).square().sum((0, 1))

    def covariances(self) -> tuple[Tensor, Tensor]:
        """Return the diagonal blocks and the links of P⁻¹, both ``(G, E, E)``."""
        diagonal = inverse_from_factor(self.last)
        links = torch.zeros_like(diagonal)
        for level in reversed(self.rounds):
            before, after = level.beside(diagonal)
            _, across = level.beside(links)  # Cov(u₊, u₋)
            # The covariances of each odd group with its two neighbours.
            with_before = -times(level.left, before) - times(level.right, across)
            with_after = -times(level.left, across.mT) - times(level.right, after)
            from_neighbours = times(with_before, level.left.mT) + times(with_after, level.right.mT)
            links = _interleaved(_padded(with_after.mT, len(diagonal), 1), with_before)
            diagonal = _interleaved(diagonal, inverse_from_factor(level.tril) - from_neighbours)
        return diagonal, links


def multiply(diagonal: Tensor, links: Tensor | None, vectors: Tensor) -> Tensor:
    """Return P v for ``(G, E, M)`` vectors, given the blocks of P without a factorization."""
    product = times(diagonal, vectors)
    if links is None:
        return product
    count = len(diagonal)
    from_after = _padded(times(links.mT, vectors)[1:], count)
    return product + times(links, _padded(vectors, count, 1)) + from_after


def to_markov_fields(
    diagonal: Tensor, links: Tensor | None, factored: Tridiagonal
) -> dict[str, Tensor]:
    """Return fields that describe P as the process u[g] ~ N(transition[g] u[g - 1], (L Lᵀ)⁻¹).

    Any values of those fields give a valid P. They also survive storage in float32, where the
    precision itself would lose the data's share beside a stiff prior.
    """
    if links is None:
        return tril_to_fields(factored.last)
    variances, lagged = factored.covariances()
    roots = _checked(lower_factor(variances))
    transition = _padded(times(lagged[1:], inverse_from_factor(roots[:-1])), len(links), 1)
    conditional = diagonal[1:] + _padded(times(links.mT, transition)[2:], len(links) - 1)
    conditional = torch.cat([inverse_from_factor(roots[:1]), conditional])
    return {**tril_to_fields(_checked(lower_factor(conditional))), "transition": transition}


def from_markov_fields(fields: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
    """Return the diagonal blocks and the links of the P that ``to_markov_fields`` described."""
    tril = tril_from_fields(fields)
    conditional = times(tril, tril.mT)
    if "transition" not in fields:
        return conditional, None
    transition = _padded(fields["transition"][1:], len(tril), 1)
    links = -times(conditional, transition)
    return conditional - _padded(times(transition.mT, links)[1:], len(tril)), links


def _checked(tril: Tensor | None) -> Tensor:
    """Return the Cholesky factor, or raise if the factorization has failed."""
    if tril is None:
        raise torch.linalg.LinAlgError("A chain's precision is singular to working precision.")
    return tril
