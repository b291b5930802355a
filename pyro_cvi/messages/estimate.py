"""The ELBO at one q, and the messages to each of its blocks, computed once and on demand."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.compiler.planning.vector_tables import VectorTable
from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.factors.gaussian.normal_gamma import NormalGamma
from pyro_cvi.factors.gaussian.normal_wishart import NormalWishart
from pyro_cvi.messages import vectors
from pyro_cvi.messages.conditional import ConditionalTerm
from pyro_cvi.messages.conjugate import Moments, mean_of, square_moments, variance_of
from pyro_cvi.messages.cubature import cubature_moments, send_cubature
from pyro_cvi.messages.noise import Noise, draw_noise
from pyro_cvi.messages.opaque import Key
from pyro_cvi.messages.quadrature import quadrature_moments
from pyro_cvi.messages.sampled import Averages, SampledTerms
from pyro_cvi.messages.scalar_quadrature import scalar_moments, units_read
from pyro_cvi.utils.numerics import compact
from pyro_cvi.utils.ranks.base import ALONE


class Score(NamedTuple):
    value: float
    rounding: float  # what arithmetic alone can explain of a difference between two scores
    error: float  # of quadrature, which varies smoothly with q


def joint_factor(
    gaussian: Any, precision: Any, owner: Tensor | None
) -> NormalGamma | NormalWishart:
    return (
        NormalWishart(gaussian, precision)
        if owner is None
        else NormalGamma(gaussian, precision, owner)
    )


def _product(bound: BlockPiece, scale: Tensor, value: Tensor) -> Tensor:
    if scale is bound.weight and not bound.has_weight:
        return value.expand(scale.shape)
    return (compact(scale) * compact(value)).expand(scale.shape)


class ElboEstimate:
    """With non-conjugate terms integrated or sampled. Subclasses average them in other ways."""

    def __init__(
        self,
        plan: Plan,
        factors: Sequence[Factor],
        sampled: SampledTerms | None = None,
        noise: Noise | None = None,
    ) -> None:
        self.plan, self.factors, self.noise = plan, tuple(factors), noise
        self.sampled = sampled or (SampledTerms(plan) if plan.sampled_blocks else None)
        self._bodies: dict[BlockPiece, Moments] = {}
        self._exponentials: dict[BlockPiece, Tensor] = {}
        self._tables: dict[VectorTable, vectors.Tabulated] = {}
        self._row_sums: dict[BlockPiece, vectors.Sums] = {}
        self._averages: Averages | None = None
        self._loss: float | None = None
        self._scores: dict[int, Score] = {}
        self._induced: dict[int, Messages] = {}  # which serve both the step and the dual bound
        self._repairs_gradients = False

    @property
    def is_noisy(self) -> bool:
        return self.sampled is not None

    def under(self, plan: Plan) -> "ElboEstimate":
        """The same q and noise, with nothing computed yet."""
        return type(self)(
            plan, self.factors, self.sampled if plan is self.plan else None, self.noise
        )

    def _copy(self, factors: Sequence[Factor], noise: Noise | None) -> "ElboEstimate":
        other = type(self)(self.plan, factors, self.sampled, noise)
        other._bodies, other._exponentials = dict(self._bodies), dict(self._exponentials)
        return other

    def redrawn(self, pairs: int | None = None) -> "ElboEstimate":
        """The same q, with new noise for the sampled terms."""
        if self.sampled is None:
            return self
        return self._copy(self.factors, draw_noise(self.plan, pairs or self.sampled.least_pairs))

    def replace(self, changed: Mapping[int, Factor]) -> "ElboEstimate":
        """The estimate, on the same noise, with some factors changed."""
        other = self._copy(
            [changed.get(n, factor) for n, factor in enumerate(self.factors)], self.noise
        )
        for number in changed:
            for bound in self.plan.touching[number]:
                if number in bound.body_blocks:
                    other._bodies.pop(bound, None)
                if number in bound.exponent_blocks:
                    other._exponentials.pop(bound, None)
        if self._averages and self.plan.sampled_blocks.isdisjoint(changed):
            other._averages = Averages(self._averages.values)
        return other

    def release(self) -> None:
        """Free what was computed for each row."""
        self._bodies, self._exponentials = {}, {}

    def joint(self, number: int) -> NormalGamma | NormalWishart:
        """A tied Gaussian block, together with its precision."""
        tie = self.plan.ties[number]
        return joint_factor(self.factors[number], self.factors[tie.precision], tie.owner)

    def _scale(self, bound: BlockPiece, without: int | None = None) -> Tensor:
        """The expectation of all that multiplies the body, perhaps without one condition."""
        scale = bound.weight
        if bound.exponent is not None:
            if bound not in self._exponentials:
                logs = (self._log_mean_exp(bound, number) for number in bound.exponent.designs)
                self._exponentials[bound] = scale * sum(logs, bound.exponent.offset).exp()
            scale = self._exponentials[bound]
        for place, (number, design) in enumerate(bound.conditions):
            if place != without:
                chance = design.apply(self.factors[number].mean)
                scale = chance if scale is bound.weight and not bound.has_weight else scale * chance
        return scale

    def _log_mean_exp(self, bound: BlockPiece, number: int) -> Tensor:
        assert bound.exponent is not None
        return self.factors[number].log_mean_exp(bound.exponent.designs[number])

    def _exponent_site(
        self, bound: BlockPiece, number: int, value: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slope and curvature in the exponent, of rows whose expectation is ``value``."""
        return value, -value

    def _body(self, bound: BlockPiece) -> Moments:
        if bound.body is Body.OPAQUE and self.sampled:
            return Moments(self._sampled_averages().values[bound])
        if bound.body is Body.ONE:
            return Moments(bound.weight.new_ones(()))
        if (
            bound.body is Body.LINEAR and bound.predictor
        ):  # as quick to compute as to fetch, and there may be many
            return Moments(mean_of(bound.predictor, self.factors))
        if bound not in self._bodies:
            shared = self._tabulated(bound)
            self._bodies |= shared.bodies() if shared else {bound: self._integrate(bound)}
        return self._bodies[bound]

    def _tabulated(self, bound: BlockPiece) -> vectors.Tabulated | None:
        if (table := self.plan.tables.get(bound)) is None:
            return None
        if table not in self._tables:
            self._tables[table] = vectors.Tabulated(table, self.factors)
        return own if (own := self._tables[table]).is_exact else None

    def _sums(self, bound: BlockPiece) -> vectors.Sums | None:
        if bound not in self._row_sums and (shared := self._tabulated(bound)):
            self._row_sums |= shared.sums(list(map(self._scale, shared.table.pieces)))
        return self._row_sums.get(bound)

    def _integrate(self, bound: BlockPiece) -> Moments:
        predictor, factors = bound.predictor, self.factors
        if predictor is None:
            return self._joint_moments(bound)
        if bound.body is Body.QUADRATIC:
            return vectors.quadratic_moments(bound, factors)
        if bound.body is Body.PRODUCT:
            return vectors.product_moments(bound, factors)
        for number, design in predictor.designs.items():
            if isinstance(factor := factors[number], ScalarFamily):
                assert bound.function is not None and isinstance(design, SparseDesign)
                return scalar_moments(bound.function, predictor.offset, design, factor)
        mean, variance = mean_of(predictor, factors), variance_of(predictor, factors)
        if bound.function is None:
            return square_moments(mean, variance)
        return self._function_moments(bound, mean, variance)

    def _joint_moments(self, bound: BlockPiece) -> Moments:
        """Of a body that is a function of several predictors."""
        if bound.conditional:
            return ConditionalTerm(bound, self.plan, self.factors, ElboEstimate).moments()
        return cubature_moments(bound, self.factors)

    def _send_joint(self, bound: BlockPiece, number: int, messages: Messages) -> None:
        if bound.conditional:
            term = ConditionalTerm(bound, self.plan, self.factors, ElboEstimate)
            term.send(self._scale(bound), messages)
        elif bound.columns:
            scale, repairs = self._scale(bound), self._repairs_gradients
            send_cubature(bound, number, self.factors, scale, messages, repairs)

    def _function_moments(self, bound: BlockPiece, mean: Tensor, variance: Tensor) -> Moments:
        assert bound.function is not None
        tol = self.plan.method.tol if bound.is_smooth else 0.0
        moments = quadrature_moments(bound.function, mean.detach(), variance.detach(), tol)
        if not torch.is_grad_enabled() or moments.slope is None or moments.curvature is None:
            return moments
        # The rule's own derivatives would be wrong at a kink.
        change = moments.slope.detach() * mean - moments.curvature.detach() * variance / 2
        return moments._replace(value=moments.value + (change - change.detach()))

    def _opaque_scales(self) -> dict[Key, Tensor]:
        return {bound: self._scale(bound) for bound in self.plan.opaque if bound.has_random_scale}

    def _sampled_averages(self, differentiate: bool = False) -> Averages:
        assert self.sampled is not None and self.noise is not None
        if self._averages is None or (differentiate and self._averages.gradients is None):
            scales = self._opaque_scales() if differentiate else None
            self._averages = self.sampled.average(self.factors, self.noise, scales)
        return self._averages

    def _rows(self, pieces: Sequence[BlockPiece]) -> Iterator[tuple[str, Tensor, Tensor | None]]:
        """Each piece's site, the expectations of its rows, and their errors if it is not exact."""
        coarse = self.sampled.terms.eps if self.sampled else 0.0
        for bound in pieces:
            body = self._body(bound)
            if bound.body is Body.OPAQUE:
                rows = self._scale(bound) * body.value if bound.has_random_scale else body.value
                yield bound.site, rows, 4 * coarse * rows
            else:
                scale = self._scale(bound)
                yield (
                    bound.site,
                    scale * body.value,
                    None if body.error is None else scale * body.error,
                )
        for key, value in self._sampled_averages().values.items() if self.plan.trace.escape else ():
            if isinstance(key, str):
                yield key, value, 4 * coarse * value

    def _entropy(self, number: int) -> Tensor:
        factor, weight = self.factors[number], self.plan.blocks[number].weight
        if isinstance(weight, Tensor):
            assert isinstance(factor, Categorical)
            return factor.unit_entropies() @ weight.to(factor.mean)
        return weight * factor.entropy()

    def scores_the_elbo(self, number: int) -> bool:
        """Whether ``score`` is what its name says, and not some other merit of the block."""
        return True

    def score(self, number: int) -> Score:
        """The part of the ELBO that depends on one block."""
        if number in self.plan.outside:  # whose terms each step sets anew
            return self._score(number)
        if number not in self._scores:
            self._scores[number] = self._score(number)
        return self._scores[number]

    def _score(self, number: int) -> Score:
        share = self.plan.share(number)
        entropy, size = share * self._entropy(number), share * self.plan.blocks[number].size
        values, sizes, errors = [entropy], [entropy.abs()], [torch.zeros_like(entropy)]
        for _, rows, error in self._rows(self.plan.touching[number]):
            values.append(rows.sum())
            sizes.append(rows.abs().sum())
            errors += [] if error is None else [error.abs().sum()]
        if outside := self.plan.outside.get(number):
            values.append(outside.value(self.factors[number]))
            eps = torch.finfo(self.plan.blocks[number].latents[0].dtype).eps
            sizes.append(values[-1].abs() * eps / torch.finfo(entropy.dtype).eps)
        value, magnitude, bound = torch.stack(
            [torch.stack(x).sum() for x in (values, sizes, errors)]
        ).tolist()
        rounding = (
            4 * torch.finfo(entropy.dtype).eps * (magnitude + size)
            + self.factors[number].slack * size
        )
        if self.plan.allows_float32(number, factor := self.factors[number]):
            # From the root of the covariance, which the rows' variances have seen in float32.
            rounding += (
                share * 4 * torch.finfo(torch.float32).eps * math.sqrt(factor.condition_estimate)
            )
        value, rounding, bound = map(sum, self.plan.ranks.gathered(value, rounding, bound))
        # The rounding of the model's own arithmetic does not shrink with the step.
        return (
            Score(value, rounding + bound, 0.0)
            if number in self.plan.sampled_blocks
            else Score(value, rounding, bound)
        )

    def sites_not_finite(self) -> list[str]:
        exact = [bound for bound in self.plan.site_pieces if bound.body is not Body.OPAQUE]
        shares = [(site, rows) for site, rows, _ in self._rows(exact + self.plan.opaque)]
        bad = (
            site
            for site, rows in (*self.plan.constants.items(), *shares)
            if not rows.sum().isfinite()
        )
        return list(dict.fromkeys(bad))

    def own_loss(self) -> float:
        """This rank's share of the loss."""
        plan = self.plan
        entropies = [(number, self._entropy(number)) for number in range(len(self.factors))]
        entropies += ((n, self.joint(n).entropy_beyond_mean_field()) for n in plan.ties)
        shares = (x if plan.ranks.count == 1 else plan.share(n) * x for n, x in entropies)
        return -float(torch.stack([self.expected_log_joint(), *shares]).sum())

    def loss(self) -> float:
        """The negative ELBO, with every constant."""
        if self._loss is None:
            self._loss = self.plan.ranks.total(self.own_loss())
        return self._loss

    def differentiable_elbo(self) -> Tensor:
        """The terms that may depend on the model's parameters. Call with gradients enabled."""
        bounds = sum(map(self._dual_bound, self.plan.induced), self.plan.trace.workspace.zeros())
        if self.plan.induced and not (self.plan.trace.differentiable or self.plan.outside):
            return bounds
        fresh = self.under(self.plan)
        if self.sampled and self.noise:
            fresh._averages = self.sampled.differentiable_averages(self.factors, self.noise)
        return bounds + fresh.expected_log_joint()

    def _dual_bound(self, number: int) -> Tensor:
        factor = self.factors[number]
        assert isinstance(factor, InducedGaussian)
        with torch.no_grad():
            messages = self.messages(number)
        return self.plan.blocks[number].weight * factor.dual_bound(messages)

    def expected_log_joint(self) -> Tensor:
        shares = [rows.sum() for _, rows, _ in self._rows(self.plan.pieces)]
        outside = self.plan.outside.items()
        shares += (x.value(self.factors[number]) for number, x in outside if not x.is_traced)
        return torch.stack([*shares, *self.plan.constants.values()]).sum()

    def site(self, bound: BlockPiece, number: int) -> tuple[Tensor, Tensor]:
        """The slope and curvature of each row, in the exponent or predictor that has the block."""
        scale, body = self._scale(bound), self._body(bound)
        if number in bound.exponent_blocks:
            return self._exponent_site(bound, number, scale * body.value)
        assert body.slope is not None and body.curvature is not None
        return scale * body.slope, scale * body.curvature

    def prepare_messages(self) -> None:
        """Differentiate the sampled terms now, so that one pass also serves the loss."""
        if self.sampled:
            self._sampled_averages(differentiate=True)

    def repair_gradients(self) -> None:
        """Let later messages do without the gradients that are not finite at some points."""
        self._repairs_gradients, self._induced = True, {}
        if self.sampled:
            self._averages = self.sampled.repaired(self._sampled_averages(differentiate=True))

    def gain_beyond_score(self, proposal: "ElboEstimate", number: int) -> float:
        """What to add to a change in ``score``, where the model cuts a gradient.

        A term with a cut counts by the work of its gradient along the step, by the trapezoidal
        rule, and not by the change in its value.
        """
        block = self.plan.blocks[number]
        is_drawn = number in self.plan.sampled_blocks and not block.latents[0].states
        if not (self.plan.trace.cut_sites and is_drawn and self.sampled and self.noise):
            return 0.0
        old, new = self._sampled_averages(True), proposal._sampled_averages(True)
        assert old.cut_gradients is not None and new.cut_gradients is not None
        noise, scales = (
            self.noise.by_block[number],
            self._opaque_scales(),
        )
        move = proposal.factors[number].draw(noise) - self.factors[number].draw(noise)
        slopes = old.cut_gradients[number] + new.cut_gradients[number]
        gain = (slopes * move).sum() / (2 * len(noise))
        later_scales = proposal._opaque_scales()
        for key in filter(self.sampled.terms.is_cut, old.values):
            gain = gain + (old.values[key] * scales.get(key, 1.0)).sum()
            gain = gain - (new.values[key] * later_scales.get(key, 1.0)).sum()
        return self.plan.ranks.total(float(gain))

    def pathwise_gradients(self, number: int) -> tuple[Tensor, Tensor]:
        """The block's noise, and the gradient of the sampled terms at each of its draws."""
        gradients, weight = self._sampled_averages(True).gradients, self.plan.blocks[number].weight
        assert gradients is not None and self.noise is not None
        return self.noise.by_block[number], gradients[number] / weight

    def messages(
        self, number: int, exact_only: bool = False, skipped: Container[BlockPiece] = ()
    ) -> Messages:
        if number not in self.plan.induced or exact_only or skipped:
            return self._messages(number, exact_only, skipped)
        if number not in self._induced:
            self._induced[number] = self._messages(number, exact_only, skipped)
        return self._induced[number]

    def _messages(self, number: int, exact_only: bool, skipped: Container[BlockPiece]) -> Messages:
        plan, factor = self.plan, self.factors[number]
        messages = Messages(plan.trace.workspace.zeros(plan.blocks[number].size))
        if self.sampled and self.noise and number in plan.sampled_blocks and not exact_only:
            averages = self._sampled_averages(differentiate=True)
            self.sampled.send(
                number, self.factors, self.noise, averages, self._opaque_scales, messages
            )
        if outside := plan.outside.get(number):
            own = outside.message(factor)
            messages.sampled = own + messages.sampled if messages.sampled else own
        tied = plan.tied_precisions.get(number)
        for bound in plan.touching[number]:
            if bound in skipped:
                continue
            for place, (conditioned, design) in enumerate(bound.conditions):
                if conditioned == number:
                    messages.add(
                        design, _product(bound, self._scale(bound, place), self._body(bound).value)
                    )
            if bound.exponent and number in bound.exponent.designs:
                value = self._body(bound).value
                if tied in bound.body_blocks and bound.predictor:
                    value = value - self.factors[tied].variance(bound.predictor.designs[tied])
                site = self._exponent_site(bound, number, self._scale(bound) * value)
                messages.add(bound.exponent.designs[number], *site)
            elif bound.body is Body.QUADRATIC and number in bound.body_blocks:
                vectors.send_quadratic(
                    bound,
                    number,
                    self.factors,
                    self._scale(bound),
                    messages,
                    tied,
                    self._sums(bound),
                )
            elif number in bound.body_blocks:
                (self._send_body if bound.predictor else self._send_joint)(bound, number, messages)
        weight = plan.blocks[number].weight
        if isinstance(weight, Tensor):
            assert isinstance(factor, Categorical)
            return factor.unweighted(messages, weight.to(factor.mean))
        messages = messages if weight == 1 else messages.divided(weight)
        # A sparse GP's coordinates are this rank's rows, so it sums what it makes of them.
        is_whole = plan.ranks is ALONE or plan.blocks[number].is_sharded or number in plan.induced
        return messages if is_whole else messages.over(plan.ranks)

    def _send_body(self, bound: BlockPiece, number: int, messages: Messages) -> None:
        assert bound.predictor is not None
        scale, design = self._scale(bound), bound.predictor.designs.get(number)
        if bound.body is Body.LINEAR and design:
            messages.add(design, scale)
            return
        body, factor = self._body(bound), self.factors[number]
        if body.natural is not None:
            assert isinstance(factor, ScalarFamily) and isinstance(design, SparseDesign)
            shares = scale.unsqueeze(-1) * body.natural
            messages.add_natural(
                torch.zeros_like(factor.eta).index_add_(0, units_read(design, factor), shares)
            )
            return
        assert body.slope is not None and body.curvature is not None
        if design is None:
            vectors.send_product(bound, number, self.factors, scale, body.slope, messages)
        else:
            messages.add(design, scale * body.slope, scale * body.curvature)
