"""The Categorical family, which also serves one-hot and Binomial latents."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import DISCRETE
from pyro_cvi.utils.numerics import row_chunks


def _least_logit(like: Tensor) -> float:
    """Smaller probabilities, and their products, would be denormal and very slow."""
    return math.log(torch.finfo(like.dtype).tiny) / 3


def safe_log(probs: Tensor) -> Tensor:
    return probs.clamp(min=torch.finfo(probs.dtype).tiny).log()


def relative_entropy(probs: Tensor, others: Tensor | None = None) -> Tensor:
    """Σ p log(p / others) for each unit, in chunks: there may be one for every word of a corpus."""

    def chunk(rows: slice) -> Tensor:
        logs = safe_log(probs[rows])
        return (probs[rows] * (logs if others is None else logs - safe_log(others[rows]))).sum(-1)

    return torch.cat(list(map(chunk, row_chunks(*probs.shape))))


class Categorical(Factor):
    """Independent units with ``(U, K)`` probabilities.

    The coordinates are the state indicators, state by state: a piece reads one state of all units.
    """

    key, label = "categorical", "Categorical"
    spellings = dict.fromkeys(("Bernoulli", "Categorical", "OneHotCategorical"), DISCRETE)
    is_discrete = has_statistics = True

    def __init__(self, probs: Tensor) -> None:
        self.probs = probs

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        return latent.size * latent.states

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        """The indicator of each state of each unit, and in a chain of each adjacent pair too."""
        count, states = latent.states, free.long()
        indicators = (states == torch.arange(count, device=states.device)[:, None]).reshape(-1)
        if pattern is not None:
            pairs = functional.one_hot(states[pattern] * count + states, count**2)
            indicators = torch.cat([indicators, pairs.reshape(-1)])
        return indicators.to(free.dtype)

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> Factor:
        return cls(mean.new_full((), 1 / latent.states).expand(len(mean), latent.states))

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        tables = [site["probs"].reshape(-1, site["probs"].shape[-1]) for site in sites]
        return cls(torch.cat(tables))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"probs": self.probs[span]}

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.probs.mT.reshape(-1)

    def natural_parameters(self) -> tuple[Tensor, ...]:
        return (safe_log(self.probs),)

    def mean_parameters(self) -> tuple[Tensor, ...]:
        return (self.probs,)

    def unit_entropies(self) -> Tensor:
        return -relative_entropy(self.probs)

    def entropy(self) -> Tensor:
        chunks = (self.mean[rows] for rows in row_chunks(len(self.mean), 4))
        return -torch.stack([chunk @ safe_log(chunk) for chunk in chunks]).sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Categorical)
        return relative_entropy(self.probs, other.probs).sum()

    def symmetric_divergence(self, other: Factor) -> Tensor:
        """With one logarithm, where the two divergences would take four."""
        assert isinstance(other, Categorical)
        tiny = torch.finfo(self.probs.dtype).tiny
        pairs = ((self.mean[rows], other.mean[rows]) for rows in row_chunks(len(self.mean), 4))
        return torch.stack([(p - q) @ ((p + tiny) / (q + tiny)).log_() for p, q in pairs]).sum()

    def draw(self, noise: Tensor) -> Tensor:
        below = self.probs.cumsum(-1)[:, :-1] < torch.special.ndtr(noise).unsqueeze(-1)
        return below.sum(-1).to(noise.dtype)

    def coordinate_weights(self, weights: Tensor) -> Tensor:
        """From a ``(U,)`` weight for each unit to one for each coordinate."""
        return weights.repeat(self.probs.shape[-1])

    def unweighted(self, messages: Messages, weights: Tensor) -> Messages:
        """The messages divided by the ``(U,)`` weights that the units' entropies have."""
        inverse = torch.where(weights > 0, 1 / weights, 0.0)
        natural = None if messages.natural is None else messages.natural * inverse[:, None]
        linear = messages.linear * self.coordinate_weights(inverse)
        return Messages(linear, natural=natural, noisy=messages.noisy)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        logits = messages.linear.reshape(self.probs.mT.shape)
        logits = logits if messages.natural is None else logits + messages.natural.mT
        logits = logits if rate == 1 else safe_log(self.probs.mT).lerp(logits, rate)
        logits = logits if messages.disposable else logits.clone()
        logits.sub_(logits.amax(0)).clamp_(min=_least_logit(logits)).exp_()
        return Categorical(logits.div_(logits.sum(0)).mT)

    def to_fields(self) -> dict[str, Tensor]:
        return {"logits": safe_log(self.probs)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Categorical":
        return cls(fields["logits"].mT.softmax(0).mT)


factor_for(Categorical, Diagonal)(Categorical)
