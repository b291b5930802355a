"""The loop: step, fit and explain."""

import math
import operator
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from pyro.infer import Trace_ELBO

from pyro_cvi import arguments
from pyro_cvi.errors import ConvergenceWarning
from pyro_cvi.learning.learner import Learner, Learning
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.plan import Plan
from pyro_cvi.progress import progress_bar
from pyro_cvi.report import Report, explain
from pyro_cvi.tracing.batches import Batches, Coverage, Passes
from pyro_cvi.tracing.program import Program
from pyro_cvi.updates.advance import advance, finite_loss, settle_locals
from pyro_cvi.updates.control import Control, Settings, StepSize, checked_rate

_FALLBACK_PARTICLES = 200
_MAX_STEPS, _MAX_MINIBATCH_STEPS = 1000, 20_000


@dataclass(frozen=True)
class FitResult:
    loss: float  # the negative ELBO of the fitted guide
    losses: list[float] = field(repr=False)  # after each step
    steps: int
    converged: bool


def _layout(plan: Plan) -> list[Hashable]:
    """What must stay the same for one step's factors to be compared with the next one's."""
    return [
        (
            block.tag,
            block.names,
            block.is_local or (block.size, getattr(block.pattern, "shape", None)),
        )
        for block in plan.blocks
    ]


class CVI:
    """Conjugate-computation variational inference, in place of :class:`pyro.infer.SVI`.

    :param model: A Pyro model.
    :param guide: An :class:`AutoNatural` guide for it.
    :param optim: Trains the model's ``pyro.param``s. With ``None``, CVI learns them itself.
    :param loss: An ELBO, which supplies ``num_particles`` and ``max_plate_nesting``.
    :param step_size: β in (0, 1], or a function of the step number (from 0); ``None`` adapts it.
    :param expectation: ``"auto"`` averages a non-conjugate term in closed form, else by
        quadrature, else over draws; ``"sampled"`` always draws.
    :param update: ``"mirror"``, for mirror descent in mean-parameter space.
    :param num_samples: Draws per step on sampled terms; ``None`` adapts it.
    :param max_steps: The most steps that one ``fit`` takes: by default 1,000, or 20,000 on
        minibatches.
    :param tol: ``fit`` stops when the natural gradient, in the Fisher metric, is shorter than
        this. With noise, it stops when the variance that noise leaves in each coordinate, as a
        fraction of q's own, is smaller than this.
    :param progress: Whether ``fit`` shows a progress bar; ``None`` shows it on a terminal or in
        a notebook.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: Any = None,
        loss: Any = None,
        *,
        step_size: StepSize = None,
        expectation: str = "auto",
        update: str = "mirror",
        num_samples: int | None = None,
        max_steps: int | None = None,
        tol: float = 1e-3,
        progress: bool | None = None,
    ) -> None:
        num_particles, self._max_plate_nesting = arguments.elbo_settings(loss)
        arguments.check_optim(optim)
        arguments.check_choice(
            "expectation", expectation, ("auto", "sampled"), ("laplace", "delta")
        )
        arguments.check_choice("update", update, ("mirror",), ("proximal", "gradient"))
        if max_steps is not None:
            arguments.check_count("max_steps", max_steps)
        arguments.check_tolerance(tol)
        if num_samples is not None:
            arguments.check_count("num_samples", num_samples)
        if step_size is not None and not callable(step_size):
            step_size = checked_rate(step_size)
        self.model, self.guide, self.optim = model, arguments.checked_guide(guide), optim
        self._settings = Settings(step_size, num_samples, num_particles, tol)
        self._expectation, self._max_steps, self._progress = expectation, max_steps, progress
        self._control, self._passes = Control(), Passes()
        self._control_layout: list[Hashable] = []
        self._learning = Learning()

    @torch.inference_mode(False)
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Update the guide once. Returns the negative ELBO before the update, as ``SVI`` does."""
        estimate = self._estimate(self._program(args, kwargs))
        trace = estimate.plan.trace
        loss, estimate = self._advance(
            estimate, minibatch=trace.random or trace.scaled or bool(trace.rows)
        )
        self.guide._state.keep(estimate)
        return loss

    def evaluate_loss(self, *args: Any, **kwargs: Any) -> float:
        """The negative ELBO, with every constant. It is exact unless some term is sampled."""
        plan, state = self._plan(self._program(args, kwargs), as_held=True), self.guide._state
        if state.can_express(plan):
            return self._loss(state.estimate(plan))
        # The guide was fitted to arguments, or by a version, that gave it another structure.
        elbo = Trace_ELBO(num_particles=max(_FALLBACK_PARTICLES, self._settings.num_particles))
        with torch.no_grad():
            return float(elbo.loss(self.model, self.guide, *args, **kwargs))

    def explain(self, *args: Any, **kwargs: Any) -> Report:
        """How each site's log-density is handled, and each latent's family and structure."""
        return explain(self._plan(self._program(args, kwargs)))

    @torch.inference_mode(False)
    def fit(self, *args: Any, **kwargs: Any) -> FitResult:
        """Step until convergence, and warn if it does not come within ``max_steps``."""
        self._control, state = self._control.restarted(), self.guide._state
        self._learning = Learning()
        estimate = self._estimate(self._program(args, kwargs))
        varies = estimate.plan.trace.random
        losses: list[float] = []
        with progress_bar(self._progress) as show:
            try:
                while len(losses) < (
                    self._max_steps or (_MAX_MINIBATCH_STEPS if varies else _MAX_STEPS)
                ):
                    if varies and losses:
                        state.keep(estimate)
                        estimate = self._estimate(self._program(args, kwargs), varies=True)
                    loss, estimate = self._advance(estimate, minibatch=varies)
                    losses.append(loss)
                    show(loss)
                    if self._control.converged and not varies and not self._is_reproduced(estimate):
                        varies, self._control = True, self._control.restarted()
                    if self._control.converged or self._control.stalled:
                        break
            finally:
                if losses:  # after an error or an interrupt too, the last good step stands
                    state.keep(estimate)
        losses = [
            *losses[1:],
            self._last_pass(estimate.plan.trace.program) if varies else self._loss(estimate),
        ]
        if not self._control.converged:
            warnings.warn(self._why_unconverged(len(losses)), ConvergenceWarning, stacklevel=3)
        return FitResult(losses[-1], losses, len(losses), self._control.converged)

    def _program(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        batches = Batches(self._passes)
        return Program(
            self.model, args, kwargs, self.guide.create_plates, self._max_plate_nesting, batches
        )

    def _plan(self, program: Program, as_held: bool = False, varies: bool = False) -> Plan:
        state = self.guide._state
        trace = state.trace(program)
        trace.random |= varies
        return state.plan(trace, self._expectation, as_held)

    def _estimate(self, program: Program, varies: bool = False) -> Estimate:
        plan = self._plan(program, varies=varies)
        in_batches = plan.trace.random or plan.trace.scaled or bool(plan.trace.rows)
        return self.guide._state.estimate(plan, follows=in_batches and bool(plan.trace.parameters))

    def _learner(self, program: Program) -> Learner:
        state = self.guide._state
        return Learner(
            self._settings,
            self.optim,
            retrace=lambda promoted: state.trace(program, promoted),
            replan=lambda estimate: state.carried(estimate, self._plan(program)),
        )

    @torch.no_grad()
    def _advance(self, estimate: Estimate, minibatch: bool) -> tuple[float, Estimate]:
        layout = [*_layout(estimate.plan), *map(type, estimate.factors)]
        batches = estimate.plan.trace.program.batches
        control = self._control if layout == self._control_layout else self._control.restarted()
        if estimate.plan.trace.parameters:
            learner = self._learner(estimate.plan.trace.program)
            outcome = learner.step(estimate, control, self._learning, minibatch)
            loss, estimate, self._control, self._learning = outcome
        else:
            loss, estimate, self._control = advance(estimate, control, self._settings, minibatch)
        self._control_layout, self._passes = layout, batches.passes if batches else self._passes
        return loss, estimate

    @torch.no_grad()
    def _loss(self, estimate: Estimate) -> float:
        return finite_loss(estimate, self._control.pairs_for_loss(estimate, self._settings))[1]

    def _last_pass(self, last: Program) -> float:
        """Bring every row's local latents up to date, and average the loss over those batches."""
        passes, weights = last.batches.exact_pass() if last.batches else (Passes(), [])
        coverage = Coverage()
        losses: list[float] = []
        while len(losses) < len(weights) or not (losses and coverage.is_done):
            batches = Batches(passes)
            estimate = self._estimate(replace(last, batches=batches), varies=True)
            with torch.no_grad():
                pairs = self._control.pairs(estimate, self._settings)[0]
                estimate = settle_locals(estimate.redrawn(pairs), pairs, self._settings.tol)
            losses.append(self._loss(estimate))
            self.guide._state.keep(estimate)
            coverage.add(estimate.plan.trace.rows, estimate.plan.trace.plate_sizes)
            passes = batches.passes
        weights = weights if len(weights) == len(losses) else [1.0] * len(losses)
        return math.fsum(map(operator.mul, weights, losses)) / math.fsum(weights)

    def _is_reproduced(self, estimate: Estimate) -> bool:
        """Whether a new trace gives the same loss. A model may draw its batch from NumPy."""
        self.guide._state.keep(estimate)
        with torch.no_grad():
            estimate = estimate if estimate.noise else estimate.redrawn()
            loss = estimate.loss()
        estimate.release()
        plan = self._plan(estimate.plan.trace.program)
        if _layout(plan) != _layout(estimate.plan):
            return False
        with torch.no_grad():
            again = Estimate(plan, estimate.factors, noise=estimate.noise).loss()
            return math.isclose(again, loss, rel_tol=1e-6, abs_tol=1e-6)

    def _why_unconverged(self, steps: int) -> str:
        if self._control.stalled:
            cause = "no step, however short, was valid and kept the ELBO from falling"
        else:
            norm = self._control.gradient_norm
            cause = f"the natural gradient still has length {norm:.3g}, noise included"
        return (
            f"CVI did not converge in {steps} steps: {cause}. Call fit again or raise max_steps; "
            "if the loss keeps falling without bound, the posterior is improper."
        )
