"""Monte Carlo expectations of the opaque terms, and the messages that they send."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.factor import Factor, Messages, SampledMessage
from pyro_cvi.factors.families.positive_parameters import PositiveParameters
from pyro_cvi.factors.gaussian.base import WhitenedGaussian
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.messages.noise import Noise, NoiseGroup, jointly_sampled
from pyro_cvi.messages.opaque import Key, OpaqueTerms
from pyro_cvi.messages.stein import mutual_part, pathwise, quadratic_features, with_jumps

_ELEMENTS_PER_CHUNK = 2**22
_ELEMENTS_PER_STEP = 2**25
_CHEAP_ELEMENTS = 2**17
_RARE = 0.1  # the share of draws whose gradients may be replaced by the mean of the others
_MIN_PAIRS, _MAX_PAIRS, _MAX_LOOPED_PAIRS = 16, 4096, 256


@dataclass(frozen=True)
class Averages:
    values: dict[Key, Tensor]  # (R,) or (1,), as OpaqueTerms returns them, averaged over draws
    totals: Tensor | None = None  # (S,), the sum of the terms without a cut at each draw
    gradients: dict[int, Tensor] | None = None  # (S, D) by block
    # The share of those from the terms whose gradient the model cuts, if there are any.
    cut_gradients: dict[int, Tensor] | None = None
    misses_slopes: bool = False  # some gradients were NaN, so the values must make up for them


def _totals(results: Mapping[Key, Tensor], scales: Mapping[Key, Tensor], like: Tensor) -> Tensor:
    shares = ((rows * scales[key] if key in scales else rows) for key, rows in results.items())
    return sum((share.sum(-1) for share in shares), like.new_zeros(len(like)))


class SampledTerms:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.terms = OpaqueTerms(plan)
        self.columns = sum(plan.blocks[number].size for number in jointly_sampled(plan))

    @property
    def least_pairs(self) -> int:
        if self.terms.jumps and self.columns:
            return max(2 * self.columns, min(2 * quadratic_features(self.columns), 256), 32)
        # Few draws serve until q has stopped drifting, but these many cost next to nothing.
        cheap = min(_MIN_PAIRS, self.affordable_pairs, _CHEAP_ELEMENTS // self.terms.cost)
        return max(2 * self.columns, _MIN_PAIRS if self.columns else cheap, 1)

    @property
    def affordable_pairs(self) -> int:
        redrawn = sum(
            self.plan.blocks[n].size
            for n in self.plan.sampled_blocks
            if self.plan.blocks[n].family.is_discrete
        )
        return _ELEMENTS_PER_STEP // (2 * self.terms.cost * (1 + redrawn))

    @property
    def most_pairs(self) -> int:
        looped = self.plan.trace.escape or not self.terms.batch_map.is_vectorized
        most = _MAX_LOOPED_PAIRS if looped else _MAX_PAIRS
        return max(self.least_pairs, min(self.affordable_pairs, most))

    def average(
        self, factors: Sequence[Factor], noise: Noise, scales: Mapping[Key, Tensor] | None = None
    ) -> Averages:
        """With ``scales``, the factor on each piece that has an exponent, also differentiate."""
        draws = {number: factors[number].draw(part) for number, part in noise.by_block.items()}
        length = max(1, _ELEMENTS_PER_CHUNK // self.terms.cost)
        sums: dict[Key, Tensor] = {}
        totals, gradients, cut_gradients = [], [], []
        for start in range(0, noise.count, length):
            with torch.set_grad_enabled(self.needs_graph(scales)):
                chunk = {n: draw[start : start + length].clone() for n, draw in draws.items()}
                for draw in chunk.values():
                    draw.requires_grad_(scales is not None)
                seed = None if noise.seed is None else noise.seed + start
                results = self.evaluate(chunk, seed)
                if scales is not None:
                    cut = {key: x for key, x in results.items() if self.terms.is_cut(key)}
                    uncut = {key: x for key, x in results.items() if key not in cut}
                    inputs = list(chunk.values())
                    total, gradient = self.differentiate(uncut, scales, inputs, bool(cut))
                    if self.plan.trace.cut_sites:
                        cut_gradients.append(self.differentiate(cut, scales, inputs)[1])
                        gradient = list(map(torch.add, gradient, cut_gradients[-1]))
                    totals.append(total)
                    gradients.append(gradient)
            for key, result in results.items():
                sums[key] = sums.get(key, 0) + result.detach().sum(0) / noise.count
        if scales is None:
            return Averages(sums)

        def by_block(chunks: Sequence[Sequence[Tensor]]) -> dict[int, Tensor]:
            return dict(zip(draws, map(torch.cat, zip(*chunks, strict=True)), strict=True))

        cuts = by_block(cut_gradients) if cut_gradients else None
        return Averages(sums, torch.cat(totals), by_block(gradients), cuts)

    def repaired(self, averages: Averages) -> Averages:
        """With stand-ins for the gradients that are not finite, unless no draw has one that is.

        A rare one, as at a wild draw, is replaced by the mean of the others. Common ones, as from
        the branch of a ``where`` that is not taken, count as zero, and Gaussians then learn what is
        missing from the terms' values.
        """
        assert averages.gradients is not None
        gradients, misses_slopes = {}, False
        for number, own in averages.gradients.items():
            is_finite = own.isfinite()
            share = is_finite.to(own.dtype).mean(0)
            zeroed, least = own.where(is_finite, 0.0), float(share.min())
            if least >= 1 - _RARE:
                own = own.where(is_finite, zeroed.mean(0) / share)
            elif least > 0 and self.plan.blocks[number].family.is_gaussian:
                own, misses_slopes = zeroed, True
            gradients[number] = own
        return replace(averages, gradients=gradients, misses_slopes=misses_slopes)

    def differentiable_averages(self, factors: Sequence[Factor], noise: Noise) -> Averages:
        """With the graph from the model's parameters."""
        draws = {number: factors[number].draw(part) for number, part in noise.by_block.items()}
        length = max(1, _ELEMENTS_PER_CHUNK // self.terms.cost)
        sums: dict[Key, Tensor] = {}
        for start in range(0, noise.count, length):
            chunk = {n: draw[start : start + length] for n, draw in draws.items()}
            seed = None if noise.seed is None else noise.seed + start
            for key, result in self.evaluate(chunk, seed).items():
                sums[key] = sums.get(key, 0) + result.sum(0) / noise.count
        return Averages(sums)

    def pulls(self, number: int, points: Mapping[int, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The terms' total at one point, and the sums of their pieces' positive and of their
        negative gradients in one block."""
        with torch.enable_grad():
            own = points[number].clone().requires_grad_()
            results = self.evaluate(
                {n: (own if n == number else x)[None] for n, x in points.items()}, None
            )
            totals = [result.sum() for result in results.values()]
            gradients = [
                torch.autograd.grad(x, own, retain_graph=True)[0] for x in totals if x.requires_grad
            ]
        zero = own.new_zeros(())
        up, down = (sum(((sign * x).clamp_(min=0) for x in gradients), zero) for sign in (1, -1))
        return torch.stack(totals).sum().detach(), up, down

    def needs_graph(self, scales: Mapping[Key, Tensor] | None) -> bool:
        # A model that is run again may call autograd itself.
        return scales is not None or self.plan.trace.escape is not None

    def evaluate(self, draws: Mapping[int, Tensor], seed: int | None) -> dict[Key, Tensor]:
        named = {
            latent.name: share
            for number, draw in draws.items()
            for block in [self.plan.blocks[number]]
            for latent, share in block.unpack(mapped(draw, block.based_spans))
        }
        return self.terms(named, seed)

    @staticmethod
    def differentiate(
        results: Mapping[Key, Tensor],
        scales: Mapping[Key, Tensor],
        draws: list[Tensor],
        keeps_graph: bool = False,
    ) -> tuple[Tensor, Sequence[Tensor]]:
        total = _totals(results, scales, draws[0])
        if not total.requires_grad:
            return total, [torch.zeros_like(draw) for draw in draws]
        return total.detach(), torch.autograd.grad(
            total.sum(), draws, retain_graph=keeps_graph, materialize_grads=True
        )

    def send(
        self,
        number: int,
        factors: Sequence[Factor],
        noise: Noise,
        averages: Averages,
        scales: Callable[[], Mapping[Key, Tensor]],
        messages: Messages,
    ) -> None:
        assert averages.gradients is not None
        factor, block = factors[number], self.plan.blocks[number]
        messages.noisy = True
        if block.family.is_discrete:
            messages.add_natural(self.conditional_means(number, factors, noise, scales()))
            return
        if self.terms.jumps and not block.family.is_gaussian:
            raise UnsupportedError(
                f"Site '{block.names[0]}' has a family from families=, but the model has a sampled "
                "term that may jump (a comparison, rounding, or a latent read into Python), which "
                "only a Gaussian factor can follow. Remove the site from families=."
            )
        if not block.family.has_normal_predictors:
            assert isinstance(factor, PositiveParameters)
            messages.add_natural(
                factor.sampled_message(noise.by_block[number], averages.gradients[number])
            )
            return
        assert isinstance(factor, (WhitenedGaussian, Point))
        group = next(group for group in noise.groups if number in group.blocks)
        own, gradients, cut = noise.by_block[number], averages.gradients, averages.cut_gradients
        if cut:
            gradients = {n: gradient - cut[n] for n, gradient in gradients.items()}
        if self.terms.jumps or (averages.misses_slopes and block.family.is_gaussian):
            assert averages.totals is not None
            message = self.message_with_jumps(number, factors, group, gradients, averages.totals)
        else:
            message = pathwise(own, factor.whiten(gradients[number]), group.full)
        messages.sampled = factor.unwhiten(message)
        if cut:
            message = pathwise(own, factor.whiten(cut[number]), group.full, is_symmetric=False)
            messages.sampled += mutual_part(factor.unwhiten(message))

    def conditional_means(
        self, number: int, factors: Sequence[Factor], noise: Noise, scales: Mapping[Key, Tensor]
    ) -> Tensor:
        """E[f] given each state of each unit, ``(U, K)``, over the same draws of all else."""
        draws = {other: factors[other].draw(part) for other, part in noise.by_block.items()}
        own, states = draws[number], self.plan.blocks[number].latents[0].states
        means = []
        for unit, state in itertools.product(range(own.shape[-1]), range(states)):
            changed = own.clone()
            changed[:, unit] = state
            results = self.evaluate({**draws, number: changed}, noise.seed)
            means.append(_totals(results, scales, own).mean())
        return torch.stack(means).reshape(-1, states)

    def message_with_jumps(
        self,
        number: int,
        factors: Sequence[Factor],
        group: NoiseGroup,
        gradients: Mapping[int, Tensor],
        totals: Tensor,
    ) -> SampledMessage:
        whitened = []
        for member in group.blocks:
            factor = factors[member]
            if factor.is_point:  # its draws are too close together to straddle a jump
                whitened.append(torch.zeros_like(gradients[member]))
            else:
                assert isinstance(factor, WhitenedGaussian)
                whitened.append(factor.whiten(gradients[member]))
        joint = pathwise(group.values, torch.cat(whitened, -1), group.full)
        joint = with_jumps(group.values, totals, joint)
        start = sum(part.shape[-1] for part in whitened[: group.blocks.index(number)])
        own = slice(start, start + self.plan.blocks[number].size)
        curvature = joint.curvature[own, own] if group.full else joint.curvature
        return SampledMessage(joint.gradient[own], curvature)
