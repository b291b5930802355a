"""A point estimate of probabilities, whose conjugate step is EM's."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.dirichlet import Dirichlet
from pyro_cvi.factors.structure import SingleValue
from pyro_cvi.tracing.latents import Latent

# An outcome without counts keeps this share, so that its logarithm is finite in float32 too.
_LEAST_SHARE = 1e-7


@factor_for(Dirichlet, SingleValue)
class SimplexPoint(Dirichlet):
    """A point estimate of U probability vectors, which are the rows of η normalized.

    The total of each row is the count behind the estimate, which gives the metric for its steps.
    """

    @cached_property
    def value(self) -> Tensor:
        """The ``(U, K)`` estimated probabilities."""
        return self.eta / self.eta.sum(-1, keepdim=True)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.value.log().reshape(-1)

    @property
    def value_in_place_of_draws(self) -> Tensor:
        return self.value

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        return cls(cls.to_units(sites[0]["value"]))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"value": self.from_units(self.value)}

    def entropy(self) -> Tensor:
        return self.eta.new_zeros(())

    def divergence(self, other: Factor) -> Tensor:
        """Return Σ n KL(p ‖ p′) over the units, where n is the larger of the two counts."""
        assert isinstance(other, SimplexPoint)
        counts = self.eta.sum(-1, keepdim=True).maximum(other.eta.sum(-1, keepdim=True))
        return (counts * self.value).reshape(-1) @ (self.mean - other.mean)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Move the probabilities towards the normalized counts. A unit with none stays as it is."""
        counts = messages.linear.reshape(self.eta.shape).clamp(min=0)
        total = counts.sum(-1, keepdim=True)
        eta = (total * self.value).lerp(counts, rate).maximum(_LEAST_SHARE * total)
        return type(self)(eta.where(total > 0, self.eta))


@factor_for(Beta, SingleValue)
class BetaPoint(SimplexPoint):
    """A point estimate of single probabilities, each held with its complement."""

    @classmethod
    def to_units(cls, value: Tensor) -> Tensor:
        return Beta.to_units(value)

    @classmethod
    def from_units(cls, units: Tensor) -> Tensor:
        return Beta.from_units(units)
