"""The KL proximal-gradient step of Khan, Baqué, Fleuret and Fua (2015).

The non-conjugate terms are linearized in (m, Σ), where mirror descent linearizes them in the mean
parameters. With ρ = β / (1 + β), the precision takes the mirror step at the rate ρ, and

    m ← m + ρ [ρ P₀ + (1 - ρ) P]⁻¹ ∇m

for the old precision P and the precision P₀ of the conjugate terms. Every structure can take both
parts. In the dual one they are the paper's kernel form.
"""

from typing import Any

import torch

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.updates.rule import Direction, UpdateRule, finite_messages, update_rule
from pyro_cvi.messages.estimate import ElboEstimate

_NUDGE = 1e-6  # the rate of the steps that serve as finite differences


def _applies(estimate: ElboEstimate, block_index: int) -> bool:
    """Return whether the block takes a proximal step: it is Gaussian, and is not conjugate."""
    plan = estimate.plan
    return plan.blocks[block_index].family.is_gaussian and not plan.is_conjugate(block_index)


def _linearized(estimate: ElboEstimate, block_index: int, messages: Messages) -> Messages:
    """Return messages with the whole gradient, but the curvature of the conjugate terms alone."""
    rows = estimate.conjugate_messages(block_index).rows
    rows = [(design, torch.zeros_like(slope), curvature) for design, slope, curvature in rows]
    return Messages(messages.gradient, rows, ranks=messages.ranks)


@update_rule("proximal")
class Proximal(UpdateRule):
    """Moves non-conjugate Gaussians by the proximal step, and the rest by mirror descent."""

    starts_at_prior = True

    def direction(self, estimate: ElboEstimate, block_index: int, is_rate_given: bool) -> Direction:
        """Return the path on which the precision and the mean each take their own step."""
        if not _applies(estimate, block_index):
            return super().direction(estimate, block_index, is_rate_given)
        old = estimate.factors[block_index]
        messages = finite_messages(estimate, block_index)
        linearized = _linearized(estimate, block_index, messages)

        def at(rate: float) -> Factor | None:
            mirror_rate = rate / (1 + rate)
            for_precision: Any = old.step(messages, mirror_rate)
            if for_precision is None:
                return None
            for_mean = old.step(linearized, mirror_rate)
            if for_mean is None:
                return None
            return for_precision.at(for_mean.mean)

        return Direction(at, False, messages.noisy)

    def optimality_residual(self, estimate: ElboEstimate, block_index: int) -> float:
        """Return the paper's ‖μ̃ - m̃ - Σ̃ α‖² + tr[Σ̃ diag(γ̃ - γ) Σ̃], over the non-conjugate rows.

        Each row of the trace counts by its size, so that none cancel. It is how much the row's
        prior variance differs between a little of the sites γ̃ that q holds and of those, γ, that
        it is sent.
        """
        if not _applies(estimate, block_index):
            return 0.0
        plan = estimate.plan
        old = estimate.factors[block_index]
        messages = estimate.messages(block_index)
        linearized = _linearized(estimate, block_index, messages)
        prior = old.step(linearized, 1.0)
        held = old.step(linearized, 1 - _NUDGE)
        sent = prior.step(messages, _NUDGE) if prior and held else None
        if not (prior and held and sent):
            return 0.0  # the conjugate terms are no proper prior, so there is no Σ̃
        total = old.mean.new_zeros(())
        for piece in plan.touching[block_index]:
            if plan.is_linear(piece, block_index):
                continue
            predictor = piece.exponent if block_index in piece.exponent_blocks else piece.predictor
            form = predictor or piece.columns
            if form:
                design = form.designs[block_index]
                total += design.apply(prior.mean - old.mean).square().sum()
                total += (held.variance(design) - sent.variance(design)).abs().sum() / _NUDGE
        return float(total)
