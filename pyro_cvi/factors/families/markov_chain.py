"""Discrete Markov chains, solved by forward-backward as a parallel scan."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.categorical import Categorical, relative_entropy, safe_log
from pyro_cvi.factors.structure import Structure
from pyro_cvi.tracing.latents import Latent


def _log_product(left: Tensor, right: Tensor) -> Tensor:
    """Return the products of ``(..., K, K)`` matrices, with all entries given as logarithms.

    A constant is subtracted from each result, so that its largest entry is zero.
    """
    product = (left.unsqueeze(-1) + right.unsqueeze(-3)).logsumexp(-2)
    return product - product.amax((-2, -1), keepdim=True)


def _prefix_products(matrices: Tensor) -> Tensor:
    """Return all the products M₀ ⋯ Mₜ of ``(T, K, K)`` matrices in log space, up to constants.

    It takes O(T) work in O(log T) passes.
    """
    count = len(matrices)
    if count == 1:
        return matrices
    odd = _prefix_products(_log_product(matrices[0 : count - 1 : 2], matrices[1::2]))
    products = torch.empty_like(matrices)
    products[0], products[1::2] = matrices[0], odd
    if count > 2:
        products[2::2] = _log_product(odd[: (count - 1) // 2], matrices[2::2])
    return products


def chain_order(previous: Tensor) -> Tensor:
    """Return the ``(U,)`` permutation that lists the units chain by chain, each from its start.

    ``previous`` holds each unit's predecessor, or -1 where a chain starts.
    """
    units = torch.arange(len(previous), device=previous.device)
    ancestor = torch.where(previous < 0, units, previous)
    depth = (previous >= 0).long()
    # Each pass doubles the distance to the ancestor, until that is the start of the chain.
    for _ in range(len(previous).bit_length()):
        depth = depth + depth[ancestor]
        ancestor = ancestor[ancestor]
    return (ancestor * len(previous) + depth).argsort()


class Markov(Structure):
    """The structure of simple chains of discrete units.

    The ``(U,)`` pattern holds each unit's predecessor, or -1 where a chain starts.
    """

    key = "chain"
    is_markov = has_units = True


@factor_for(Categorical, Markov)
class MarkovChain(Categorical):
    """Units that each depend on a ``previous`` one, by ``(U, K, K)`` transition probabilities.

    All the rows of a first unit's matrix are equal, so chains laid end to end form one long chain.
    The coordinates are the indicators of the states, followed by those of each unit's pairs
    (previous state, own state).
    """

    def __init__(self, transitions: Tensor, previous: Tensor) -> None:
        self.transitions = transitions
        self.previous = previous

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        assert pattern is not None
        return cls(mean.new_ones(len(mean), latent.states, latent.states) / latent.states, pattern)

    @cached_property
    def order(self) -> Tensor:
        """The ``(U,)`` indices of the units, with the chains laid end to end."""
        return chain_order(self.previous)

    @cached_property
    def probs(self) -> Tensor:  # type: ignore[override]
        """The ``(U, K)`` marginal probabilities, from a forward pass."""
        forward = _prefix_products(safe_log(self.transitions)[self.order])[:, 0].softmax(-1)
        return forward[self.order.argsort()]

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        pairs = self.probs[self.previous].unsqueeze(-1) * self.transitions
        return torch.cat([self.probs.mT.reshape(-1), pairs.reshape(-1)])

    def _expected_log_ratios(self, others: Tensor | None) -> Tensor:
        """Return E[log(q / others)] of the transition into each unit, ``(U,)``.

        ``others`` are ``(U, K, K)`` transition probabilities. Without them the result is E[log q].
        """
        if others is not None:
            others = others.flatten(0, 1)
        given_previous = relative_entropy(self.transitions.flatten(0, 1), others)
        return (self.probs[self.previous] * given_previous.reshape(self.probs.shape)).sum(-1)

    def unit_entropies(self) -> Tensor:
        return -self._expected_log_ratios(None)

    def entropy(self) -> Tensor:
        return self.unit_entropies().sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, MarkovChain)
        return self._expected_log_ratios(other.transitions).sum()

    # The shortcut in ``Categorical`` holds only for independent units.
    symmetric_divergence = Factor.symmetric_divergence

    def sample(self, shape: tuple[int, ...]) -> Tensor:
        """Return ``(*shape, U)`` joint draws of the states.

        Each unit draws a state for every possible previous state. Those maps are then composed by
        doubling, in O(log U) passes.
        """
        uniform = self.transitions.new_empty(*shape, len(self.previous), 1, 1).uniform_()
        maps = (self.transitions.detach().cumsum(-1)[..., :-1] < uniform).sum(-1)
        source = self.previous.clamp(min=0)  # a first unit's map is constant, so any source serves
        for _ in range(len(source).bit_length()):
            maps = maps.gather(-1, maps[..., source, :])
            source = source[source]
        return maps[..., 0]

    def log_prob(self, states: Tensor) -> Tensor:
        """Return the joint log-probability of the states, from ``(..., U)`` to ``(...,)``."""
        units = torch.arange(len(self.previous), device=states.device)
        return safe_log(self.transitions)[units, states[..., self.previous], states].sum(-1)

    def coordinate_weights(self, weights: Tensor) -> Tensor:
        pairs = weights.repeat_interleave(self.transitions.shape[-1] ** 2)
        return torch.cat([super().coordinate_weights(weights), pairs])

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Blend the log-potentials with the messages, and normalize them by a backward pass."""
        count, states, _ = self.transitions.shape
        singles, pairs = messages.linear.split([count * states, count * states**2])
        singles = singles.reshape(states, count).mT
        logits = pairs.reshape(count, states, states) + singles.unsqueeze(1)
        if rate != 1:
            logits = safe_log(self.transitions).lerp(logits, rate)
        ordered = logits[self.order]
        # The backward message to a unit's state is the total weight of all that follows it.
        suffixes = _prefix_products(ordered.flip(0).mT).logsumexp(-2).flip(0)
        backward = torch.cat([suffixes[1:], torch.zeros_like(suffixes[:1])])[self.order.argsort()]
        result = MarkovChain((logits + backward.unsqueeze(-2)).softmax(-1), self.previous)
        result.order = self.order
        return result

    def to_fields(self) -> dict[str, Tensor]:
        return {"logits": safe_log(self.transitions), "pattern": self.previous}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "MarkovChain":
        return cls(fields["logits"].softmax(-1), fields["pattern"].long())
