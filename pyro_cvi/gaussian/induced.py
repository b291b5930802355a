"""The marginals that a sparse GP's q(v) gives its values f, as a factor of q.

To the model's terms it is a diagonal Gaussian over f. Their messages pass through the interpolation
to q(v), whose M×M natural parameters are the tied sites plus the prior's. In place of an entropy it
has -KL(q(v) ‖ p(v)).
"""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.families.factor import Factor, Messages
from pyro_cvi.families.triangles import lower_root
from pyro_cvi.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.gaussian.interpolation import Interpolation, Transfer
from pyro_cvi.gaussian.stacked import StackedGaussian, times

_EXACT_SOLVE, _ROUGH_SOLVE = 1e-8, 1e-2


class _Received(NamedTuple):
    messages: Messages
    slope: Tensor  # (G, R)
    bend: Tensor  # (G, R)
    gradient: Tensor  # (G, M), of the ELBO in the mean of v
    precisions: Tensor  # (G, M, M), after a full step


def _plus_identity(matrices: Tensor, amount: float) -> Tensor:
    matrices.diagonal(0, -1, -2).add_(amount)
    return matrices


class InducedGaussian(DiagonalGaussian):
    def __init__(
        self, interpolation: Interpolation, inducing: StackedGaussian, share: float = 1.0
    ) -> None:
        self.interpolation, self.inducing = interpolation, inducing
        self.share = share  # of a step's rate, that so short a batch deserves
        self._last: _Received | None = None

    @cached_property
    @torch.no_grad()
    def _latent_mean(self) -> Tensor:
        return self.interpolation.offset + self.interpolation.apply(self.inducing.means)

    @cached_property
    @torch.no_grad()
    def _latent_variance(self) -> Tensor:
        own = self.interpolation
        white = torch.linalg.solve_triangular(self.inducing.tril, own.matrix, upper=False)
        return own.residual + white.square_().sum(-2)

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

    @property
    def footprint(self) -> int:
        return self.inducing.tril.numel() // 8

    def entropy(self) -> Tensor:
        own = self.inducing
        spread = own.covariances.diagonal(0, -1, -2).sum() + own.mean.square().sum()
        return (own.size - spread - own.log_det_precision) / 2

    def divergence(self, other: Factor) -> Tensor:
        assert isinstance(other, InducedGaussian)
        return self.inducing.divergence(other.inducing)

    def holding(self, inducing: StackedGaussian) -> "InducedGaussian":
        """With the q(v) of its own family that is nearest to this one in KL(q ‖ ·)."""
        if (axes := self.interpolation.axes) is not None:
            rows = torch.linalg.solve_triangular(axes.detach().mT, inducing.tril, upper=True)
            root = axes.detach().mT * rows.norm(dim=-1).unsqueeze(-2)
            nearest = StackedGaussian.of(inducing.means, root @ root.mT)
            inducing = nearest or StackedGaussian(inducing.mean, lower_root(root))
        return InducedGaussian(self.interpolation, inducing, self.share)

    def narrowed(self, sd: float) -> "InducedGaussian":
        """With q(v) shrunk until it gives no value more than this standard deviation."""
        widest = (self._latent_variance - self.interpolation.residual).max().sqrt()
        tril = self.inducing.tril * (widest / sd).clamp(min=1)
        return self.holding(StackedGaussian(self.inducing.mean, tril))

    def through(self, interpolation: Interpolation, is_same: bool) -> "InducedGaussian":
        """The same q(v). If the interpolation ``is_same`` in value, the marginals are kept too."""
        other = copy.copy(self) if is_same else InducedGaussian(interpolation, self.inducing)
        other.interpolation, other._last = interpolation, None
        return other

    @property
    def _prior_share(self) -> float:
        """Of the precision. A mean-field q has no sites to tell apart from the prior."""
        return float(self.interpolation.axes is None)

    def _sites(self) -> Tensor:
        return _plus_identity(self.inducing.precisions.clone(), -self._prior_share)

    @torch.no_grad()
    def following(self, interpolation: Interpolation, transfer: Transfer) -> "InducedGaussian":
        """Under other parameters, with the sites held fixed. Failing that, with q(v) held fixed."""
        (matrix, shift), old, sites = transfer, self.inducing, self._sites()
        precisions = _plus_identity(matrix.mT @ (sites @ matrix), self._prior_share)
        if (new := StackedGaussian.of(old.means, precisions)) is None:
            return InducedGaussian(interpolation, old)
        pull = times(sites, old.means - shift) + self._prior_share * old.means
        new.mean = new.solve(times(matrix.mT, pull)).reshape(-1)
        return InducedGaussian(interpolation, new)

    @torch.no_grad()
    def _received(self, messages: Messages) -> _Received:
        if self._last is None or self._last.messages is not messages:
            own = self.interpolation
            slope = own.unmixed(messages.gradient)
            bend = own.unmixed(messages.curvature_diagonal, True)
            precisions = _plus_identity((own.matrix * bend.unsqueeze(-2)) @ own.matrix.mT, 1)
            gradient = own.transpose(slope) - self.inducing.means
            self._last = _Received(messages, slope, bend, gradient, precisions)
        return self._last

    def _coupling(self, received: _Received, rate: float) -> Callable[[Tensor], Tensor] | None:
        """β times the curvature in the mean that the precisions leave out, if there is any."""
        own, messages = self.interpolation, received.messages
        if not own.mixes and all(design.selects for design, _ in messages.curved):
            return None

        def multiply(vectors: Tensor) -> Tensor:
            latent = own.apply(vectors)
            values = own.mixed(latent)
            start = messages.sampled.curvature * values if messages.sampled else 0 * values
            bent = sum((design.gram_times(x, values) for design, x in messages.curved), start)
            return rate * own.transpose(own.unmixed(bent) - received.bend * latent)

        return multiply

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """The mean moves by the full curvature, whatever q leaves out of its covariance."""
        old, received, rate = self.inducing, self._received(messages), rate * self.share
        blend = received.precisions if rate == 1 else old.precisions.lerp(received.precisions, rate)
        if (new := StackedGaussian.of(old.means, blend)) is None:
            return None
        if coupling := self._coupling(received, rate):
            tolerance = _EXACT_SOLVE if messages.disposable else _ROUGH_SOLVE
            move = new.solve_coupled(received.gradient, coupling, tolerance)
        else:
            move = new.solve(received.gradient)
        new.mean = old.mean + rate * move.reshape(-1)
        result = self.holding(new)
        result.steps_naturally = coupling is None and self.interpolation.axes is None
        return result

    def dual_bound(self, messages: Messages) -> Tensor:
        """A function of the parameters, with the gradient that the ELBO has as q follows them."""
        own, received, inducing = self.interpolation, self._received(messages), self.inducing
        total = (received.slope * own.offset - received.bend / 2 * own.variance).sum()
        if own.matrix.requires_grad:
            with torch.no_grad():
                bent = own.matrix * received.bend.unsqueeze(-2)
                pull = torch.baddbmm(bent, inducing.covariances, bent, alpha=-1)
                pull.addcmul_(inducing.means.unsqueeze(-1), received.slope.unsqueeze(-2))
            total = total + (pull * own.matrix).sum()
        if own.mixing and own.mixing.coef.requires_grad:
            total = total + messages.gradient @ own.mixed(self._latent_mean)
            total = total - messages.curvature_diagonal @ own.mixed(self._latent_variance, True) / 2
        if own.drift:
            pulls = self._pull_on_drift(received)
            total = total + sum((x * y).sum() for x, y in zip(pulls, own.drift, strict=True))
        return total

    @torch.no_grad()
    def _pull_on_drift(self, received: _Received) -> Transfer:
        """The derivative of ``following`` at the identity. It vanishes where q is optimal."""
        inducing, share = self.inducing, self._prior_share
        move = inducing.solve(received.gradient)
        held = received.gradient - share * move
        excess = (inducing.precisions - received.precisions) @ inducing.covariances
        spread = torch.baddbmm(excess, inducing.covariances, excess, alpha=-share)
        matrix = share * inducing.means.unsqueeze(-1) * move.unsqueeze(-2)
        return Transfer(matrix - held.unsqueeze(-1) * inducing.means.unsqueeze(-2) - spread, -held)

    def to_fields(self) -> dict[str, Tensor]:
        return self.inducing.to_fields()

    def with_fields(self, fields: Mapping[str, Tensor]) -> Factor:
        inducing = StackedGaussian.from_fields(fields)
        assert isinstance(inducing, StackedGaussian)
        return self.holding(inducing)
