"""The ELBO at one q, and the messages to each of its blocks."""

import math
from collections.abc import Container
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body
from pyro_cvi.compiler.planning.fusion import without_sites
from pyro_cvi.compiler.planning.plan import BlockPiece
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.gaussian.normal_gamma import NormalGamma
from pyro_cvi.factors.gaussian.normal_wishart import NormalWishart
from pyro_cvi.messages.averages import PieceAverages
from pyro_cvi.messages.conjugate import at_mean
from pyro_cvi.messages.sampled import Averages
from pyro_cvi.messages.sending import Sender

# The arithmetic of a score may lose this many units in the last place of its terms' magnitudes.
_ROUNDINGS = 4


class Score(NamedTuple):
    """The part of the ELBO that depends on one block, by which a step of that block is judged."""

    value: float
    rounding: float  # what arithmetic alone can explain of a difference between two scores
    error: float  # of quadrature, which varies smoothly with q


class ElboEstimate(PieceAverages):
    """The ELBO of one plan at one q. It is exact, up to quadrature, unless a term is sampled.

    Everything is computed on demand and then kept. ``replace`` gives the estimate at another q.
    """

    _loss: float | None = None
    _repairs_gradients = False
    # Where the step that led here set out, if its draws also give the parameters' gradient.
    origin: "ElboEstimate | None" = None

    @cached_property
    def _scores(self) -> dict[int, Score]:
        return {}

    @cached_property
    def _kept_messages(self) -> dict[int, Messages]:
        """The cached messages to blocks with tied sites, which the parameters' gradient reuses."""
        return {}

    def joint(self, block_index: int) -> NormalGamma | NormalWishart:
        """Return a Gaussian block that is tied to a precision, together with that precision."""
        pair = self.plan.ties[block_index]
        gaussian: Any = self.factors[block_index]
        precision: Any = self.factors[pair.precision]
        if pair.owner is None:
            return NormalWishart(gaussian, precision)
        return NormalGamma(gaussian, precision, pair.owner)

    def _entropy(self, block_index: int) -> Tensor:
        """Return the block's entropy, with the weight that it has in the ELBO."""
        factor, weight = self.factors[block_index], self.plan.blocks[block_index].weight
        if isinstance(weight, Tensor):
            assert isinstance(factor, Categorical)
            return factor.unit_entropies() @ weight.to(factor.mean)
        return weight * factor.entropy()

    def expected_log_joint(self) -> Tensor:
        """Return this rank's share of E[log p], with every constant."""
        shares = [rows.values.sum() for rows in self.expected_rows(self.plan.pieces)]
        for block_index, terms in self.plan.outside.items():
            if not terms.is_traced:
                shares.append(terms.value(self.factors[block_index]))
        return torch.stack([*shares, *self.plan.constants.values()]).sum()

    def own_loss(self) -> float:
        """Return this rank's share of the loss."""
        plan = self.plan
        entropies = [(index, self._entropy(index)) for index in range(len(self.factors))]
        entropies += ((index, self.joint(index).entropy_beyond_mean_field()) for index in plan.ties)
        if plan.ranks.count > 1:
            entropies = [(index, plan.share(index) * entropy) for index, entropy in entropies]
        shares = [self.expected_log_joint(), *(entropy for _, entropy in entropies)]
        return -float(torch.stack(shares).sum())

    def loss(self) -> float:
        """Return the negative ELBO, with every constant."""
        if self._loss is None:
            self._loss = self.plan.ranks.total(self.own_loss())
        return self._loss

    def sites_not_finite(self) -> list[str]:
        """Return the sites whose expected log-density is NaN or infinite."""
        exact = [piece for piece in self.plan.site_pieces if piece.body is not Body.OPAQUE]
        shares = list(self.plan.constants.items())
        shares += (
            (rows.site, rows.values) for rows in self.expected_rows(exact + self.plan.opaque)
        )
        return list(dict.fromkeys(site for site, values in shares if not values.sum().isfinite()))

    def differentiable_elbo(self) -> Tensor:
        """Return a scalar that has the ELBO's gradient in the model's parameters.

        Its value is not the ELBO. Gradients must be enabled by the caller.
        """
        plan = self.plan
        total = plan.trace.workspace.zeros()
        for block_index in plan.with_tied_sites:
            with torch.no_grad():
                messages = self.messages(block_index)
            objective = self.factors[block_index].prior_objective(messages)
            total = total + plan.blocks[block_index].weight * objective
        if plan.with_tied_sites and not (plan.trace.differentiable or plan.outside):
            return total
        fresh = self.under(plan)
        if self._averages and self._averages.live:
            fresh._averages = Averages(self._averages.live)
        elif self.sampled and self.noise:
            fresh._averages = self.sampled.differentiable_averages(self.factors, self.noise)
        return total + fresh.expected_log_joint()

    def scores_the_elbo(self, block_index: int) -> bool:
        """Return whether ``score`` is a part of the ELBO, and not the log joint at the mean."""
        return not self.expectation.seeks_mode(self.factors[block_index])

    def score(self, block_index: int) -> Score:
        """Return the quantity that a step of the block must not lower, summed over the ranks."""
        if not self.scores_the_elbo(block_index):
            return self._at_mean(block_index)._score(block_index)
        # Each step sets the terms outside the plan anew, so a score with those is never kept.
        if block_index not in self._scores or block_index in self.plan.outside:
            self._scores[block_index] = self._score(block_index)
        return self._scores[block_index]

    def _at_mean(self, block_index: int) -> "ElboEstimate":
        """Return the estimate in which one block has no variance."""
        pieces = [piece for piece in self.plan.touching[block_index] if piece.body in NOT_CLOSED]
        for piece in pieces:
            if block_index not in piece.body_blocks:
                self.body(piece)  # here, where it is remembered
        mode = self.replace({block_index: at_mean(self.factors[block_index])})
        for piece in pieces:
            if block_index in piece.body_blocks:
                mode._bodies[piece] = self.expectation.value_at_mean(piece, self.factors)
        return mode

    def _score(self, block_index: int) -> Score:
        """Sum the block's entropy and the terms that depend on it, with bounds on the error."""
        plan = self.plan
        factor = self.factors[block_index]
        block = plan.blocks[block_index]
        share = plan.share(block_index)
        entropy = share * self._entropy(block_index)
        eps = torch.finfo(entropy.dtype).eps
        values = [entropy]
        magnitudes = [entropy.abs()]
        errors = [torch.zeros_like(entropy)]
        for rows in self.expected_rows(plan.touching[block_index]):
            values.append(rows.values.sum())
            magnitudes.append(rows.values.abs().sum())
            if rows.errors is not None:
                errors.append(rows.errors.abs().sum())
        terms = plan.outside.get(block_index)
        if terms:
            values.append(terms.value(factor))
            # These are computed in the model's own type, which may round more coarsely.
            magnitudes.append(values[-1].abs() * torch.finfo(block.latents[0].dtype).eps / eps)
        totals = [torch.stack(parts).sum() for parts in (values, magnitudes, errors)]
        value, magnitude, error = torch.stack(totals).tolist()
        size = share * block.size
        rounding = _ROUNDINGS * eps * (magnitude + size) + factor.slack * size
        if plan.allows_float32(block_index, factor):
            # From the root of the covariance, which the rows' variances have seen in float32.
            coarse_eps = torch.finfo(torch.float32).eps
            rounding += share * _ROUNDINGS * coarse_eps * math.sqrt(factor.condition_estimate)
        value, rounding, error = map(sum, plan.ranks.gathered(value, rounding, error))
        if block_index in plan.sampled_blocks:
            # This error is the rounding of the model's arithmetic, and no short step shrinks it.
            return Score(value, rounding + error, 0.0)
        return Score(value, rounding, error)

    def gain_beyond_score(self, proposal: "ElboEstimate", block_index: int) -> float:
        """Return what to add to the change in ``score`` up to ``proposal``, if a gradient is cut.

        A term with a cut counts by the work of its gradient along the step, by the trapezoidal
        rule, and not by the change in its value.
        """
        plan = self.plan
        is_drawn = block_index in plan.sampled_blocks
        if not (plan.trace.cut_sites and is_drawn and self.sampled and self.noise):
            return 0.0
        if plan.blocks[block_index].family.is_discrete:
            return 0.0
        old = self.sampled_averages(differentiate=True)
        new = proposal.sampled_averages(differentiate=True)
        assert old.cut_gradients is not None and new.cut_gradients is not None
        noise = self.noise.by_block[block_index]
        move = proposal.factors[block_index].draw(noise) - self.factors[block_index].draw(noise)
        slopes = old.cut_gradients[block_index] + new.cut_gradients[block_index]
        gain = (slopes * move).sum() / (2 * len(noise))
        old_scales = self.opaque_scales()
        new_scales = proposal.opaque_scales()
        for key in filter(self.sampled.terms.is_cut, old.values):
            gain = gain + (old.values[key] * old_scales.get(key, 1.0)).sum()
            gain = gain - (new.values[key] * new_scales.get(key, 1.0)).sum()
        return plan.ranks.total(float(gain))

    def messages(
        self, block_index: int, exact_only: bool = False, skipped: Container[BlockPiece] = ()
    ) -> Messages:
        """Return all that the block receives, except from the ``skipped`` pieces.

        With ``exact_only``, the sampled terms are left out too.
        """
        is_kept = block_index in self.plan.with_tied_sites and not (exact_only or skipped)
        if is_kept and block_index in self._kept_messages:
            return self._kept_messages[block_index]
        messages = Sender(self, block_index, self._repairs_gradients).collect(exact_only, skipped)
        if is_kept:
            self._kept_messages[block_index] = messages
        return messages

    def conjugate_messages(self, block_index: int) -> Messages:
        """Return the messages of the sites that are wholly conjugate in the block, like a prior."""
        plan = self.plan
        others = (
            piece.site for piece in plan.site_pieces if not plan.is_linear(piece, block_index)
        )
        conjugate = ElboEstimate(without_sites(plan, frozenset(others)), self.factors)
        return conjugate.messages(block_index, exact_only=True)

    def site(self, piece: BlockPiece, block_index: int) -> tuple[Tensor, Tensor]:
        """Return a piece's ``(R,)`` slope and curvature in the block's exponent or predictor."""
        scale = self.scale(piece)
        body = self.body(piece)
        if piece.exponent and block_index in piece.exponent.designs:
            factor = self.factors[block_index]
            design = piece.exponent.designs[block_index]
            return self.expectation.exponent_site(factor, design, scale * body.value)
        assert body.slope is not None and body.curvature is not None
        return scale * body.slope, scale * body.curvature

    def prepare_messages(self) -> None:
        """Differentiate the sampled terms now, so that one pass also serves the loss."""
        if self.sampled:
            self.sampled_averages(differentiate=True)

    def repair_gradients(self) -> None:
        """Let later messages do without the gradients that are not finite at some points."""
        self._repairs_gradients = True
        self._kept_messages.clear()
        if self.sampled:
            self._averages = self.sampled.repaired(self.sampled_averages(differentiate=True))

    def pathwise_gradients(self, block_index: int) -> tuple[Tensor, Tensor]:
        """Return the block's noise, and the ``(S, D)`` gradients of the sampled terms at its draws.

        Like the messages, the gradients are divided by the weight of the block's entropy.
        """
        gradients = self.sampled_averages(differentiate=True).gradients
        assert gradients is not None and self.noise is not None
        weight = self.plan.blocks[block_index].weight
        return self.noise.by_block[block_index], gradients[block_index] / weight
