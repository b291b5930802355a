"""The loop: trace, plan and step, for any guide whose q can be read and written."""

import math
import operator
import warnings
import weakref
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from pyro_cvi.compiler.cache import PlanCache
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.errors import ConvergenceWarning, UnsupportedError
from pyro_cvi.fitting.checking.checker import Checker
from pyro_cvi.fitting.checking.supports import check_bounds
from pyro_cvi.fitting.hyperparameters.learner import Learner
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.state import FitState, layout_of
from pyro_cvi.fitting.updates.advance import advance, reported_loss
from pyro_cvi.fitting.updates.noisy import settle_locals
from pyro_cvi.fitting.updates.state import Settings
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.batches import Batches, Coverage, Passes
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.precision import full_precision
from pyro_cvi.utils.ranks.aligning import align_in_place

MAX_STEPS, MAX_MINIBATCH_STEPS = 1000, 20_000
RUNS_FOR_LOSS = 32  # of a program that is random
_MORE_SWEEPS = 3
_FIRST_REVIEW = 32  # the step from which q is taken to be near its optimum, converged or not


@dataclass(frozen=True)
class FitResult:
    """What ``fit`` returns.

    :ivar loss: The negative ELBO of the fitted guide.
    :ivar losses: The same after each step.
    :ivar steps: How many it took.
    :ivar converged: Whether it met its tolerance.
    """

    loss: float
    losses: list[float] = field(repr=False)
    steps: int
    converged: bool


class GuideAdapter(Protocol):
    def trace(self, program: Program, promoted: Collection[str] = ()) -> Trace: ...

    def options(self, trace: Trace, method: Method) -> Options:
        """What the guide demands of the plan."""

    def held_blocks(self, trace: Trace) -> list[Block] | None:
        """The guide's own blocks, if a loss is to be found under those and not under the best."""

    def accepts(self, plan: Plan) -> bool:
        """Whether the guide can follow the plan. If not, the next trace is of another program."""

    def gives_way(self, trace: Trace, refusal: UnsupportedError) -> bool:
        """Whether the next trace will be without what the planner has refused."""

    def estimate(self, plan: Plan, follows: bool = False) -> ElboEstimate: ...

    def initialize(self, estimate: ElboEstimate) -> ElboEstimate | None:
        """Where to take a first step from, if this is one and ``estimate`` has not chosen that."""

    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate: ...

    def keep(self, estimate: ElboEstimate) -> bool:
        """Make the estimate's q the guide's, and say whether it could take all of it."""

    def gradient(self, parameters: Parameters, estimate: ElboEstimate) -> Tensor: ...


class Engine(FitState):
    def __init__(self, state: Callable[[], GuideAdapter], settings: Settings) -> None:
        super().__init__()
        self.state, self.settings, self.checker = state, settings, Checker()
        self.plans = PlanCache()
        # An estimate that no step would change, for as long as the guide's state keeps it.
        self._optimum: Callable[[], ElboEstimate | None] = lambda: None

    @full_precision
    def step(
        self, program: Program, optim: Any, thrifty: bool = False
    ) -> tuple[float, ElboEstimate]:
        """A ``thrifty`` step makes the most of its one trace.

        It sweeps again while nothing is noisy, and leaves it to the next step to follow a change
        in the model's parameters.
        """
        estimate, was_converged = self.next_estimate(program), self.control.converged
        if estimate is self._optimum():
            self.control = replace(self.control, steps=self.control.steps + 1)
            self.state().keep(estimate)
            return estimate.loss(), estimate
        minibatch = estimate.plan.trace.is_batch or self.plans.has_changed
        loss, estimate = self._advance(estimate, optim, minibatch, not thrifty)
        plan = estimate.plan
        is_exact = not (minibatch or estimate.is_noisy or plan.trace.parameters or plan.is_one_step)
        for _ in range(_MORE_SWEEPS if thrifty and is_exact and not self.settings.step_size else 0):
            if not self.control.converged and not self.control.stalls:
                estimate = self._advance(estimate, optim, minibatch)[1]
        has_arrived = self.control.converged and not was_converged
        if plan.is_one_step and not minibatch:
            has_arrived = not plan.is_checked_at_optimum and self.control.steps.bit_count() == 1
        if self.control.stalled or (has_arrived and not self.settings.step_size):
            check_bounds(estimate, self.control.stalled)
            # The plan holds the parameters as they were before this step.
            if not (minibatch or plan.trace.parameters or self._passes_at_optimum(estimate)):
                self.state().keep(estimate)
                self.plans.forget_step()
                return loss, self.step(program, optim, thrifty)[1]
        if self.state().keep(estimate):
            self.plans.remember_step(estimate.plan)
        else:
            self.plans.forget_step()
        if plan.is_one_step and self.control.converged and not self.settings.step_size:
            self._optimum = weakref.ref(estimate)
        return loss, estimate

    @full_precision
    def fit(self, program: Program, optim: Any, show: Callable[[float], None]) -> FitResult:
        self.restart()
        self.plans.forget_step()
        state, estimate = self.state(), self.estimate(self.next_batch(program))
        varies, is_whole = estimate.plan.trace.random, True
        losses: list[float] = []
        try:
            while len(losses) < (
                self.settings.max_steps or (MAX_MINIBATCH_STEPS if varies else MAX_STEPS)
            ):
                if varies and losses:
                    state.keep(estimate)
                    estimate = self.next_estimate(program, varies=True)
                loss, estimate = self._advance(estimate, optim, minibatch=varies)
                losses.append(loss)
                show(loss)
                if self.control.converged and not varies:
                    if not (is_whole := state.keep(estimate) and self._passes_at_optimum(estimate)):
                        break
                    if not self._is_reproduced(estimate):
                        varies = True
                        self.restart()
                if self.control.converged or self.control.stalled:
                    break
        except BaseException as error:
            note = f"CVI has kept the q of step {len(losses)}. Call fit again to go on from there."
            vars(error).setdefault("__notes__", []).extend([note] if losses else [])
            raise
        finally:
            if losses and is_whole:  # after an error or an interrupt too, the last good step stands
                is_whole = state.keep(estimate)
        if is_whole and (
            self.control.converged or self.control.stalled or len(losses) >= _FIRST_REVIEW
        ):
            check_bounds(estimate, self.control.stalled)
        if not is_whole or not (varies or self._passes_at_optimum(estimate)):
            return self.fit(program, optim, show)
        last = self._last_pass(estimate.plan.trace.program) if varies else self.loss(estimate)
        return FitResult(last, [*losses[1:], last], len(losses), self.control.converged)

    def resume(self, progress: Mapping[str, Any]) -> None:
        super().resume(progress)
        self.plans.forget_step()

    def warn_if_unconverged(self, result: FitResult) -> None:
        """The warning points at the caller of the public ``fit``."""
        if result.converged:
            return
        if self.control.stalled:
            cause = "no step, however short, was valid and kept the ELBO from falling"
        elif 1e-300 < (norm := self.control.gradient_norm) < math.inf:
            cause = f"the natural gradient still has length {norm:.3g}, noise included"
        else:
            cause = "the parameters have not settled"
        unbounded = "the posterior is improper"
        if self.settings.method.expectation == "delta":
            unbounded += ", or a term is too convex for the delta method: use expectation='auto'"
        message = (
            f"CVI did not converge in {result.steps} steps: {cause}. Call fit again or raise "
            f"max_steps; if the loss keeps falling without bound, {unbounded}."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def next_batch(self, program: Program) -> Program:
        return replace(program, batches=Batches(self.passes))

    @full_precision
    def plan(self, program: Program, as_held: bool = False, varies: bool = False) -> Plan:
        """The program's plan, which has been checked against a plain run."""
        state = self.state()

        def trace_of(program: Program) -> Trace:
            trace = state.trace(program)
            if align_in_place(program.ranks, {n: x.leaf for n, x in trace.parameters.items()}):
                trace = state.trace(program)
            trace.random |= varies
            return trace

        def is_one_of_many(plan: Plan) -> bool:
            options = state.options(plan.trace, self.settings.method)
            return self.plans.is_one_of_many(plan.trace, options)

        def plan_of(trace: Trace) -> Plan:
            while True:
                options = state.options(trace, self.settings.method)
                try:
                    if as_held and (blocks := state.held_blocks(trace)):
                        plan = make_plan(trace, options, blocks)
                    else:
                        plan = self.plans.plan(trace, options)
                except UnsupportedError as refusal:
                    if not state.gives_way(trace, refusal):
                        raise
                else:
                    if state.accepts(plan):
                        return plan
                trace = trace_of(trace.program)

        return self.checker.plan(program, trace_of, plan_of, is_one_of_many)

    def next_estimate(self, program: Program, varies: bool = False) -> ElboEstimate:
        """For the next step. At steps 32, 64, 128 and so on, its plan is checked at a draw of q."""
        own = self.next_batch(program)
        estimate, steps = self.estimate(own, varies), self.control.steps
        if steps >= _FIRST_REVIEW and steps.bit_count() == 1:
            check_bounds(estimate)
            if not self._passes_at_optimum(estimate):
                return self.estimate(own, varies)
        return estimate

    def _passes_at_optimum(self, estimate: ElboEstimate) -> bool:
        """If not, the next plan corrects the sites that failed, and the steps begin anew."""
        passes = self.checker.passes_at_optimum(estimate)
        if not passes:
            self.restart()
        return passes

    @full_precision
    def estimate(self, program: Program, varies: bool = False) -> ElboEstimate:
        plan = self.plan(program, varies=varies)
        return self.state().estimate(plan, plan.trace.is_batch and bool(plan.trace.parameters))

    @full_precision
    @torch.no_grad()
    def loss(self, estimate: ElboEstimate) -> float:
        return reported_loss(estimate, self.control.pairs_for_loss(estimate, self.settings))[1]

    @torch.no_grad()
    def _own_loss(self, estimate: ElboEstimate) -> float:
        """This rank's share."""
        estimate, loss = reported_loss(
            estimate, self.control.pairs_for_loss(estimate, self.settings)
        )
        return loss if estimate.plan.ranks.count == 1 else estimate.own_loss()

    def _learner(self, program: Program, optim: Any, follows: bool) -> Learner:
        state = self.state()
        return Learner(
            self.settings,
            optim,
            retrace=lambda promoted: state.trace(program, promoted),
            replan=lambda estimate: state.carried(estimate, self.plan(program)),
            gradient=state.gradient,
            follows=follows,
        )

    def _initialized(self, estimate: ElboEstimate) -> tuple[ElboEstimate, float]:
        """Where the step starts, and the guide's own loss if that is elsewhere; else NaN."""
        initialize = self.state().initialize(estimate)
        if initialize is None or self.settings.step_size:
            return estimate, math.nan
        self.restart()
        try:
            with estimate.plan.ranks.together():
                return initialize, math.nan if initialize is estimate else estimate.redrawn().loss()
        except (ValueError, torch.linalg.LinAlgError):
            return initialize, math.nan

    @torch.no_grad()
    def _advance(
        self, estimate: ElboEstimate, optim: Any, minibatch: bool, follows: bool = True
    ) -> tuple[float, ElboEstimate]:
        estimate, first = self._initialized(estimate)
        layout, control = self.control_for(estimate)
        program = estimate.plan.trace.program
        if estimate.plan.trace.parameters:
            outcome = self._learner(program, optim, follows).step(
                estimate, control, self.learning, minibatch
            )
            loss, estimate, self.control, self.learning = outcome
        else:
            loss, estimate, self.control = advance(estimate, control, self.settings, minibatch)
        self.remember(layout)
        self.passes = program.batches.passes if program.batches else self.passes
        return first if math.isfinite(first) else loss, estimate

    def _last_pass(self, last: Program) -> float:
        """Bring every row's local latents up to date, and average the loss over those batches."""
        passes, weights = last.batches.exact_pass() if last.batches else (Passes(), [])
        coverage, least = Coverage(), len(weights) or RUNS_FOR_LOSS
        losses: list[float] = []
        while last.ranks.any(is_counted := len(losses) < least or not coverage.is_done):
            batches = Batches(passes)
            estimate = self.estimate(replace(last, batches=batches), varies=True)
            with torch.no_grad():
                pairs = self.control.pairs(estimate, self.settings)[0]
                estimate = settle_locals(estimate.redrawn(pairs), pairs, self.settings.tol)
            loss = self._own_loss(estimate)
            losses += [loss] if is_counted else []  # else this rank only keeps the others company
            self.state().keep(estimate)
            coverage.add(estimate.plan.trace.rows, estimate.plan.trace.plate_sizes)
            passes, least = batches.passes, len(weights) if estimate.plan.trace.rows else least
        weights = weights if len(weights) == len(losses) else [1.0] * len(losses)
        return last.ranks.total(math.fsum(map(operator.mul, weights, losses)) / math.fsum(weights))

    def _is_reproduced(self, estimate: ElboEstimate) -> bool:
        """Whether a new trace gives the same loss. A model may draw its batch from NumPy."""
        program = estimate.plan.trace.program
        if program.ranks.all(estimate.plan.is_confirmed):
            return True
        with torch.no_grad():
            estimate = estimate if estimate.noise else estimate.redrawn()
            loss = estimate.loss()
        estimate.release()
        plan = self.plan(program)
        if plan.ranks.any(layout_of(plan) != layout_of(estimate.plan)):
            return False
        with torch.no_grad():
            again = estimate.under(plan).loss()
            return math.isclose(again, loss, rel_tol=1e-6, abs_tol=1e-6)
