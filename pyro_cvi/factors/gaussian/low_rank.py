"""A large Gaussian whose covariance is diagonal plus a low rank, at O(D K²) and no D × D matrix.

In units of the ``(D,)`` scales s, the precision is I + U diag(λ - 1) Uᵀ, for K orthonormal columns
U. So q may be narrower (λ > 1) or wider (λ < 1) than a diagonal one along each. Pyro's low-rank
guide can only be wider.

A step knows the full step's precision by its products alone. It takes the mean of that step by
conjugate gradients, and fits s and (U, λ) to it in turn.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import (
    Arguments,
    Factor,
    Messages,
    SampledMessage,
    positive_precision_update,
)
from pyro_cvi.factors.gaussian.base import Gaussian, ProbedGaussian
from pyro_cvi.factors.gaussian.conjugate_gradients import conjugate_gradients
from pyro_cvi.factors.gaussian.spectrum import Spectrum, refined
from pyro_cvi.factors.structure import Dependence, Proposal, Structure
from pyro_cvi.tracing.latents import Latent

RANK = 32  # K, unless a user's guide has its own
# The rounds of fitting s and (U, λ) in turn, and the iterations for the latter. Each step resumes
# from the last one's, and draws tell too little to repay more than one.
_EXACT_EFFORT, _SAMPLED_EFFORT = (3, 4), (1, 1)
# s² keeps at least this share of each conditional variance. The optimum may have none, but torch's
# density divides by it and would then cancel to noise in float32.
LEAST_DIAGONAL_SHARE = 1e-3
# Nats. Among nearly equal eigenvalues U could turn for ever, so a smaller gain leaves it as it is.
_NEGLIGIBLE_GAIN = 1e-3


class LowRank(Structure):
    """The structure whose covariance is diagonal plus a low rank."""

    key = "low-rank"
    priority = -40  # below all the structures that keep more
    is_projected = takes_draws = has_implicit_covariance = has_probes = True

    @classmethod
    def propose(cls, dependence: Dependence) -> Proposal | None:
        if not dependence.suits_low_rank:
            return None
        return Proposal(note=f"too large to be dense, so correlated along {RANK} directions only")

    @classmethod
    def stored_elements(cls, size: int, pattern: Tensor | None) -> int:
        return size * RANK


class _Target:
    """The precision T after a full step of rate β, in units of the old scales.

    Of the sampled terms' curvature, draws show the columns along U and the diagonal of the rest.
    """

    def __init__(self, old: "LowRankPlusDiagonal", messages: Messages, rate: float) -> None:
        self.old, self.curved, self.rate = old, messages.curved, rate
        vectors, values = old.spectrum
        zeros = torch.zeros_like(old.mean)
        exact = sum((design.gram_diagonal(weights) for design, weights in self.curved), zeros)
        exact = exact * old.scale.square()
        drawn = messages.sampled.drawn if messages.sampled else None
        # Beside the exact terms, T has diag(rest) + sides Uᵀ + U sidesᵀ + turn turnᵀ.
        self.turn = vectors[:, :0]
        if drawn is None:
            self.rest = zeros + (1 - rate)
            self.sides = (1 - rate) * vectors * (values - 1) / 2
        else:
            change, columns = self._drawn_change(*drawn, exact)
            change = positive_precision_update(1 + zeros, rate * change) - 1
            columns = rate * columns
            # The second-order term that makes this a turn of U, and keeps T positive definite.
            within = vectors.mT @ columns
            inner, axes = torch.linalg.eigh(values.diag() + (within + within.mT) / 2)
            self.turn = (columns - vectors @ within) @ axes / inner.clamp(min=values.min()).sqrt()
            columns = columns - change[:, None] * vectors
            self.rest = 1 + change - rate * exact
            self.sides = columns + vectors @ ((values - 1).diag() - vectors.mT @ columns) / 2
        self.diagonal = rate * exact + self.rest + 2 * (self.sides * vectors).sum(-1)
        self.diagonal += self.turn.square().sum(-1)

    def _drawn_change(
        self, noise: Tensor, gradients: Tensor, exact: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Estimate by how much the curvature exceeds q's precision, by Stein's identity.

        Returns the ``(D,)`` diagonal of that excess outside the span of U, and its ``(D, K)``
        product with U. The ``exact`` terms count by their diagonal, which only reduces the noise.
        """
        old = self.old
        vectors, values = old.spectrum
        along = noise @ vectors
        residuals = (
            old.scale * gradients
            + old.times_power(noise, 0.5)
            - exact * old.times_power(noise, -0.5)
        )
        residuals = residuals - residuals.mean(0)
        columns = -residuals.mT @ (along * values.sqrt()) / len(noise)
        outside = residuals - residuals @ vectors @ vectors.mT
        return -(outside * (noise - along @ vectors.mT)).mean(0), columns

    def times(self, columns: Tensor) -> Tensor:
        """Return T V, for ``(D, M)`` columns V."""
        scale, vectors = self.old.scale[:, None], self.old.spectrum.vectors
        total = self.rest[:, None] * columns + self.turn @ (self.turn.mT @ columns)
        total = total + self.sides @ (vectors.mT @ columns) + vectors @ (self.sides.mT @ columns)
        for design, weights in self.curved:
            total = total + self.rate * scale * design.gram_times_columns(weights, scale * columns)
        return total

    def divergence_from(self, q: "LowRankPlusDiagonal") -> Tensor:
        """Return KL(q ‖ target) at equal means, up to a constant."""
        ratio = q.scale / self.old.scale
        vectors = ratio[:, None] * q.spectrum.vectors
        along = (vectors * self.times(vectors)).sum(0)
        trace = self.diagonal @ ratio.square() + along @ (1 / q.spectrum.values - 1)
        return (trace + q.log_det_precision) / 2


@factor_for(Gaussian, LowRank)
class LowRankPlusDiagonal(ProbedGaussian):
    """A Gaussian with the ``(D,)`` ``scale`` s and the ``spectrum`` (U, λ) described above."""

    steps_naturally = False
    fixed_fields = ("vectors", "log_values")  # eigenvectors of different steps do not line up

    def __init__(self, mean: Tensor, scale: Tensor, spectrum: Spectrum, only_widens: bool) -> None:
        self.mean = mean
        self.scale = scale
        self.spectrum = spectrum
        self.only_widens = only_widens

    def times_power(self, rows: Tensor, power: float) -> Tensor:
        """Multiply ``(..., D)`` rows by a power of the precision in units of the scales."""
        vectors, values = self.spectrum
        return rows + (rows @ vectors * (values**power - 1)) @ vectors.mT

    @cached_property
    def _directions(self) -> tuple[Tensor, Tensor]:
        """The ``(D, K)`` matrix F and the ``(K,)`` weights w of Σ = diag(s²) + F diag(w) Fᵀ."""
        return self.scale[:, None] * self.spectrum.vectors, 1 / self.spectrum.values - 1

    @cached_property
    def log_det_precision(self) -> Tensor:
        return self.spectrum.values.log().sum() - 2 * self.scale.log().sum()

    @cached_property
    def marginal_variance(self) -> Tensor:
        directions, weights = self._directions
        return self.scale.square() + directions.square() @ weights

    def entries(self, row: Tensor, column: Tensor) -> Tensor:
        directions, weights = self._directions
        shared = torch.einsum("...k,...k->...", directions[row] * weights, directions[column])
        return shared + self.scale[row].square() * (row == column)

    def row_variances(self, matrix: Tensor, columns: Tensor | None) -> Tensor:
        directions, weights = self._directions
        chosen = slice(None) if columns is None else columns
        own = matrix.square() @ self.scale[chosen].square()
        return (own + (matrix @ directions[chosen]).square() @ weights).clamp(min=0)

    def quadratic(self, delta: Tensor) -> Tensor:
        return self.times_power(delta / self.scale, 0.5).square().sum(-1)

    def relative_trace(self, other: Gaussian) -> Tensor:
        assert isinstance(other, LowRankPlusDiagonal)
        vectors, values = self.spectrum
        along = other.row_variances((vectors / self.scale[:, None]).mT, None)
        return other.marginal_variance @ self.scale**-2 + along @ (values - 1)

    def draw(self, noise: Tensor) -> Tensor:
        return self.mean + self.scale * self.times_power(noise, -0.5)

    def rescaled(self, factor: Tensor) -> Gaussian:
        return LowRankPlusDiagonal(self.mean, self.scale / factor, self.spectrum, self.only_widens)

    def with_probes(self, noise: Tensor) -> Tensor:
        """Return ``(S, D)`` standard normal noise whose second half mirrors its first along U.

        Two such draws differ only along U, so their gradients show the curvature there without the
        noise of all other directions. From 2 K rows, the covariance along U is exact.
        """
        vectors = self.spectrum.vectors
        first = noise[: (len(noise) + 1) // 2]
        along = first @ vectors
        outside = first - along @ vectors.mT
        if len(first) >= vectors.shape[-1]:
            basis, triangle = torch.linalg.qr(along)
            along = basis * triangle.diagonal().sign() * len(first) ** 0.5
        probes = along @ vectors.mT
        return torch.cat([outside + probes, outside - probes])[: len(noise)]

    def sampled_message(self, noise: Tensor, gradients: Tensor) -> SampledMessage:
        curvature = -(gradients * self.times_power(noise, 0.5)).mean(0) / self.scale
        return SampledMessage(gradients.mean(0), curvature, (noise, gradients))

    def _nearest(
        self, target: _Target, rounds: int, iterations: int
    ) -> "LowRankPlusDiagonal | None":
        """Return about the member that is nearest to the target, or None if that is not valid."""
        ratio, spectrum = torch.ones_like(self.mean), self.spectrum  # of the new scales to the old
        for number in range(rounds + 1):
            start = spectrum.vectors
            if number:
                # Where s is best, q and the target have the same diagonal in their precisions.
                narrowing = spectrum.vectors.square() @ (spectrum.values - 1).clamp(min=0)
                widening = spectrum.vectors.square() @ (1 - spectrum.values).clamp(min=0)
                diagonal = target.diagonal * ratio.square()
                own = (diagonal - narrowing).maximum(LEAST_DIAGONAL_SHARE * diagonal)
                change = ((1 - widening).clamp(min=LEAST_DIAGONAL_SHARE) / own).sqrt()
                ratio = ratio * change
                start = start * change[:, None] ** torch.where(spectrum.values > 1, 1, -1)

            def times(columns: Tensor, ratio: Tensor = ratio[:, None]) -> Tensor:
                return ratio * target.times(ratio * columns)

            found = refined(times, start, iterations, self.only_widens)
            if found is None:
                return None
            spectrum = found
        return LowRankPlusDiagonal(self.mean, self.scale * ratio, spectrum, self.only_widens)

    def step(self, messages: Messages, rate: float) -> Factor | None:
        target = _Target(self, messages, rate)
        if not (target.diagonal > 0).all():
            return None
        new = self._nearest(target, *(_SAMPLED_EFFORT if messages.sampled else _EXACT_EFFORT))
        if new is None:
            return None
        if not messages.sampled:
            gain = target.divergence_from(self) - target.divergence_from(new)
            new = new if gain > _NEGLIGIBLE_GAIN * rate**2 else self
        ratio = new.scale / self.scale

        def whitened_product(vector: Tensor) -> Tensor:
            move = ratio * new.times_power(vector, -0.5)
            return new.times_power(ratio * target.times(move[:, None])[:, 0], -0.5)

        slope = new.times_power(new.scale * messages.gradient, -0.5)
        move = new.scale * new.times_power(conjugate_gradients(whitened_product, slope, 1e-4), -0.5)
        return new.at(self.mean + rate * move)

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        (site,) = sites
        scale = site["diagonal"].reshape(-1).sqrt()
        factor = site["factor"].flatten(0, -2) / scale[:, None]
        vectors, singular, _ = torch.linalg.svd(factor, full_matrices=False)
        spectrum = Spectrum(vectors, 1 / (1 + singular.square()))
        return cls(site["loc"].reshape(-1), scale, spectrum, only_widens=True)

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        directions, weights = self._directions
        factor = directions * weights.sqrt()
        return {"loc": self.mean, "diagonal": self.scale.square(), "factor": factor}

    def to_fields(self) -> dict[str, Tensor]:
        fields = {
            "loc": self.mean,
            "log_scale": self.scale.log(),
            "vectors": self.spectrum.vectors,
            "log_values": self.spectrum.values.log(),
        }
        return fields | ({"only_widens": self.mean.new_ones(0).long()} if self.only_widens else {})

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> Gaussian:
        spectrum = Spectrum(torch.linalg.qr(fields["vectors"]).Q, fields["log_values"].exp())
        return cls(fields["loc"], fields["log_scale"].exp(), spectrum, "only_widens" in fields)

    @classmethod
    def independent(cls, mean: Tensor, variance: Tensor, pattern: Tensor | None = None) -> Gaussian:
        generator = torch.Generator().manual_seed(0)
        normals = torch.randn(
            len(mean), RANK, generator=generator, device="cpu", dtype=torch.float32
        )
        vectors = torch.linalg.qr(normals.to(mean)).Q
        return cls(mean, variance.sqrt(), Spectrum(vectors, torch.ones_like(vectors[0])), False)
