"""One independent factor of q, over the D coordinates of a block of latents.

A Gaussian's or a Gamma's coordinates are the latent's unconstrained values u. Those of the other
families are their sufficient statistics.

Messages are centred on the current q. For a term f, ``gradient`` is E[∇f] and ``curvature``
is -E[∇²f]. They hold what the gradient in mean parameters does, without the large terms that
would cancel when the mean is many standard deviations from zero.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from pyro_cvi.factors.designs.base import CurvedDesign, Design
from pyro_cvi.factors.family import Family
from pyro_cvi.factors.structure import Structure
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.ranks.base import ALONE, Ranks

# A site's q in one spelling for each family, whichever a user's guide chose:
#   Gaussian     loc, and scale; or root, lower triangular; or diagonal and factor
#   point        value
#   categorical  probs, with the states on a last axis
#   Wishart      df and root
#   the others   eta, as their factors have it
Arguments = Mapping[str, Tensor]


@dataclass(frozen=True)
class SampledMessage:
    """From all the sampled terms together, to a Gaussian."""

    gradient: Tensor  # (D,)
    curvature: Tensor  # (D, D), or (D,) for its diagonal

    def __add__(self, other: "SampledMessage") -> "SampledMessage":
        lower, higher = sorted((self.curvature, other.curvature), key=Tensor.dim)
        curvature = higher + (lower if lower.dim() == higher.dim() else lower.diag())
        return SampledMessage(self.gradient + other.gradient, curvature)


@dataclass
class Messages:
    """All that one block receives."""

    linear: Tensor  # (D,), the coefficients of the terms that are linear in the coordinates
    # From the other terms that see the block through a design: it, the gradient, the curvature.
    rows: list[tuple[CurvedDesign, Tensor, Tensor]] = field(default_factory=list)
    sampled: SampledMessage | None = None
    natural: Tensor | None = None  # from quadrature and draws, to any family but the Gaussian
    noisy: bool = False
    disposable: bool = False  # a step that cannot fail may use up their memory
    # The rows are one rank's. Whatever is assembled from them must be summed over these.
    ranks: Ranks = ALONE

    def add(self, design: Design, gradient: Tensor, curvature: Tensor | None = None) -> None:
        vars(self).pop("gradient", None)
        if curvature is None:
            design.add_transposed(gradient, self.linear)
        else:
            assert isinstance(design, CurvedDesign)
            self.rows.append((design, gradient, curvature))

    def add_natural(self, natural: Tensor) -> None:
        self.natural = natural if self.natural is None else self.natural + natural

    def divided(self, weight: float) -> "Messages":
        """For a local latent, whose entropy is scaled as its terms are."""
        rows = [(design, slope / weight, bend / weight) for design, slope, bend in self.rows]
        sampled = self.sampled and SampledMessage(
            self.sampled.gradient / weight, self.sampled.curvature / weight
        )
        natural = None if self.natural is None else self.natural / weight
        return Messages(self.linear / weight, rows, sampled, natural, self.noisy)

    def over(self, ranks: Ranks) -> "Messages":
        """From the shards of all ranks."""
        sampled = self.sampled and SampledMessage(
            ranks.sum(self.sampled.gradient), ranks.sum(self.sampled.curvature)
        )
        natural = None if self.natural is None else ranks.sum(self.natural)
        # A curvature that is not finite spoils the gradient, so that every rank sees it.
        spoilers = (0 * weights.sum() for _, weights in self.curved)
        shares = (design.transpose(gradient) for design, gradient, _ in self.rows)
        own = sum(itertools.chain(spoilers, shares), torch.zeros_like(self.linear))
        linear, rest = ranks.sum(torch.stack([self.linear, own]))
        summed = Messages(linear, self.rows, sampled, natural, self.noisy, ranks=ranks)
        summed.gradient = linear + rest + (sampled.gradient if sampled else 0)
        return summed

    def in_float32(self) -> "Messages":
        """With the same gradient, and a curvature from rough products."""
        rough = replace(self, rows=[(design.in_float32(), *site) for design, *site in self.rows])  # type: ignore[misc]
        rough.gradient = self.gradient
        return rough

    @property
    def curved(self) -> list[tuple[CurvedDesign, Tensor]]:
        return [(design, curvature) for design, _, curvature in self.rows]

    @cached_property
    def gradient(self) -> Tensor:
        start = self.linear + self.sampled.gradient if self.sampled else self.linear
        shares = (design.transpose(gradient) for design, gradient, _ in self.rows)
        return self._total(shares, start)

    def _total(self, shares: Iterable[Tensor], start: Tensor) -> Tensor:
        if self.ranks is ALONE:
            return sum(shares, start)
        return start + self.ranks.sum(sum(shares, torch.zeros_like(start)))

    @cached_property
    def curvature(self) -> Tensor:
        """The precision that a full step would give, ``(D, D)``."""
        total = self.linear.new_zeros(len(self.linear), len(self.linear))
        for design, weights in self.curved:
            design.add_gram(weights, total)
        total = self.ranks.sum(total)
        if self.sampled:
            sampled = self.sampled.curvature
            (total if sampled.dim() == 2 else total.diagonal()).add_(sampled)
        return total

    @cached_property
    def curvature_diagonal(self) -> Tensor:
        sampled = self.sampled.curvature if self.sampled else torch.zeros_like(self.linear)
        shares = (design.gram_diagonal(weights) for design, weights in self.curved)
        return self._total(shares, sampled.diagonal() if sampled.dim() == 2 else sampled)

    def is_finite(self) -> bool:
        tensors = [self.gradient, *(weights for _, weights in self.curved)]
        tensors += [self.sampled.curvature] if self.sampled else []
        tensors += [] if self.natural is None else [self.natural]
        return math.isfinite(torch.stack([x.sum() for x in tensors]).sum())


def positive_precision_update(precision: Tensor, change: Tensor) -> Tensor:
    """A precision after a change that one coordinate's few draws suggest.

    The second-order term of Lin, Schmidt and Khan (2020) keeps it positive, and makes noise stiffen
    a coordinate rather than set it loose. It vanishes with the rate, so no fixed point moves.
    """
    return precision + torch.minimum(change + change.square() / (2 * precision), 1.5 * change.abs())


class Factor(Family, ABC):
    """One member of a family, with one structure.

    It is immutable, so that a rejected or failed step has nothing to undo.
    """

    structure: ClassVar[type[Structure]]  # set as the class enters the catalogue

    # Whether the step that led here was the natural-gradient step of all the parameters.
    steps_naturally = True
    # Whether a jump from the last iterates saves more time than it takes.
    is_worth_extrapolating = True
    # By how much, per coordinate, the ELBO may vary with parameters that are no part of q.
    slack: ClassVar[float] = 0.0

    fixed_fields: ClassVar[tuple[str, ...]] = ()  # that no step changes

    mean: Tensor  # (D,), of the coordinates

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def condition_estimate(self) -> float:
        """As for a ``Covariance``. Only a dense Gaussian knows it, and has rough products."""
        return math.inf

    @property
    def value_in_place_of_draws(self) -> Tensor | None:
        """The latent's mean in its own support, if the factor has no ``draw``."""
        return None

    def pattern_for(self, planned: Tensor | None) -> Tensor | None:
        """Its own pattern, as it serves a block that was planned with this one."""
        return None if self.structure.is_full else planned

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> "Factor":
        """A first factor, with about this flat mean and variance of the unconstrained values.

        ``latent`` is the block's first one. A discrete family ignores the values.
        """
        raise NotImplementedError

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> "Factor":
        """The factor of the sites of a user's guide, from their distributions' arguments."""
        raise NotImplementedError

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        """The inverse of ``from_arguments`` up to shapes, for the site with this ``span`` of u."""
        raise NotImplementedError

    def symmetric_divergence(self, other: "Factor") -> Tensor:
        """KL(self ‖ other) + KL(other ‖ self), for a factor of the same class."""
        return other.divergence(self) + self.divergence(other)

    def concentrated(self, times: float) -> "Factor":
        """With about the same centre, and standard deviations that many ``times`` smaller."""
        return self

    def shifted(self, change: Tensor) -> "Factor":
        """Moved by a ``(D,)`` change of the coordinates, if the family can be."""
        return self

    def with_fields(self, fields: Mapping[str, Tensor]) -> "Factor":
        """Another factor for the same block."""
        return self.from_fields(fields)

    def prior_objective(self, messages: Messages) -> Tensor:
        """With tied sites, a function whose gradient in the prior's parameters is the ELBO's."""
        raise NotImplementedError

    def variance(self, design: Design) -> Tensor:
        """Var[A u] in each row. The planner asks it only of Gaussians."""
        raise NotImplementedError

    def log_mean_exp(self, design: Design) -> Tensor:
        """log E[exp(A u)] in each row. The planner asks it only of Gaussians and Gammas."""
        raise NotImplementedError

    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normal noise to unconstrained values, continuously in the parameters."""
        raise NotImplementedError

    @abstractmethod
    def entropy(self) -> Tensor:
        """Of u for a Gaussian or a Gamma, whose Jacobian is a term; else of the value."""

    @abstractmethod
    def divergence(self, other: "Factor") -> Tensor:
        """KL(self ‖ other), for a factor of the same class."""

    @abstractmethod
    def step(self, messages: Messages, rate: float) -> "Factor | None":
        """λ ← (1 - β) λ + β Σ messages, or None if that leaves the family's domain."""

    @abstractmethod
    def to_fields(self) -> dict[str, Tensor]:
        """Unconstrained tensors that describe the factor. Saved files depend on their names.

        If the factor is a batch of independent units, that is the first axis of each. A field
        named ``pattern`` holds indices, which say how the units are laid out.
        """

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Factor":
        """The inverse of ``to_fields``, differentiable in the tensors."""
