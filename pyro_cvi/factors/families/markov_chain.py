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
    """Of matrices in log space, up to a constant that keeps the result near zero."""
    product = (left.unsqueeze(-1) + right.unsqueeze(-3)).logsumexp(-2)
    return product - product.amax((-2, -1), keepdim=True)


def _prefix_products(matrices: Tensor) -> Tensor:
    """All the products M₀ ⋯ Mₜ, in O(T) work and O(log T) passes."""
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
    """The units chain by chain, each from its start. ``previous`` is -1 where a chain starts."""
    units = torch.arange(len(previous), device=previous.device)
    root, depth = torch.where(previous < 0, units, previous), (previous >= 0).long()
    for _ in range(len(previous).bit_length()):
        root, depth = root[root], depth + depth[root]
    return (root * len(previous) + depth).argsort()


class Markov(Structure):
    """Simple chains of discrete units. The pattern has each unit's previous one, or -1."""

    key = "chain"
    is_markov = has_units = True


@factor_for(Categorical, Markov)
class MarkovChain(Categorical):
    """Each unit depends on its ``previous`` one, through ``(U, K, K)`` transition probabilities.

    All rows of a first unit's matrix are alike. So chains laid end to end form one long chain.
    The coordinates are the state indicators, and then those of each (previous, own) pair.
    """

    def __init__(self, transitions: Tensor, previous: Tensor) -> None:
        self.transitions, self.previous = transitions, previous

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        assert pattern is not None
        return cls(mean.new_ones(len(mean), latent.states, latent.states) / latent.states, pattern)

    @cached_property
    def order(self) -> Tensor:
        return chain_order(self.previous)

    @cached_property
    def probs(self) -> Tensor:  # type: ignore[override]
        forward = _prefix_products(safe_log(self.transitions)[self.order])[:, 0].softmax(-1)
        return forward[self.order.argsort()]

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        pairs = self.probs[self.previous].unsqueeze(-1) * self.transitions
        return torch.cat([self.probs.mT.reshape(-1), pairs.reshape(-1)])

    def _expected(self, others: Tensor | None) -> Tensor:
        """Σ q log(q / others) over the transitions into each unit."""
        rows = relative_entropy(
            self.transitions.flatten(0, 1), None if others is None else others.flatten(0, 1)
        )
        return (self.probs[self.previous] * rows.reshape(self.probs.shape)).sum(-1)

    def unit_entropies(self) -> Tensor:
        return -self._expected(None)

    def entropy(self) -> Tensor:
        return self.unit_entropies().sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, MarkovChain)
        return self._expected(other.transitions).sum()

    symmetric_divergence = Factor.symmetric_divergence

    def sample(self, shape: tuple[int, ...]) -> Tensor:
        """Each unit draws a state for every previous one, and the maps are composed by doubling."""
        uniform = self.transitions.new_empty(*shape, len(self.previous), 1, 1).uniform_()
        maps = (self.transitions.detach().cumsum(-1)[..., :-1] < uniform).sum(-1)
        source = self.previous.clamp(min=0)  # a first unit's map is constant, so any source serves
        for _ in range(len(source).bit_length()):
            maps, source = maps.gather(-1, maps[..., source, :]), source[source]
        return maps[..., 0]

    def log_prob(self, states: Tensor) -> Tensor:
        units = torch.arange(len(self.previous), device=states.device)
        return safe_log(self.transitions)[units, states[..., self.previous], states].sum(-1)

    def coordinate_weights(self, weights: Tensor) -> Tensor:
        pairs = weights.repeat_interleave(self.transitions.shape[-1] ** 2)
        return torch.cat([super().coordinate_weights(weights), pairs])

    def step(self, messages: Messages, rate: float) -> Factor | None:
        count, states, _ = self.transitions.shape
        own, pairs = messages.linear.split([count * states, count * states**2])
        logits = pairs.reshape(count, states, states) + own.reshape(states, count).mT.unsqueeze(1)
        logits = logits if rate == 1 else safe_log(self.transitions).lerp(logits, rate)
        ordered = logits[self.order]
        # The total of all that follows each unit's state.
        suffixes = _prefix_products(ordered.flip(0).mT).logsumexp(-2).flip(0)
        later = torch.cat([suffixes[1:], torch.zeros_like(suffixes[:1])])[self.order.argsort()]
        result = MarkovChain((logits + later.unsqueeze(-2)).softmax(-1), self.previous)
        result.order = self.order
        return result

    def to_fields(self) -> dict[str, Tensor]:
        return {"logits": safe_log(self.transitions), "pattern": self.previous}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "MarkovChain":
        return cls(fields["logits"].softmax(-1), fields["pattern"].long())
