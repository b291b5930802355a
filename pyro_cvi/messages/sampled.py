"""Monte Carlo expectations of the opaque terms, and the messages that they send."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.costs import budget
from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.factor import Factor, Messages, SampledMessage
from pyro_cvi.factors.families.positive_parameters import PositiveParameters
from pyro_cvi.factors.gaussian.base import ProbedGaussian, WhitenedGaussian
from pyro_cvi.factors.gaussian.low_rank import RANK
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.messages.noise import PAIRS_PER_COLUMN, Noise, NoiseGroup, jointly_sampled
from pyro_cvi.messages.opaque import Key, OpaqueTerms
from pyro_cvi.messages.products.curvature import ProductCurvature
from pyro_cvi.messages.products.terms import ProductTerms
from pyro_cvi.messages.stein import (
    DRAWS_PER_FEATURE,
    mutual_part,
    pathwise,
    quadratic_features,
    with_jumps,
)
from pyro_cvi.utils import work

# Draws are evaluated in chunks of about this many elements, which bounds the memory of the graph.
_ELEMENTS_PER_CHUNK = 2**22
# The elements that all the draws of one step may compute, which bounds its time.
_ELEMENTS_PER_STEP = 2**25
# Up to this many elements, more pairs cost next to nothing beside the overhead of the calls.
_CHEAP_ELEMENTS = 2**17
# The share of draws whose gradients may be replaced by the mean of the others, with little bias.
_RARE = 0.1
# The pairs with which a fit starts, unless they are costly and no full curvature needs them.
_MIN_PAIRS = 16
# Values are noisier than gradients, so a model with jumps starts with at least this many.
_MIN_PAIRS_WITH_JUMPS = 32
# It starts with enough for a regression on the values, up to this limit on the first steps' cost.
_MAX_REGRESSION_PAIRS = 256
# Beyond this many pairs, noise is cut by shorter steps instead.
_MAX_PAIRS = 4096
# The same limit for draws that are evaluated in a Python loop, and so cost far more each.
_MAX_LOOPED_PAIRS = 256
# And for a low-rank block, whose draws cost more than all else in its step from this many.
_MAX_PROBING_PAIRS = 8 * RANK
# Without a full curvature a fit takes far more steps, so each starts with this part of the budget.
_SHORT_STEPS = 5
# To draw from a Gaussian block and from one of another family, as ``work`` counts them.
_CALLS_PER_GAUSSIAN, _CALLS_PER_OTHER = 20, 150


@dataclass(frozen=True)
class Averages:
    """The sampled terms over S draws. The gradients are in each block's draws."""

    values: dict[Key, Tensor]  # (R,) or (1,), as OpaqueTerms returns them, averaged over draws
    totals: Tensor | None = None  # (S,), the sum of the terms without a cut at each draw
    gradients: dict[int, Tensor] | None = None  # (S, D) by block
    # The share of those from the terms whose gradient the model cuts, if there are any.
    cut_gradients: dict[int, Tensor] | None = None
    draws: dict[int, Tensor] | None = None  # (S, D) by block, at which those were taken
    # The values with their graph from the model's parameters, where that takes little memory.
    live: dict[Key, Tensor] | None = None
    misses_slopes: bool = False  # some gradients were NaN, so the values must make up for them


def _totals(results: Mapping[Key, Tensor], scales: Mapping[Key, Tensor], like: Tensor) -> Tensor:
    """Return the ``(S,)`` sum of the terms at each draw, each times its scale if it has one."""
    shares = ((rows * scales[key] if key in scales else rows) for key, rows in results.items())
    return sum((share.sum(-1) for share in shares), like.new_zeros(len(like)))


def _draws(factors: Sequence[Factor], noise: Noise) -> dict[int, Tensor]:
    """Return the ``(S, free_size)`` draws of each sampled block."""
    return {index: factors[index].draw(normals) for index, normals in noise.by_block.items()}


def _drawing_work(block: Block) -> float:
    """Return the operations of one draw of a block, and of turning its gradient into a message."""
    is_quantile = not block.family.has_normal_predictors  # which is interpolated from a table
    elements = block.noise_size * (100 if is_quantile else 20)
    return work.operations(0, elements, 4 * block.size**2 if block.structure.is_full else 0)


class SampledTerms:
    """Averages a plan's opaque terms over draws, and turns their gradients into messages.

    It depends only on the plan, so every q and every step can share it.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.terms = ProductTerms(plan) if plan.has_products else OpaqueTerms(plan)
        blocks = [plan.blocks[index] for index in plan.sampled_blocks]
        # The terms are evaluated again for each state of each discrete unit.
        self._repeats = 1 + sum(block.size for block in blocks if block.family.is_discrete)
        if 0 < sum(block.family.is_point for block in blocks) < len(blocks):
            self._repeats *= 2  # see ``draw_noise``
        self._has_probes = any(block.structure.has_probes for block in blocks)
        self._drawing = sum(map(_drawing_work, blocks))
        self._drawing_calls = sum(
            _CALLS_PER_GAUSSIAN if block.family.has_normal_predictors else _CALLS_PER_OTHER
            for block in blocks
        )
        # Shards differ in size, and ranks must lay out their noise alike.
        limits: tuple[float, float] = math.inf, math.inf
        if plan.ranks.count == 1:
            limits = self.affordable_pairs, budget(plan.svi_work, plan.method)
        self.joint = () if plan.has_products else jointly_sampled(plan, *limits)
        # The number of coordinates between which the curvature is estimated in full.
        self.columns = sum(plan.blocks[index].size for index in self.joint)

    @cached_property
    def curvature(self) -> ProductCurvature:
        """What gives the curvature of each row, in a plan that has products."""
        assert isinstance(self.terms, ProductTerms)
        return ProductCurvature(self.plan, self.terms)

    @property
    def affordable_pairs(self) -> int:
        """The number of pairs that the budget for one evaluation pays for, which may be zero."""
        per_pair = 2 * self._repeats * self.terms.work_per_draw + 2 * self._drawing
        return int(budget(self.plan.svi_work, self.plan.method) / per_pair)

    @property
    def reads_values(self) -> bool:
        """Whether the terms' values are to make up for the jumps that their gradients miss.

        That takes many draws. A frugal step that cannot afford them has SVI's gradient instead.
        """
        is_affordable = self.affordable_pairs >= _MIN_PAIRS_WITH_JUMPS
        return self.terms.jumps and (is_affordable or not self.plan.method.is_frugal)

    @property
    def least_pairs(self) -> int:
        """The fewest antithetic pairs with which a step is taken."""
        if self.plan.has_products:
            return 1
        if self._has_probes:
            affordable = self.affordable_pairs if self.plan.method.is_frugal else math.inf
            return 2 * int(max(1, min(RANK, affordable / 2)))  # mirrored draws come in twos
        if not self.columns:
            # Few draws serve until q has stopped drifting, so take only those that are cheap.
            affordable = self.affordable_pairs // _SHORT_STEPS
            cheap = min(_MIN_PAIRS, affordable, _CHEAP_ELEMENTS // self.terms.cost)
            return max(cheap, 1)
        wanted = _MIN_PAIRS
        if self.reads_values:
            for_regression = DRAWS_PER_FEATURE * quadratic_features(self.columns) // 2
            wanted = max(min(for_regression, _MAX_REGRESSION_PAIRS), _MIN_PAIRS_WITH_JUMPS)
        if self.plan.method.is_frugal:
            wanted = min(wanted, self.affordable_pairs)
        return max(PAIRS_PER_COLUMN * self.columns, wanted)

    @property
    def most_pairs(self) -> int:
        """The most pairs to which a fit may go in order to cut its noise."""
        is_looped = self.plan.trace.escape or not self.terms.batch_map.is_vectorized
        most = min(
            _MAX_LOOPED_PAIRS if is_looped else _MAX_PAIRS,
            _ELEMENTS_PER_STEP // (2 * self.terms.cost * self._repeats),
        )
        if self._has_probes:
            most = min(most, _MAX_PROBING_PAIRS)
        if self.plan.method.is_frugal:
            most = min(most, self.affordable_pairs)
        return max(self.least_pairs, most)

    def average(
        self, factors: Sequence[Factor], noise: Noise, scales: Mapping[Key, Tensor] | None = None
    ) -> Averages:
        """Average each term over the draws that the factors make of the noise.

        If ``scales`` is given, the terms' total is also differentiated at each draw. It has the
        ``(R,)`` expected multiplier of each piece that has an exponent or a condition.
        """
        draws = _draws(factors, noise)
        work.add(self._drawing_calls + noise.count * self._drawing / 2)
        length = max(1, _ELEMENTS_PER_CHUNK // self.terms.cost)
        means: dict[Key, Tensor] = {}
        live: dict[Key, Tensor] = {}
        keeps_graph = self.plan.has_products and bool(self.plan.trace.parameters)
        totals = []
        gradients = []
        cut_gradients = []
        for start in range(0, noise.count, length):
            with torch.set_grad_enabled(self.needs_graph(scales)):
                chunk = {
                    index: draw[start : start + length].clone() for index, draw in draws.items()
                }
                for draw in chunk.values():
                    draw.requires_grad_(scales is not None)
                seed = None if noise.seed is None else noise.seed + start
                results = self.evaluate(chunk, seed)
                if scales is not None:
                    cut = {key: rows for key, rows in results.items() if self.terms.is_cut(key)}
                    uncut = {key: rows for key, rows in results.items() if key not in cut}
                    inputs = list(chunk.values())
                    total, gradient = self.differentiate(
                        uncut, scales, inputs, keeps_graph=keeps_graph or bool(cut)
                    )
                    if self.plan.trace.cut_sites:
                        _, cut_gradient = self.differentiate(cut, scales, inputs)
                        cut_gradients.append(cut_gradient)
                        gradient = list(map(torch.add, gradient, cut_gradient))
                    totals.append(total)
                    gradients.append(gradient)
                    for key, result in results.items() if keeps_graph else ():
                        live[key] = live.get(key, 0) + result.sum(0) / noise.count
            for key, result in results.items():
                means[key] = means.get(key, 0) + result.detach().sum(0) / noise.count
        if scales is None:
            return Averages(means)

        def by_block(chunks: Sequence[Sequence[Tensor]]) -> dict[int, Tensor]:
            """Join the chunks' gradients, which are each listed in the order of the blocks."""
            return dict(zip(draws, map(torch.cat, zip(*chunks, strict=True)), strict=True))

        cuts = by_block(cut_gradients) if cut_gradients else None
        return Averages(means, torch.cat(totals), by_block(gradients), cuts, draws, live or None)

    def repaired(self, averages: Averages) -> Averages:
        """Return the averages with stand-ins for the gradients that are not finite.

        A rare one, as at a wild draw, is replaced by the mean of the others. In a Gaussian, common
        ones, as from the branch of a ``where`` that is not taken, count as zero, and the terms'
        values then make up for them. A block is left as it is if neither applies, or if one of its
        coordinates has no finite gradient at all.
        """
        assert averages.gradients is not None
        gradients = {}
        misses_slopes = False
        for block_index, gradient in averages.gradients.items():
            is_finite = gradient.isfinite()
            finite_share = is_finite.to(gradient.dtype).mean(0)
            zeroed = gradient.where(is_finite, 0.0)
            least_share = float(finite_share.min())
            if least_share >= 1 - _RARE:
                gradient = gradient.where(is_finite, zeroed.mean(0) / finite_share)
            elif least_share > 0 and self.plan.blocks[block_index].family.is_gaussian:
                gradient = zeroed
                misses_slopes = True
            gradients[block_index] = gradient
        return replace(averages, gradients=gradients, misses_slopes=misses_slopes)

    def differentiable_averages(self, factors: Sequence[Factor], noise: Noise) -> Averages:
        """Return the terms' averages, with their autograd graph from the model's parameters."""
        draws = _draws(factors, noise)
        length = max(1, _ELEMENTS_PER_CHUNK // self.terms.cost)
        means: dict[Key, Tensor] = {}
        for start in range(0, noise.count, length):
            chunk = {index: draw[start : start + length] for index, draw in draws.items()}
            seed = None if noise.seed is None else noise.seed + start
            for key, result in self.evaluate(chunk, seed).items():
                means[key] = means.get(key, 0) + result.sum(0) / noise.count
        return Averages(means)

    def pulls(
        self, block_index: int, points: Mapping[int, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the terms' total at one point, and its gradient in one block as two parts.

        ``points`` has the ``(D,)`` value of each sampled block. With g the gradient of one term,
        the parts are Σ max(g, 0) and Σ max(-g, 0), as a multiplicative update needs them.
        """
        with torch.enable_grad():
            leaf = points[block_index].clone().requires_grad_()
            draws = {
                index: (leaf if index == block_index else point)[None]
                for index, point in points.items()
            }
            if isinstance(self.terms, ProductTerms):
                point = {name: draw[0] for name, draw in self._by_latent(draws).items()}
                totals = self.terms.summands_at(point)
            else:
                totals = [result.sum() for result in self.evaluate(draws, None).values()]
            gradients = [
                torch.autograd.grad(total, leaf, retain_graph=True)[0]
                for total in totals
                if total.requires_grad
            ]
        zero = leaf.new_zeros(())
        up, down = (
            sum(((sign * gradient).clamp_(min=0) for gradient in gradients), zero)
            for sign in (1, -1)
        )
        return torch.stack(totals).sum().detach(), up, down

    def needs_graph(self, scales: Mapping[Key, Tensor] | None) -> bool:
        """Return whether ``average`` must evaluate the terms with gradients enabled."""
        # A model that is run again may call autograd itself.
        return scales is not None or self.plan.trace.escape is not None

    def evaluate(self, draws: Mapping[int, Tensor], seed: int | None) -> dict[Key, Tensor]:
        """Return the terms as ``OpaqueTerms`` does, at ``(S, free_size)`` draws of each block."""
        return self.terms(self._by_latent(draws), seed)

    def _by_latent(self, draws: Mapping[int, Tensor]) -> dict[str, Tensor]:
        by_latent = {}
        for block_index, draw in draws.items():
            block = self.plan.blocks[block_index]
            for latent, share in block.unpack(mapped(draw, block.based_spans)):
                by_latent[latent.name] = share
        return by_latent

    @staticmethod
    def differentiate(
        results: Mapping[Key, Tensor],
        scales: Mapping[Key, Tensor],
        draws: list[Tensor],
        keeps_graph: bool = False,
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Return the ``(S,)`` totals of the scaled terms, and their gradients in ``draws``."""
        total = _totals(results, scales, draws[0])
        if not total.requires_grad:
            return total, [torch.zeros_like(draw) for draw in draws]
        return total.detach(), torch.autograd.grad(
            total.sum(), draws, retain_graph=keeps_graph, materialize_grads=True
        )

    def send(
        self,
        block_index: int,
        factors: Sequence[Factor],
        noise: Noise,
        averages: Averages,
        scales: Callable[[], Mapping[Key, Tensor]],
        messages: Messages,
    ) -> None:
        """Add the message of all the sampled terms to one block's ``messages``.

        A Gaussian or a point gets a gradient and a curvature, and any other family a message in its
        natural parameters.

        :param averages: The result of ``average`` on this noise, with gradients.
        :param scales: Gives the scales for ``average``, which only a discrete block needs again.
        """
        assert averages.gradients is not None
        factor = factors[block_index]
        block = self.plan.blocks[block_index]
        messages.noisy = True
        if block.family.is_discrete:
            messages.add_natural(self.conditional_means(block_index, factors, noise, scales()))
            return
        if self.terms.jumps and not block.family.is_gaussian:
            raise UnsupportedError(
                f"Site '{block.names[0]}' has a family from families=, but the model has a sampled "
                "term that may jump (a comparison, rounding, or a latent read into Python), which "
                "only a Gaussian factor can follow. Remove the site from families=."
            )
        normals = noise.by_block[block_index]
        gradients = averages.gradients
        if not block.family.has_normal_predictors:
            assert isinstance(factor, PositiveParameters)
            messages.add_natural(factor.sampled_message(normals, gradients[block_index]))
            return
        if block.structure.has_probes:
            assert isinstance(factor, ProbedGaussian)
            messages.sampled = factor.sampled_message(normals, gradients[block_index])
            return
        assert isinstance(factor, (WhitenedGaussian, Point))
        group = next(group for group in noise.groups if block_index in group.blocks)
        cut = averages.cut_gradients
        if cut:  # those terms have no symmetric Hessian, and are sent apart below
            gradients = {index: gradient - cut[index] for index, gradient in gradients.items()}
        if self.reads_values or (averages.misses_slopes and block.family.is_gaussian):
            assert averages.totals is not None
            message = self.message_with_jumps(
                block_index, factors, group, gradients, averages.totals
            )
        else:
            message = pathwise(normals, factor.whiten(gradients[block_index]), group.full)
        messages.sampled = factor.unwhiten(message)
        if cut:
            whitened = factor.whiten(cut[block_index])
            message = pathwise(normals, whitened, group.full, is_symmetric=False)
            messages.sampled += mutual_part(factor.unwhiten(message))

    def conditional_means(
        self,
        block_index: int,
        factors: Sequence[Factor],
        noise: Noise,
        scales: Mapping[Key, Tensor],
    ) -> Tensor:
        """Return the terms' mean total given each state of each unit of a block, as ``(U, K)``.

        All the means are over the same draws of everything else.
        """
        draws = _draws(factors, noise)
        drawn_states = draws[block_index]
        states = self.plan.blocks[block_index].latents[0].states
        means = []
        for unit, state in itertools.product(range(drawn_states.shape[-1]), range(states)):
            changed = drawn_states.clone()
            changed[:, unit] = state
            results = self.evaluate({**draws, block_index: changed}, noise.seed)
            means.append(_totals(results, scales, drawn_states).mean())
        return torch.stack(means).reshape(-1, states)

    def message_with_jumps(
        self,
        block_index: int,
        factors: Sequence[Factor],
        group: NoiseGroup,
        gradients: Mapping[int, Tensor],
        totals: Tensor,
    ) -> SampledMessage:
        """Return a block's message in whitened coordinates, from gradients and ``(S,)`` totals.

        The totals vary with all the blocks of the group. So the message is estimated for the whole
        group, and the block's share is cut out of it.
        """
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
        start = sum(part.shape[-1] for part in whitened[: group.blocks.index(block_index)])
        span = slice(start, start + self.plan.blocks[block_index].size)
        curvature = joint.curvature[span, span] if group.full else joint.curvature
        return SampledMessage(joint.gradient[span], curvature)
