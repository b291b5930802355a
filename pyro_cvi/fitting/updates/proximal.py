"""The KL proximal-gradient step of Khan, Baqué, Fleuret and Fua (2015).

The non-conjugate terms are linearized in (m, Σ), where mirror descent linearizes them in the mean
parameters. With ρ = β / (1 + β), the precision takes the mirror step at the rate ρ, and

    m ← m + ρ [ρ P₀ + (1 - ρ) P]⁻¹ ∇m

for the old precision P and the precision P₀ of the conjugate terms. Every structure can take both
parts. In the dual one they are the paper's kernel form.
"""

from typing import Any

import torch

from pyro_cvi.compiler.planning.blocks import GAUSSIAN
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.fitting.updates.direction import Direction, finite_messages
from pyro_cvi.messages.choice import conjugate_messages
from pyro_cvi.messages.estimate import ElboEstimate

_NUDGE = 1e-6


def is_proximal(estimate: ElboEstimate, number: int) -> bool:
    plan = estimate.plan
    is_gaussian = plan.blocks[number].family == GAUSSIAN
    return plan.method.update == "proximal" and is_gaussian and not plan.is_conjugate(number)


def _linearized(estimate: ElboEstimate, number: int, messages: Messages) -> Messages:
    """The whole gradient, with the curvature of the conjugate terms alone."""
    rows = conjugate_messages(estimate, number).rows
    rows = [(design, torch.zeros_like(slope), bend) for design, slope, bend in rows]
    return Messages(messages.gradient, rows, ranks=messages.ranks)


def proximal_direction(estimate: ElboEstimate, number: int) -> Direction:
    old, messages = estimate.factors[number], finite_messages(estimate, number)
    linearized = _linearized(estimate, number, messages)

    def at(rate: float) -> Factor | None:
        spread: Any = old.step(messages, rate / (1 + rate))
        centre = spread and old.step(linearized, rate / (1 + rate))
        return centre and spread.at(centre.mean)

    return Direction(at, False, messages.noisy)


def optimality_residual(estimate: ElboEstimate, number: int) -> float:
    """The paper's ‖μ̃ - m̃ - Σ̃ α‖² + tr[Σ̃ diag(γ̃ - γ) Σ̃], over the non-conjugate rows.

    Each row of the trace counts by its size, so that none cancel. It is how much the row's prior
    variance differs between a little of the sites γ̃ that q holds and of those, γ, that it is sent.
    """
    plan, old, messages = estimate.plan, estimate.factors[number], estimate.messages(number)
    linearized = _linearized(estimate, number, messages)
    prior, held = old.step(linearized, 1.0), old.step(linearized, 1 - _NUDGE)
    if not prior or not held or not (sent := prior.step(messages, _NUDGE)):
        return 0.0  # the conjugate terms are no proper prior, so there is no Σ̃
    total = old.mean.new_zeros(())
    for bound in (x for x in plan.touching[number] if not plan.is_linear(x, number)):
        predictor = bound.exponent if number in bound.exponent_blocks else bound.predictor
        if form := predictor or bound.columns:
            design = form.designs[number]
            total += design.apply(prior.mean - old.mean).square().sum()
            total += (held.variance(design) - sent.variance(design)).abs().sum() / _NUDGE
    return float(total)
