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

# A sum over the flat probabilities makes up to this many temporaries, which must share the cache.
_TEMPORARIES = 4


def _least_logit(like: Tensor) -> float:
    """Return the floor on a logit, relative to the largest logit of its unit.

    A product of three probabilities at this floor is the smallest normal number of the type.
    Arithmetic on smaller, denormal numbers is very slow.
    """
    return math.log(torch.finfo(like.dtype).tiny) / 3


def safe_log(probs: Tensor) -> Tensor:
    """Return log p, with p raised to the smallest normal number so that the result is finite."""
    return probs.clamp(min=torch.finfo(probs.dtype).tiny).log()


def relative_entropy(probs: Tensor, others: Tensor | None = None) -> Tensor:
    """Return Σₖ p log(p / others) for each unit, from ``(U, K)`` to ``(U,)``.

    Without ``others`` it is Σₖ p log p. The work is done in chunks, because there may be a unit for
    every word of a corpus.
    """

    def of_chunk(rows: slice) -> Tensor:
        log_ratios = safe_log(probs[rows])
        if others is not None:
            log_ratios = log_ratios - safe_log(others[rows])
        return (probs[rows] * log_ratios).sum(-1)

    return torch.cat([of_chunk(rows) for rows in row_chunks(*probs.shape)])


class Categorical(Factor):
    """U independent units with K states each, held as ``(U, K)`` probabilities.

    The coordinates are the indicators of the states. They are ordered state by state, because a
    piece of the model reads one state of all the units.
    """

    key = "categorical"
    label = "Categorical"
    spellings = dict.fromkeys(("Bernoulli", "Categorical", "OneHotCategorical"), DISCRETE)
    is_discrete = has_statistics = True

    def __init__(self, probs: Tensor) -> None:
        self.probs = probs

    @classmethod
    def coordinate_count(cls, latent: Latent) -> int:
        return latent.size * latent.states

    @classmethod
    def coordinates_at(cls, latent: Latent, free: Tensor, pattern: Tensor | None) -> Tensor:
        """Return the indicators of the units' states, and in a chain those of adjacent pairs."""
        count = latent.states
        states = free.long()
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
        """Return the ``(U, K)`` log-probabilities."""
        return (safe_log(self.probs),)

    def mean_parameters(self) -> tuple[Tensor, ...]:
        """Return the ``(U, K)`` probabilities."""
        return (self.probs,)

    def unit_entropies(self) -> Tensor:
        """Return each unit's share of the entropy, ``(U,)``."""
        return -relative_entropy(self.probs)

    def entropy(self) -> Tensor:
        chunks = (self.mean[rows] for rows in row_chunks(len(self.mean), _TEMPORARIES))
        return -torch.stack([chunk @ safe_log(chunk) for chunk in chunks]).sum()

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, Categorical)
        return relative_entropy(self.probs, other.probs).sum()

    def symmetric_divergence(self, other: Factor) -> Tensor:
        """Return Σ (p - q) log(p / q), with one logarithm where two divergences take four."""
        assert isinstance(other, Categorical)
        tiny = torch.finfo(self.probs.dtype).tiny
        chunks = row_chunks(len(self.mean), _TEMPORARIES)
        pairs = ((self.mean[rows], other.mean[rows]) for rows in chunks)
        return torch.stack([(p - q) @ ((p + tiny) / (q + tiny)).log_() for p, q in pairs]).sum()

    def draw(self, noise: Tensor) -> Tensor:
        """Return the ``(..., U)`` states at which the CDFs reach Φ(noise), in the noise's type."""
        below = self.probs.cumsum(-1)[:, :-1] < torch.special.ndtr(noise).unsqueeze(-1)
        return below.sum(-1).to(noise.dtype)

    def coordinate_weights(self, weights: Tensor) -> Tensor:
        """Return a weight for each coordinate, given the ``(U,)`` weights of the units."""
        return weights.repeat(self.probs.shape[-1])

    def unweighted(self, messages: Messages, weights: Tensor) -> Messages:
        """Return the messages divided by the ``(U,)`` weights that the units' entropies have.

        A unit of weight zero receives a message of zero.
        """
        inverse = torch.where(weights > 0, 1 / weights, 0.0)
        natural = None if messages.natural is None else messages.natural * inverse[:, None]
        linear = messages.linear * self.coordinate_weights(inverse)
        return Messages(linear, natural=natural, noisy=messages.noisy)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Blend the logits with the messages and normalize them. This step cannot fail."""
        logits = messages.linear.reshape(self.probs.mT.shape)  # (K, U)
        if messages.natural is not None:
            logits = logits + messages.natural.mT
        if rate != 1:
            logits = safe_log(self.probs.mT).lerp(logits, rate)
        if not messages.disposable:
            logits = logits.clone()
        # The softmax is taken in place, because the table may be as large as the data.
        logits.sub_(logits.amax(0)).clamp_(min=_least_logit(logits)).exp_()
        return Categorical(logits.div_(logits.sum(0)).mT)

    def to_fields(self) -> dict[str, Tensor]:
        return {"logits": safe_log(self.probs)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Categorical":
        return cls(fields["logits"].mT.softmax(0).mT)


factor_for(Categorical, Diagonal)(Categorical)
