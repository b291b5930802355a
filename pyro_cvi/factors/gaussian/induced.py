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
from pyro_cvi.factors.gaussian.conjugate_gradients import EXACT_TOLERANCE
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.dual_bound import Received, dual_bound
from pyro_cvi.factors.gaussian.interpolation import Interpolation, Transfer
from pyro_cvi.factors.gaussian.products import symmetric_product
from pyro_cvi.factors.gaussian.stacked import StackedGaussian, times
from pyro_cvi.factors.structure import Structure
from pyro_cvi.utils import work

# The relative residual for the mean's direction in a step that is not conjugate. Such a step is
# only approximate in any case, and the next one corrects it.
_ROUGH_TOLERANCE = 1e-2
# With more entries in the precisions than this, extrapolating takes more time than it saves.
_MAX_EXTRAPOLATED_ENTRIES = 2**17
_CALLS_PER_STEP = 400  # with reading and writing q, as ``work`` counts them


def _plus_identity(matrices: Tensor, amount: float) -> Tensor:
    """Add ``amount`` to the diagonals in place, and return the matrices."""
    matrices.diagonal(0, -1, -2).add_(amount)
    return matrices


class Inducing(Structure):
    """The structure of a sparse GP's values, whose q is held by the GP itself."""

    key = "inducing"
    has_tied_sites = True


class InducedGaussian(DiagonalGaussian):
    """The independent marginals of a sparse GP's values f, at the inputs of one batch.

    ``inducing`` is q(v), over M whitened inducing values for each of G latent functions.
    ``interpolation`` maps v to f. The mean and the variances are those of f, while the size, the
    divergence and the saved fields are those of q(v).
    """

    structure = Inducing

    def __init__(
        self, interpolation: Interpolation, inducing: StackedGaussian, share: float = 1.0
    ) -> None:
        self.interpolation = interpolation
        self.inducing = inducing
        self.share = share  # multiplies a step's rate; below one if the batch is a short one
        self.is_worth_extrapolating = inducing.tril.numel() <= _MAX_EXTRAPOLATED_ENTRIES
        self._last: tuple[Messages, Received] | None = None  # the cache of ``_received``

    @cached_property
    @torch.no_grad()
    def _latent_mean(self) -> Tensor:
        """The ``(G, R)`` means of the latent functions at the inputs."""
        return self.interpolation.offset + self.interpolation.apply(self.inducing.means)

    @cached_property
    @torch.no_grad()
    def _latent_variance(self) -> Tensor:
        """The ``(G, R)`` variances of the latent functions at the inputs."""
        interpolation = self.interpolation
        return interpolation.residual + self.inducing.column_variances(interpolation.matrix)

    @cached_property
    @torch.no_grad()
    def mean(self) -> Tensor:  # type: ignore[override]
        return self.interpolation.mixed(self._latent_mean)

    @cached_property
    @torch.no_grad()
    def marginal_variance(self) -> Tensor:
        variance = self.interpolation.mixed(self._latent_variance, squared=True)
        return variance + self.interpolation.jitter

    @cached_property
    def precision(self) -> Tensor:  # type: ignore[override]
        return 1 / self.marginal_variance.clamp(min=torch.finfo(self.mean.dtype).tiny)

    @property
    def size(self) -> int:
        return self.inducing.size

    def entropy(self) -> Tensor:
        """Return -KL(q(v) ‖ N(0, I)), which takes the entropy's place in the ELBO."""
        inducing = self.inducing
        second_moment = inducing.total_variance + inducing.mean.square().sum()
        return (inducing.size - second_moment - inducing.log_det_precision) / 2

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, InducedGaussian)
        return self.inducing.divergence(other.inducing)

    def symmetric_divergence(self, other: Factor) -> Tensor:
        # The diagonal's formula would compare the rows' marginals, and not the inducing values.
        return self.divergence(other) + other.divergence(self)

    def holding(self, inducing: StackedGaussian) -> "InducedGaussian":
        """Return the factor whose q(v) is the member of its family nearest to ``inducing``.

        That is ``inducing`` itself unless q is mean-field. Then the nearest in KL(q ‖ ·) keeps the
        diagonal of the precision along the interpolation's ``axes``.
        """
        axes = self.interpolation.axes
        if axes is not None:
            rows = torch.linalg.solve_triangular(axes.mT, inducing.tril, upper=True)
            root = axes.mT * rows.norm(dim=-1).unsqueeze(-2)
            nearest = StackedGaussian.of(inducing.means, root @ root.mT)
            if nearest is None:  # rounding has made the product singular, which QR avoids
                nearest = StackedGaussian(inducing.mean, lower_root(root))
            inducing = nearest
        return InducedGaussian(self.interpolation, inducing, self.share)

    def narrowed(self, sd: float) -> "InducedGaussian":
        """Return the factor with q(v) shrunk until Aᵀ v has no deviation above ``sd``."""
        widest = (self._latent_variance - self.interpolation.residual).max().sqrt()
        tril = self.inducing.tril * max(self.interpolation.ranks.max(float(widest)) / sd, 1)
        return self.holding(StackedGaussian(self.inducing.mean, tril))

    def concentrated(self, times: float) -> "InducedGaussian":
        return self.holding(StackedGaussian(self.inducing.mean, self.inducing.tril * times))

    def shifted(self, change: Tensor) -> "InducedGaussian":
        """Return the factor unmoved, since its coordinates f are not free."""
        return self

    def through(self, interpolation: Interpolation) -> "InducedGaussian":
        """Return the factor with the same q(v), at other inputs or under other parameters.

        If the new interpolation equals the old one in value, the cached marginals are kept.
        """
        if not interpolation.adopt_if_equal(self.interpolation):
            return InducedGaussian(interpolation, self.inducing)
        other = copy.copy(self)
        other.interpolation = interpolation
        other._last = None
        return other

    @torch.no_grad()
    def following(self, interpolation: Interpolation, transfer: Transfer) -> "InducedGaussian":
        """Return the factor under other parameters, with its sites held fixed.

        The sites' precision is Λ = P - s I, where s is the ``prior_share``. With the transfer
        v = T v′ + c, the new q(v′) has the precision P′ = Tᵀ Λ T + s I and the mean
        P′⁻¹ Tᵀ (P m - Λ c). If that is improper or nearly so, q(v) is held fixed instead.
        """
        matrix, shift = transfer
        old = self.inducing
        share = interpolation.prior_share
        sites = _plus_identity(old.precisions.clone(), -share)
        precisions = _plus_identity(symmetric_product(matrix.mT, matrix.mT @ sites), share)
        # Negative sites can leave q improper under the new prior, or all but so.
        new = StackedGaussian.of(old.means, precisions)
        if new is None or (share and not new.total_variance < old.total_variance + old.size):
            return InducedGaussian(interpolation, old)
        natural_mean = times(sites, old.means - shift) + share * old.means
        new.mean = new.solve(times(matrix.mT, natural_mean)).reshape(-1)
        return InducedGaussian(interpolation, new)

    @torch.no_grad()
    def _received(self, messages: Messages) -> Received:
        """Return the messages in terms of the latent functions and of v. The last is cached."""
        if self._last is None or self._last[0] is not messages:
            interpolation = self.interpolation
            matrix, ranks = interpolation.matrix, interpolation.ranks
            slope = interpolation.unmixed(messages.gradient)
            bend = interpolation.unmixed(messages.curvature_diagonal, squared=True)
            gram = ranks.sum(symmetric_product(matrix * bend.unsqueeze(-2), matrix))
            # The prior N(0, I) adds -m to the gradient and I to the precision.
            gradient = ranks.sum(interpolation.transpose(slope)) - self.inducing.means
            self._last = messages, Received(slope, bend, gradient, _plus_identity(gram, 1))
        return self._last[1]

    def _coupling(self, messages: Messages, rate: float) -> Callable[[Tensor], Tensor] | None:
        """Return the product with the curvature that the precisions leave out, times the rate.

        The function maps ``(G, M)`` to ``(G, M)``. It is None if nothing is left out, that is, if
        no value mixes latent functions and no row of a term reads several values.
        """
        interpolation = self.interpolation
        received = self._received(messages)
        is_diagonal = not interpolation.mixes and all(
            design.selects for design, _ in messages.curved
        )
        if interpolation.ranks.all(is_diagonal):
            return None

        def multiply(vectors: Tensor) -> Tensor:
            latent = interpolation.apply(vectors)
            values = interpolation.mixed(latent)
            start = messages.sampled.curvature * values if messages.sampled else 0 * values
            products = (design.gram_times(weights, values) for design, weights in messages.curved)
            left_out = interpolation.unmixed(sum(products, start)) - received.bend * latent
            return rate * interpolation.ranks.sum(interpolation.transpose(left_out))

        return multiply

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Take the step of a dense Gaussian on the q(v) of each latent function.

        The mean moves by the full curvature, including what q leaves out of its covariance.
        """
        old = self.inducing
        inducing = old.means.shape[-1]
        work.add(_CALLS_PER_STEP, 0, 6 * old.means.numel() * inducing * (inducing + self.size))
        received = self._received(messages)
        rate = rate * self.share
        precisions = received.precisions
        if rate != 1:
            precisions = old.precisions.lerp(precisions, rate)
        new = StackedGaussian.of(old.means, precisions)
        if new is None:
            return None
        coupling = self._coupling(messages, rate)
        if coupling is None:
            move = new.solve(received.gradient)
        else:
            # Only a conjugate step is given disposable messages, and it can reach the optimum.
            tolerance = EXACT_TOLERANCE if messages.disposable else _ROUGH_TOLERANCE
            move = new.solve_coupled(received.gradient, coupling, tolerance)
        new.mean = old.mean + rate * move.reshape(-1)
        result = self.holding(new)
        result.steps_naturally = coupling is None and self.interpolation.axes is None
        return result

    def prior_objective(self, messages: Messages) -> Tensor:
        """Return a scalar with the ELBO's gradient in the parameters, as q follows them.

        ``dual_bound`` covers the kernel and the mean. Learned mixing weights add their effect on
        the means and the variances of f.
        """
        interpolation = self.interpolation
        total = dual_bound(interpolation, self.inducing, self._received(messages))
        if interpolation.mixing and interpolation.mixing.coef.requires_grad:
            total = total + messages.gradient @ interpolation.mixed(self._latent_mean)
            variance = interpolation.mixed(self._latent_variance, squared=True)
            total = total - messages.curvature_diagonal @ variance / 2
        return total

    def to_fields(self) -> dict[str, Tensor]:
        return self.inducing.to_fields()

    def with_fields(self, fields: Mapping[str, Tensor]) -> Factor:
        inducing = StackedGaussian.from_fields(fields)
        assert isinstance(inducing, StackedGaussian)
        return self.holding(inducing)
