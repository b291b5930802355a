"""The marginals that a sparse GP's q(v) gives its values f, as a factor of q.

To the model's terms it is a diagonal Gaussian over f. Their messages pass through the interpolation
to q(v), whose M×M natural parameters are the tied sites plus the prior's. In place of an entropy it
has -KL(q(v) ‖ p(v)).
"""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import lower_root
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.dual_bound import Received, dual_bound
from pyro_cvi.factors.gaussian.interpolation import Interpolation, Transfer
from pyro_cvi.factors.gaussian.products import symmetric_product
from pyro_cvi.factors.gaussian.stacked import StackedGaussian, times
from pyro_cvi.factors.structure import Structure

_EXACT_SOLVE, _ROUGH_SOLVE = 1e-8, 1e-2
_MOST_EXTRAPOLATED = 2**17  # entries of the precisions


def _plus_identity(matrices: Tensor, amount: float) -> Tensor:
    matrices.diagonal(0, -1, -2).add_(amount)
    return matrices


class Inducing(Structure):
    """The structure of a sparse GP's values, whose q is held by the GP itself."""

    key = "inducing"
    has_tied_sites = True


class InducedGaussian(DiagonalGaussian):
    structure = Inducing

    def __init__(
        self, interpolation: Interpolation, inducing: StackedGaussian, share: float = 1.0
    ) -> None:
        self.interpolation, self.inducing = interpolation, inducing
        self.share = share  # of a step's rate, that so short a batch deserves
        self.is_worth_extrapolating = inducing.tril.numel() <= _MOST_EXTRAPOLATED
        self._last: tuple[Messages, Received] | None = None

    @cached_property
    @torch.no_grad()
    def _latent_mean(self) -> Tensor:
        return self.interpolation.offset + self.interpolation.apply(self.inducing.means)

    @cached_property
    @torch.no_grad()
    def _latent_variance(self) -> Tensor:
        own = self.interpolation
        return own.residual + self.inducing.column_variances(own.matrix)

    @cached_property
    @torch.no_grad()
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.interpolation.mixed(self._latent_mean)

    @cached_property
    @torch.no_grad()
    def marginal_variance(self) -> Tensor:
        return self.interpolation.mixed(self._latent_variance, True) + self.interpolation.jitter

    @cached_property
    def precision(self) -> Tensor:  # type: ignore[override]
        return 1 / self.marginal_variance.clamp(min=torch.finfo(self.mean.dtype).tiny)

    @property
    def size(self) -> int:
        return self.inducing.size

    def entropy(self) -> Tensor:
        own = self.inducing
        spread = own.total_variance + own.mean.square().sum()
        return (own.size - spread - own.log_det_precision) / 2

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, InducedGaussian)
        return self.inducing.divergence(other.inducing)

    def holding(self, inducing: StackedGaussian) -> "InducedGaussian":
        """With the q(v) of its own family that is nearest to this one in KL(q ‖ ·)."""
        if (axes := self.interpolation.axes) is not None:
            rows = torch.linalg.solve_triangular(axes.mT, inducing.tril, upper=True)
            root = axes.mT * rows.norm(dim=-1).unsqueeze(-2)
            nearest = StackedGaussian.of(inducing.means, root @ root.mT)
            inducing = nearest or StackedGaussian(inducing.mean, lower_root(root))
        return InducedGaussian(self.interpolation, inducing, self.share)

    def narrowed(self, sd: float) -> "InducedGaussian":
        """With q(v) shrunk until it gives no value more than this standard deviation."""
        widest = (self._latent_variance - self.interpolation.residual).max().sqrt()
        tril = self.inducing.tril * max(self.interpolation.ranks.max(float(widest)) / sd, 1)
        return self.holding(StackedGaussian(self.inducing.mean, tril))

    def concentrated(self, times: float) -> "InducedGaussian":
        return self.holding(StackedGaussian(self.inducing.mean, self.inducing.tril * times))

    def shifted(self, change: Tensor) -> "InducedGaussian":
        """Unmoved, since its coordinates are not free."""
        return self

    def through(self, interpolation: Interpolation) -> "InducedGaussian":
        """The same q(v), at other inputs or under other parameters."""
        if not interpolation.adopt_if_equal(self.interpolation):
            return InducedGaussian(interpolation, self.inducing)
        other = copy.copy(self)
        other.interpolation, other._last = interpolation, None
        return other

    @torch.no_grad()
    def following(self, interpolation: Interpolation, transfer: Transfer) -> "InducedGaussian":
        """Under other parameters, with the sites held fixed. Failing that, with q(v) held fixed."""
        (matrix, shift), old, share = transfer, self.inducing, interpolation.prior_share
        sites = _plus_identity(old.precisions.clone(), -share)
        precisions = _plus_identity(symmetric_product(matrix.mT, matrix.mT @ sites), share)
        # Negative sites can leave q improper under the new prior, or all but so.
        new = StackedGaussian.of(old.means, precisions)
        if new is None or (share and not new.total_variance < old.total_variance + old.size):
            return InducedGaussian(interpolation, old)
        pull = times(sites, old.means - shift) + share * old.means
        new.mean = new.solve(times(matrix.mT, pull)).reshape(-1)
        return InducedGaussian(interpolation, new)

    @torch.no_grad()
    def _received(self, messages: Messages) -> Received:
        if self._last is None or self._last[0] is not messages:
            own = self.interpolation
            slope = own.unmixed(messages.gradient)
            bend = own.unmixed(messages.curvature_diagonal, True)
            gram = own.ranks.sum(symmetric_product(own.matrix * bend.unsqueeze(-2), own.matrix))
            gradient = own.ranks.sum(own.transpose(slope)) - self.inducing.means
            self._last = messages, Received(slope, bend, gradient, _plus_identity(gram, 1))
        return self._last[1]

    def _coupling(self, messages: Messages, rate: float) -> Callable[[Tensor], Tensor] | None:
        """β times the curvature in the mean that the precisions leave out, if there is any."""
        own, received = self.interpolation, self._received(messages)
        if own.ranks.all(not own.mixes and all(design.selects for design, _ in messages.curved)):
            return None

        def multiply(vectors: Tensor) -> Tensor:
            latent = own.apply(vectors)
            values = own.mixed(latent)
            start = messages.sampled.curvature * values if messages.sampled else 0 * values
            bent = sum((design.gram_times(x, values) for design, x in messages.curved), start)
            return rate * own.ranks.sum(own.transpose(own.unmixed(bent) - received.bend * latent))

        return multiply

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """The mean moves by the full curvature, whatever q leaves out of its covariance."""
        old, received, rate = self.inducing, self._received(messages), rate * self.share
        blend = received.precisions if rate == 1 else old.precisions.lerp(received.precisions, rate)
        if (new := StackedGaussian.of(old.means, blend)) is None:
            return None
        if coupling := self._coupling(messages, rate):
            tolerance = _EXACT_SOLVE if messages.disposable else _ROUGH_SOLVE
            move = new.solve_coupled(received.gradient, coupling, tolerance)
        else:
            move = new.solve(received.gradient)
        new.mean = old.mean + rate * move.reshape(-1)
        result = self.holding(new)
        result.steps_naturally = coupling is None and self.interpolation.axes is None
        return result

    def prior_objective(self, messages: Messages) -> Tensor:
        """A function of the parameters, with the gradient that the ELBO has as q follows them."""
        own = self.interpolation
        total = dual_bound(own, self.inducing, self._received(messages))
        if own.mixing and own.mixing.coef.requires_grad:
            total = total + messages.gradient @ own.mixed(self._latent_mean)
            total = total - messages.curvature_diagonal @ own.mixed(self._latent_variance, True) / 2
        return total

    def to_fields(self) -> dict[str, Tensor]:
        return self.inducing.to_fields()

    def with_fields(self, fields: Mapping[str, Tensor]) -> Factor:
        inducing = StackedGaussian.from_fields(fields)
        assert isinstance(inducing, StackedGaussian)
        return self.holding(inducing)
