"""One independent factor of q, over the D unconstrained coordinates u of a block of latents.

Messages are centred on the current q. For a term f, ``gradient`` is E[∇f] and ``curvature``
is -E[∇²f]. They hold what the gradient in mean parameters does, without the large terms that
would cancel when the mean is many standard deviations from zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from pyro_cvi.design import Design


@dataclass(frozen=True)
class RowMessage:
    """From a term that sees the block through a design."""

    design: Design
    gradient: Tensor  # (R,)
    curvature: Tensor | None  # (R,); None for a linear term


@dataclass(frozen=True)
class SampledMessage:
    """From all the sampled terms together."""

    gradient: Tensor  # (D,)
    curvature: Tensor  # (D, D), or (D,) for its diagonal


@dataclass
class Messages:
    """All that one block receives."""

    like: Tensor  # (D,)
    rows: list[RowMessage]
    sampled: SampledMessage | None = None

    @property
    def curved(self) -> list[tuple[Design, Tensor]]:
        return [(row.design, row.curvature) for row in self.rows if row.curvature is not None]

    @cached_property
    def gradient(self) -> Tensor:
        start = self.sampled.gradient if self.sampled else torch.zeros_like(self.like)
        return sum((row.design.transpose(row.gradient) for row in self.rows), start)

    @cached_property
    def curvature(self) -> Tensor:
        """The precision that a full step would give, ``(D, D)``."""
        total = self.like.new_zeros(len(self.like), len(self.like))
        for design, weights in self.curved:
            design.add_gram(weights, total)
        if self.sampled:
            sampled = self.sampled.curvature
            (total if sampled.dim() == 2 else total.diagonal()).add_(sampled)
        return total

    @cached_property
    def sampled_diagonal(self) -> Tensor:
        sampled = self.sampled.curvature if self.sampled else torch.zeros_like(self.like)
        return sampled.diagonal() if sampled.dim() == 2 else sampled

    @cached_property
    def curvature_diagonal(self) -> Tensor:
        shares = (design.squared.transpose(weights) for design, weights in self.curved)
        return sum(shares, self.sampled_diagonal)

    def is_finite(self) -> bool:
        tensors = [self.gradient, *(weights for _, weights in self.curved)]
        tensors += [self.sampled.curvature] if self.sampled else []
        return bool(torch.stack([tensor.sum() for tensor in tensors]).isfinite().all())


class Factor(ABC):
    """Immutable, so that a rejected or failed step has nothing to undo."""

    # Whether step() is the natural-gradient step of all the factor's parameters.
    steps_naturally: ClassVar[bool] = True
    # By how much, per coordinate, the ELBO may vary with parameters that are no part of q.
    slack: ClassVar[float] = 0.0

    mean: Tensor  # (D,)

    @property
    @abstractmethod
    def marginal_variance(self) -> Tensor:
        """Var[u], ``(D,)``."""

    def variance(self, design: Design) -> Tensor:
        """Var[A u], ``(R,)``. This default holds for independent coordinates."""
        return design.squared.apply(self.marginal_variance)

    @abstractmethod
    def log_mean_exp(self, design: Design) -> Tensor:
        """log E[exp(A u)], ``(R,)``."""

    @abstractmethod
    def entropy(self) -> Tensor:
        """Of u."""

    @abstractmethod
    def divergence(self, other: "Factor") -> Tensor:
        """KL(self ‖ other), for a factor of the same class."""

    @abstractmethod
    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normal noise ``(..., D)`` to draws of u, continuously in the parameters."""

    @abstractmethod
    def step(self, messages: Messages, rate: float) -> "Factor | None":
        """λ ← (1 - β) λ + β Σ messages, or None if that leaves the family's domain."""

    @abstractmethod
    def to_fields(self) -> dict[str, Tensor]:
        """Unconstrained tensors that describe the factor. Saved files depend on their names."""

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Factor":
        """The inverse of ``to_fields``, differentiable in the tensors."""

    @classmethod
    @abstractmethod
    def independent(cls, mean: Tensor, variance: Tensor) -> "Factor":
        """A factor with independent coordinates near the given moments of u."""
