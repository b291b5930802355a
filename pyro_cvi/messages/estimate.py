"""The ELBO at one q, and the messages to each of its blocks, computed once and on demand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.families.factor import Factor, Messages, RowMessage
from pyro_cvi.forms.pieces import Body
from pyro_cvi.messages.conjugate import Moments, linear_moments, square_moments
from pyro_cvi.messages.noise import Noise, draw_noise
from pyro_cvi.messages.opaque import Key
from pyro_cvi.messages.quadrature import quadrature_moments
from pyro_cvi.messages.sampled import Averages, SampledTerms
from pyro_cvi.planning.plan import BoundPiece, Plan


class Score(NamedTuple):
    value: float
    rounding: float  # what arithmetic alone can explain of a difference between two scores
    error: float  # of quadrature, which varies smoothly with q


class Estimate:
    def __init__(
        self,
        plan: Plan,
        factors: Sequence[Factor],
        sampled: SampledTerms | None = None,
        noise: Noise | None = None,
    ) -> None:
        self.plan, self.factors, self.noise = plan, tuple(factors), noise
        self.sampled = sampled or (SampledTerms(plan) if plan.sampled_blocks else None)
        self._bodies: dict[BoundPiece, Moments] = {}
        self._scales: dict[BoundPiece, Tensor] = {}
        self._averages: Averages | None = None

    def _copy(self, factors: Sequence[Factor], noise: Noise | None) -> "Estimate":
        other = Estimate(self.plan, factors, self.sampled, noise)
        other._bodies, other._scales = dict(self._bodies), dict(self._scales)
        return other

    def redrawn(self, pairs: int | None = None) -> "Estimate":
        """The same q, with new noise for the sampled terms."""
        if self.sampled is None:
            return self
        return self._copy(self.factors, draw_noise(self.plan, pairs or self.sampled.least_pairs))

    def replace(self, number: int, factor: Factor) -> "Estimate":
        """The estimate, on the same noise, with one factor changed."""
        factors = list(self.factors)
        factors[number] = factor
        other = self._copy(factors, self.noise)
        for bound in self.plan.touching[number]:
            if number in bound.body_blocks:
                other._bodies.pop(bound, None)
            if number in bound.exponent_blocks:
                other._scales.pop(bound, None)
        if self._averages and number not in self.plan.sampled_blocks:
            other._averages = Averages(self._averages.values)
        return other

    def _scale(self, bound: BoundPiece) -> Tensor:
        """weight · E[exp(exponent)] in each row."""
        if bound.exponent is None:
            return bound.piece.weight
        if bound not in self._scales:
            designs = bound.exponent.designs.items()
            logs = (self.factors[number].log_mean_exp(design) for number, design in designs)
            self._scales[bound] = bound.piece.weight * sum(logs, bound.exponent.offset).exp()
        return self._scales[bound]

    def _body(self, bound: BoundPiece) -> Moments:
        if bound.piece.body is Body.OPAQUE:
            return Moments(self._sampled_averages().values[bound])
        if bound not in self._bodies:
            self._bodies[bound] = self._integrate(bound)
        return self._bodies[bound]

    def _integrate(self, bound: BoundPiece) -> Moments:
        piece, predictor = bound.piece, bound.predictor
        if predictor is None:
            return Moments(torch.ones_like(piece.weight))
        parts = [(self.factors[number], design) for number, design in predictor.designs.items()]
        mean = sum((design.apply(factor.mean) for factor, design in parts), predictor.offset)
        if piece.body is Body.LINEAR:
            return linear_moments(mean)
        variance = sum(
            (factor.variance(design) for factor, design in parts), torch.zeros_like(mean)
        )
        if piece.function is None:
            return square_moments(mean, variance)
        return quadrature_moments(piece.function, mean, variance)

    def _sampled_averages(self, differentiate: bool = False) -> Averages:
        assert self.sampled is not None and self.noise is not None
        if self._averages is None or (differentiate and self._averages.gradients is None):
            scales: dict[Key, Tensor] = {b: self._scale(b) for b in self.plan.opaque if b.exponent}
            wanted = scales if differentiate else None
            self._averages = self.sampled.average(self.factors, self.noise, wanted)
        return self._averages

    def _shares(self, pieces: Sequence[BoundPiece], rerun: bool) -> Iterator[tuple[str, Tensor]]:
        """Each piece's site and its ``(3,)`` score."""
        eps = torch.finfo(self.plan.trace.workspace.dtype).eps
        coarse = self.sampled.terms.eps if self.sampled else eps

        def share(rows: Tensor, eps: float, error: Tensor | None = None) -> Tensor:
            total = rows.sum()
            bound = torch.zeros_like(total) if error is None else error.abs().sum()
            return torch.stack([total, 4 * eps * rows.abs().sum(), bound])

        for bound in pieces:
            body, opaque = self._body(bound), bound.piece.body is Body.OPAQUE
            scale = 1.0 if opaque and bound.exponent is None else self._scale(bound)
            error = None if body.error is None else scale * body.error
            yield bound.site, share(scale * body.value, coarse if opaque else eps, error)
        if rerun:
            for key, value in self._sampled_averages().values.items():
                if isinstance(key, str):
                    yield key, share(value, coarse)

    def score(self, number: int) -> Score:
        """The part of the ELBO that depends on one block."""
        shares = self._shares(self.plan.touching[number], self.plan.trace.escape is not None)
        factor, size = self.factors[number], self.plan.blocks[number].size
        entropy = factor.entropy()
        rounding = 4 * torch.finfo(entropy.dtype).eps * (entropy.abs() + size) + factor.slack * size
        own = torch.stack([entropy, rounding, torch.zeros_like(entropy)])
        return Score(*sum((share for _, share in shares), own).tolist())

    def by_site(self) -> dict[str, Tensor]:
        """E[log p] of each site."""
        totals = dict(self.plan.constants)
        for site, share in self._shares(self.plan.pieces, self.plan.trace.escape is not None):
            totals[site] = totals.get(site, 0) + share[0]
        return totals

    def loss(self) -> float:
        """The negative ELBO, with every constant."""
        entropies = [factor.entropy() for factor in self.factors]
        return -float(torch.stack([*self.by_site().values(), *entropies]).sum())

    def prepare_messages(self) -> None:
        """Differentiate the sampled terms now, so that one pass also serves the loss."""
        if self.sampled:
            self._sampled_averages(differentiate=True)

    def messages(self, number: int) -> Messages:
        messages = Messages(self.factors[number].mean, [])
        if self.sampled and self.noise and number in self.plan.sampled_blocks:
            averages = self._sampled_averages(differentiate=True)
            messages.sampled = self.sampled.message(number, self.factors, self.noise, averages)
        for bound in self.plan.touching[number]:
            if bound.exponent and number in bound.exponent.designs:
                value = self._scale(bound) * self._body(bound).value
                messages.rows.append(RowMessage(bound.exponent.designs[number], value, -value))
            elif bound.predictor:
                scale, (_, slope, curvature, _) = self._scale(bound), self._body(bound)
                assert slope is not None
                curvature = None if curvature is None else scale * curvature
                design = bound.predictor.designs[number]
                messages.rows.append(RowMessage(design, scale * slope, curvature))
        return messages
