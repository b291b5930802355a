"""The Categorical family, which also serves one-hot and Binomial latents."""

import math
from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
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

    def __init__(self, probs: Tensor) -> None:
        self.probs = probs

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

    def symmetric_divergence(self, other: "Categorical") -> Tensor:
        """With one logarithm, where the two divergences would take four."""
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
