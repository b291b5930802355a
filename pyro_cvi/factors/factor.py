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

# In a noisy step, a precision grows by at most this multiple of the suggested change. Otherwise
# the second-order term would square an outlier among the draws.
_MAX_GROWTH_PER_CHANGE = 1.5


@dataclass(frozen=True)
class SampledMessage:
    """The message that a Gaussian receives from all the sampled terms together."""

    gradient: Tensor  # (D,)
    curvature: Tensor  # (D, D), or (D,) for its diagonal
    # The ``(S, D)`` noise and the gradients at its draws, for a structure that has probes.
    drawn: tuple[Tensor, Tensor] | None = None

    def divided(self, weight: float) -> "SampledMessage":
        drawn = self.drawn and (self.drawn[0], self.drawn[1] / weight)
        return SampledMessage(self.gradient / weight, self.curvature / weight, drawn)

    def __add__(self, other: "SampledMessage") -> "SampledMessage":
        """Return the sum, whose curvature is a full matrix if either summand's is."""
        lower, higher = sorted((self.curvature, other.curvature), key=Tensor.dim)
        if lower.dim() != higher.dim():
            lower = lower.diag()
        return SampledMessage(self.gradient + other.gradient, higher + lower)


@dataclass
class Messages:
    """The messages that one block receives from all the terms that depend on it.

    A term that sees the block through a design A sends a gradient g and a curvature H for its rows.
    They add Aᵀ g to the block's gradient and Aᵀ H A to its curvature. Those products are formed
    only on demand, so that each structure can assemble just the entries that it keeps.
    """

    linear: Tensor  # (D,), the coefficients of the terms that are linear in the coordinates
    # The triples (A, g, H) of the terms that have a curvature.
    rows: list[tuple[CurvedDesign, Tensor, Tensor]] = field(default_factory=list)
    sampled: SampledMessage | None = None
    natural: Tensor | None = None  # from quadrature and draws, to any family but the Gaussian
    noisy: bool = False  # whether they are random estimates
    disposable: bool = False  # whether a step that cannot fail may overwrite their tensors
    # The rows are one rank's. Whatever is assembled from them must be summed over these.
    ranks: Ranks = ALONE

    def add(self, design: Design, gradient: Tensor, curvature: Tensor | None = None) -> None:
        """Add one term's message. Without a curvature, it goes straight into ``linear``."""
        for total in ("gradient", "curvature", "curvature_diagonal"):
            vars(self).pop(total, None)  # it is now out of date
        if curvature is None:
            design.add_transposed(gradient, self.linear)
        else:
            assert isinstance(design, CurvedDesign)
            self.rows.append((design, gradient, curvature))

    def add_natural(self, natural: Tensor) -> None:
        """Add a message that is already in the shape of the factor's natural parameters."""
        self.natural = natural if self.natural is None else self.natural + natural

    def divided(self, weight: float) -> "Messages":
        """Return the messages divided by the weight of the block's entropy.

        A local latent's entropy is scaled as its terms are, so the scale cancels in its step.
        """
        rows = [
            (design, gradient / weight, curvature / weight)
            for design, gradient, curvature in self.rows
        ]
        sampled = self.sampled and self.sampled.divided(weight)
        natural = None if self.natural is None else self.natural / weight
        return Messages(self.linear / weight, rows, sampled, natural, self.noisy)

    def over(self, ranks: Ranks) -> "Messages":
        """Return the messages summed over the shards of all ranks.

        The rows stay on their own rank, and a curvature is summed when it is assembled from them.
        """
        sampled = None
        if self.sampled:
            sampled = SampledMessage(
                ranks.sum(self.sampled.gradient), ranks.sum(self.sampled.curvature)
            )
        natural = None if self.natural is None else ranks.sum(self.natural)
        # A curvature that is not finite turns the gradient into NaN, so that every rank sees it.
        zeros_or_nans = (0 * weights.sum() for _, weights in self.curved)
        shares = (design.transpose(gradient) for design, gradient, _ in self.rows)
        from_local_rows = sum(itertools.chain(zeros_or_nans, shares), torch.zeros_like(self.linear))
        linear, from_rows = ranks.sum(torch.stack([self.linear, from_local_rows]))
        summed = Messages(linear, self.rows, sampled, natural, self.noisy, ranks=ranks)
        summed.gradient = linear + from_rows + (sampled.gradient if sampled else 0)
        return summed

    def in_float32(self) -> "Messages":
        """Return messages with the same gradient, whose curvature may use float32 products."""
        rows = [
            (design.in_float32(), gradient, curvature) for design, gradient, curvature in self.rows
        ]
        rough = replace(self, rows=rows)
        rough.gradient = self.gradient
        return rough

    @property
    def curved(self) -> list[tuple[CurvedDesign, Tensor]]:
        """The design A and the curvature H of each term in ``rows``."""
        return [(design, curvature) for design, _, curvature in self.rows]

    @cached_property
    def gradient(self) -> Tensor:
        """The ``(D,)`` total E[∇f] of the linear terms, the sampled terms and the rows."""
        start = self.linear + self.sampled.gradient if self.sampled else self.linear
        shares = (design.transpose(gradient) for design, gradient, _ in self.rows)
        return self._total(shares, start)

    def _total(self, shares: Iterable[Tensor], start: Tensor) -> Tensor:
        """Return ``start`` plus the sum of the rows' ``shares`` over all ranks."""
        if self.ranks is ALONE:
            return sum(shares, start)
        return start + self.ranks.sum(sum(shares, torch.zeros_like(start)))

    @cached_property
    def curvature(self) -> Tensor:
        """The ``(D, D)`` total -E[∇²f], which is a Gaussian's precision after a full step."""
        total = self.linear.new_zeros(len(self.linear), len(self.linear))
        for design, weights in self.curved:
            design.add_gram(weights, total)
        total = self.ranks.sum(total)
        if self.sampled:
            if self.sampled.curvature.dim() == 2:
                total.add_(self.sampled.curvature)
            else:
                total.diagonal().add_(self.sampled.curvature)
        return total

    @cached_property
    def curvature_diagonal(self) -> Tensor:
        """The ``(D,)`` diagonal of ``curvature``, computed without assembling that matrix."""
        sampled = self.sampled.curvature if self.sampled else torch.zeros_like(self.linear)
        shares = (design.gram_diagonal(weights) for design, weights in self.curved)
        return self._total(shares, sampled.diagonal() if sampled.dim() == 2 else sampled)

    def is_finite(self) -> bool:
        """Return whether all the messages are finite, with one read from the device."""
        tensors = [self.gradient, *(weights for _, weights in self.curved)]
        if self.sampled:
            tensors.append(self.sampled.curvature)
        if self.natural is not None:
            tensors.append(self.natural)
        return math.isfinite(torch.stack([tensor.sum() for tensor in tensors]).sum())


def positive_precision_update(precision: Tensor, change: Tensor) -> Tensor:
    """Return the precisions p after a noisy change δ, as p + δ + δ² / (2 p), element by element.

    The second-order term is that of Lin, Schmidt and Khan (2020). It keeps the result positive, and
    makes noise narrow a coordinate rather than widen it. It vanishes with the rate, so no fixed
    point moves. The increase is capped at a small multiple of |δ|.
    """
    corrected = change + change.square() / (2 * precision)
    return precision + torch.minimum(corrected, _MAX_GROWTH_PER_CHANGE * change.abs())


class Factor(Family, ABC):
    """One distribution from a family, stored with one structure.

    It is immutable, so that a rejected or failed step has nothing to undo.
    """

    structure: ClassVar[type[Structure]]  # set when the class is registered in the catalogue

    # Whether the step that led here was the natural-gradient step of all the parameters.
    steps_naturally = True
    # Whether a jump from the last iterates saves more time than it takes.
    is_worth_extrapolating = True
    is_located: ClassVar[bool] = False  # it has the methods of ``located.Located``
    # By how much, per coordinate, the ELBO may vary with parameters that are no part of q.
    slack: ClassVar[float] = 0.0

    fixed_fields: ClassVar[tuple[str, ...]] = ()  # the names of the fields that no step changes

    mean: Tensor  # (D,), the expectation of the coordinates

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def condition_estimate(self) -> float:
        """The factor Σᵢ Pᵢᵢ Σᵢᵢ by which rounding errors grow in q's metric; infinite if unknown.

        Only a dense Gaussian knows it, so no other factor uses float32 products.
        """
        return math.inf

    @property
    def value_in_place_of_draws(self) -> Tensor | None:
        """The mean of the latent in its own support, or None if the factor can be drawn from."""
        return None

    def pattern_for(self, planned: Tensor | None) -> Tensor | None:
        """Return the pattern that this factor really has, given the one planned for its block."""
        return None if self.structure.is_full else planned

    @classmethod
    def starting_at(
        cls, latent: Latent, mean: Tensor, variance: Tensor, pattern: Tensor | None
    ) -> "Factor":
        """Return a first factor whose unconstrained values have about these flat moments.

        ``latent`` is the block's first latent. A discrete family ignores the moments.
        """
        raise NotImplementedError

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> "Factor":
        """Return the factor for sites of a user's guide, given their distributions' arguments."""
        raise NotImplementedError

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        """Return the arguments of the distribution of the site that has this ``span`` of u.

        This is the inverse of ``from_arguments``, up to shapes.
        """
        raise NotImplementedError

    def restricted(self, new: "Factor", constants: Mapping[str, Tensor]) -> "Factor":
        """Return the factor nearest to ``new`` that shares some of its arguments with this one.

        ``constants`` has a mask of those elements for each of the ``Arguments``, in the factor's
        own layout. For a short step, nearness is in the Fisher metric, so that steps stop exactly
        where the ELBO is flat in the other arguments.
        """
        raise NotImplementedError

    def symmetric_divergence(self, other: "Factor") -> Tensor:
        """Return KL(self ‖ other) + KL(other ‖ self), for a factor of the same class."""
        return other.divergence(self) + self.divergence(other)

    def concentrated(self, times: float) -> "Factor":
        """Return a factor with about the same centre, and deviations that many ``times`` smaller.

        A family that cannot be narrowed returns itself.
        """
        return self

    def shifted(self, change: Tensor) -> "Factor":
        """Return the factor moved by a ``(D,)`` change, or itself if its family has no location."""
        return self

    def remembered(self) -> "Factor":
        """Return the same factor for a history of steps, which needs only its divergences."""
        return self

    def with_fields(self, fields: Mapping[str, Tensor]) -> "Factor":
        """Return the factor for the same block that has these values of ``to_fields``."""
        return self.from_fields(fields)

    def prior_objective(self, messages: Messages) -> Tensor:
        """Return a scalar whose gradient in the prior's parameters is that of the ELBO.

        Only a factor with tied sites has one.
        """
        raise NotImplementedError

    def variance(self, design: Design) -> Tensor:
        """Return Var[A u] for each row. The planner asks it only of Gaussians."""
        raise NotImplementedError

    def log_mean_exp(self, design: Design) -> Tensor:
        """Return log E[exp(A u)] for each row. The planner asks it only of Gaussians and Gammas."""
        raise NotImplementedError

    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normal noise to unconstrained values, from and to the last axis.

        The noise has ``noise_size`` columns. For a continuous family, the values are continuous in
        the parameters.
        """
        raise NotImplementedError

    @abstractmethod
    def entropy(self) -> Tensor:
        """Return the entropy, as a scalar.

        For a Gaussian or a Gamma it is the entropy of u, because the Jacobian of the transform is
        one of the model's terms. For the other families it is that of the latent's value.
        """

    @abstractmethod
    def divergence(self, other: "Factor") -> Tensor:
        """Return KL(self ‖ other) as a scalar, for a factor of the same class."""

    @abstractmethod
    def step(self, messages: Messages, rate: float) -> "Factor | None":
        """Return the factor after a natural-gradient step, or None if that leaves the domain.

        The step is λ ← (1 - β) λ + β Σ messages, for natural parameters λ and the ``rate`` β.
        """

    @abstractmethod
    def to_fields(self) -> dict[str, Tensor]:
        """Return unconstrained tensors that describe the factor. Saved files use their names.

        If the factor is a batch of independent units, that is the first axis of each. A field
        named ``pattern`` holds indices, which say how the units are laid out.
        """

    @classmethod
    @abstractmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "Factor":
        """Return the factor that ``to_fields`` described, differentiably in the tensors."""
