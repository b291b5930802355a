"""One step of any guide: trace, plan, read q, update it, and write it back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.adapter import GuideAdapter
from pyro_cvi.fitting.analysis import Analysis, traced
from pyro_cvi.fitting.checking.supports import check_bounds
from pyro_cvi.fitting.hyperparameters.learner import Learner
from pyro_cvi.fitting.hyperparameters.learning import ModelAccess
from pyro_cvi.fitting.initialization.restarts import Rival
from pyro_cvi.fitting.reuse.replayer import Replayer
from pyro_cvi.fitting.reuse.standstill import Standstill
from pyro_cvi.fitting.reuse.written import Written
from pyro_cvi.fitting.state import FitState
from pyro_cvi.fitting.updates.advance import advance, reported_loss, with_sharp_points
from pyro_cvi.fitting.updates.state import Settings, StepContext
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.batches import Batches
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils import work
from pyro_cvi.utils.precision import full_precision

FIRST_REVIEW = 32  # the step from which q is taken to be near its optimum, converged or not


def is_power_of_two(count: int) -> bool:
    """Whether work that is done ever more rarely is due at this count."""
    return count.bit_count() == 1


class StepResult(NamedTuple):
    loss: float  # before the step
    estimate: ElboEstimate  # after it
    planning: work.Work | None  # what it took to get the plan and a start; None if q stood still


# Given the sweeps so far and the operations of SVI's step, whether to take another on this trace.
MaySweep = Callable[[int, float], bool]


class Engine:
    """Steps the q of the guide behind ``adapter``, which gives its present adapter when called."""

    def __init__(self, adapter: Callable[[], GuideAdapter], settings: Settings) -> None:
        self.adapter = adapter
        self.settings = settings
        self.analysis = Analysis(settings.method)
        self.state = FitState()
        self.replayer = Replayer()
        self.has_tried_starts = False  # the last fit has looked for other optima
        self.rival: Rival | None = None  # one that it has found, and passed over
        self._written: Written | None = None  # the last step's q, if a replay may go on from it
        self._standstill: Standstill | None = None
        # The same for a q that is still moving, where a probe costs far less than a trace.
        self._waypoint: Standstill | None = None
        self._is_settled = False  # no step would improve the last step's q
        self._is_current = False  # the last call was a step, whose plan still holds

    def resume(self, progress: Mapping[str, Any]) -> None:
        """Take up what ``state.progress`` returned."""
        self.state.resume(progress)
        self.forget_program()

    def forget_program(self) -> None:
        """Drop all that lets a step skip work because it is like the last one."""
        self.analysis.cache.forget_step()
        self.replayer = Replayer()
        self._written = self._standstill = self._waypoint = None
        self._is_settled = self._is_current = False

    def next_batch(self, program: Program) -> Program:
        """The program, with the next rows for each plate that leaves its subsample to chance."""
        return replace(program, batches=Batches(self.state.passes))

    @full_precision
    def plan(self, program: Program, as_held: bool = False) -> Plan:
        return self.analysis.plan(self.adapter(), program, as_held)

    @full_precision
    def estimate(self, program: Program) -> ElboEstimate:
        """The program's ELBO at the guide's q."""
        return self.adapter().estimate(self.plan(program))

    @property
    def is_review_due(self) -> bool:
        """Whether the next step's plan is checked at a draw of q: at steps 32, 64 and so on."""
        steps = self.state.current.steps
        return steps >= FIRST_REVIEW and is_power_of_two(steps)

    def estimate_for_step(self, program: Program) -> ElboEstimate:
        """The estimate from which the next step sets out, by a trace, reviewed if that is due."""
        estimate = self.estimate(program)
        if self.is_review_due:
            check_bounds(estimate)
            if not self.passes_at_optimum(estimate):
                estimate = self.estimate(program)
        adapter, trace = self.adapter(), estimate.plan.trace
        if trace.is_batch or trace.parameters or self.analysis.cache.has_changed:
            analyse = partial(self.analysis.plan_anew, adapter, program)
            self.replayer.observe(adapter, program, estimate, analyse)
        return estimate

    def replayed(
        self, last: ElboEstimate, program: Program, before_probe: Callable[[], object] | None = None
    ) -> ElboEstimate | None:
        """The ``last`` q on the program's next inputs, or None if the program must be traced.

        ``before_probe`` is as for ``Replayer.plan``.
        """
        plan = None if self.is_review_due else self.replayer.plan(program, before_probe)
        return None if plan is None else self.adapter().carried(last, plan)

    def passes_at_optimum(self, estimate: ElboEstimate) -> bool:
        """Check the plan at a draw of q. If it fails, the next one is corrected and starts anew."""
        passes = self.analysis.checker.passes_at_optimum(estimate)
        if not passes:
            self.state.restart()
            self.replayer = Replayer()
        return passes

    @full_precision
    @torch.no_grad()
    def with_loss(self, estimate: ElboEstimate) -> ElboEstimate:
        """The estimate on as many draws as a reported loss deserves, with that loss computed."""
        pairs = self.state.current.pairs_for_loss(estimate, self.settings)
        return reported_loss(estimate, pairs)[0]

    def loss(self, estimate: ElboEstimate) -> float:
        return self.with_loss(with_sharp_points(estimate)).loss()

    @property
    def is_standing(self) -> bool:
        """Whether the last call left q as it was, and found its objective unchanged."""
        return self._standstill is not None

    @property
    def is_resting(self) -> bool:
        """Whether q stands only because the caller has asked for a ``rest``."""
        return self._standstill is not None and not self._is_settled

    def rest(self, program: Program, estimate: ElboEstimate) -> float | None:
        """The loss of the last step's estimate, or None if the objective may have changed."""
        adapter = self.adapter()
        if self._standstill is None and self._waypoint is not None:
            self._standstill, self._is_current = self._waypoint, False
        if self._standstill is None and self._is_current:
            with torch.no_grad():
                self._standstill = Standstill.at(adapter, program, estimate, estimate.loss())
        elif self._standstill and not self._standstill.holds(adapter, program):
            self._standstill = self._waypoint = None
        self._is_current = False
        return self._standstill.loss if self._standstill else None

    @full_precision
    def step(
        self,
        program: Program,
        optim: Any,
        may_sweep: MaySweep = lambda sweeps, svi_work: False,
        follows_at_once: bool = True,
    ) -> StepResult:
        """Update the guide once, unless its q has settled and the objective is unchanged.

        :param may_sweep: Says whether to sweep the blocks again, if nothing is noisy.
        :param follows_at_once: Whether q follows a change in the model's parameters now, which
            takes another trace, or in the next step.
        """
        state, adapter, standstill = self.state, self.adapter(), self._standstill
        # A q that stands has passed a review on arrival, so it skips every other one.
        is_review_due = self.is_review_due and state.current.steps.bit_length() % 2
        may_stand = self._is_settled and not is_review_due
        if standstill and may_stand and standstill.holds(adapter, program):
            state.current = replace(state.current, steps=state.current.steps + 1)
            return StepResult(standstill.loss, standstill.written.estimate, None)
        with work.counted() as planning:
            waypoint = self._unchanged_waypoint(program)
            estimate, is_replayed = self._start_of_step(self.next_batch(program), waypoint)
            with torch.no_grad():
                estimate, guides_loss = self._initialized(estimate)
        earlier, cache = state.current, self.analysis.cache
        context = StepContext(is_minibatch=estimate.plan.trace.is_batch or cache.has_changed)
        loss, estimate = self.advance(estimate, optim, context, follows_at_once)
        loss = loss if guides_loss is None else guides_loss
        plan = estimate.plan
        # The plan holds the parameters as they were before this step.
        is_current = not (context.is_minibatch or plan.trace.parameters)
        if is_current and not (self.settings.step_size or estimate.is_noisy or plan.is_one_step):
            estimate = self._swept_again(estimate, may_sweep)
        if not self._passes_on_arrival(estimate, earlier.converged, context, is_current):
            adapter.keep(estimate)
            cache.forget_step()
            return self.step(program, optim, may_sweep, follows_at_once)._replace(loss=loss)
        if not adapter.keep(estimate):
            self.forget_program()
            return StepResult(loss, estimate, planning)
        if is_replayed:
            cache.skip_step()
        elif waypoint is None:
            cache.remember_step(plan)
        if self.replayer.is_ready:
            self._written = Written(adapter, estimate)
        self._is_current = is_current
        is_left_to_optim = optim is not None and bool(plan.trace.parameters)
        if not (self.settings.step_size or context.is_minibatch or is_left_to_optim):
            norm = earlier.gradient_norm
            self._is_settled = stopping.is_settled(state.current, estimate, norm, self.settings)
        if self._is_settled:
            self._standstill = Standstill.at(adapter, program, estimate, self.loss(estimate))
        elif waypoint is not None:
            self._waypoint = waypoint.moved(adapter, program, estimate, loss)
        elif is_current and plan.has_products:
            self._waypoint = Standstill.at(adapter, program, estimate, loss)
        return StepResult(loss, estimate, planning)

    def _unchanged_waypoint(self, program: Program) -> Standstill | None:
        """Take the last step's waypoint, if a probe shows that this step can go on from there."""
        waypoint, self._waypoint = self._waypoint, None
        if waypoint is None or self.is_review_due:
            return None
        return waypoint if waypoint.holds(self.adapter(), program) else None

    def _start_of_step(
        self, program: Program, waypoint: Standstill | None
    ) -> tuple[ElboEstimate, bool]:
        """The estimate at the guide's q, and whether a replay gave it in place of a trace."""
        written = self._written
        self._written = self._standstill = None
        self._is_settled = self._is_current = False
        if waypoint is not None:
            return waypoint.written.estimate, False
        if written and written.is_held(self.adapter()):
            estimate = self.replayed(written.estimate, program)
            if estimate is not None:
                return estimate, True
        return self.estimate_for_step(program), False

    def _swept_again(self, estimate: ElboEstimate, may_sweep: MaySweep) -> ElboEstimate:
        """The estimate after any more sweeps of an exact step, on the same trace."""
        sweeps = 1
        while may_sweep(sweeps, estimate.plan.svi_work):
            if self.state.current.converged or self.state.current.stalls:
                break
            _, estimate = self.advance(estimate, None, StepContext())
            sweeps += 1
        return estimate

    def _passes_on_arrival(
        self, estimate: ElboEstimate, was_converged: bool, context: StepContext, is_current: bool
    ) -> bool:
        """Check a q that has just converged or stalled. False if its plan proved wrong there."""
        state, plan = self.state.current, estimate.plan
        has_arrived = state.converged and not was_converged
        if plan.is_one_step and not context.is_minibatch:
            has_arrived = not plan.is_checked_at_optimum and is_power_of_two(state.steps)
        is_stalled = stopping.is_stalled(state)
        if not (is_stalled or (has_arrived and not self.settings.step_size)):
            return True
        check_bounds(estimate, is_stalled)
        return not is_current or self.passes_at_optimum(estimate)

    @torch.no_grad()
    def advance(
        self, estimate: ElboEstimate, optim: Any, context: StepContext, follows_at_once: bool = True
    ) -> tuple[float, ElboEstimate]:
        """Step q and any parameters, and return the loss before and the estimate after.

        The new q is not yet written to the guide.
        """
        estimate, guides_loss = self._initialized(estimate)
        layout, step_state = self.state.state_for(estimate)
        program = estimate.plan.trace.program
        if estimate.plan.trace.parameters:
            learner = Learner(self.settings, optim, self._model_access(program), follows_at_once)
            learned = learner.step(estimate, step_state, self.state.learning, context.is_minibatch)
            loss, estimate, step_state, self.state.learning = learned
        else:
            loss, estimate, step_state = advance(estimate, step_state, self.settings, context)
        self.state.remember(layout, step_state)
        if program.batches:
            self.state.passes = program.batches.passes
        return loss if guides_loss is None else guides_loss, estimate

    def _model_access(self, program: Program) -> ModelAccess:
        adapter = self.adapter()
        return ModelAccess(
            retrace=partial(traced, adapter, program),
            replan=lambda estimate: adapter.carried(estimate, self.plan(program)),
            gradient=adapter.gradient,
        )

    def _initialized(self, estimate: ElboEstimate) -> tuple[ElboEstimate, float | None]:
        """Where the step starts, and the guide's own loss if that is elsewhere and is finite."""
        start = self.adapter().initialize(estimate)
        if start is None or self.settings.step_size:
            return estimate, None
        self.state.restart()
        if start is estimate:
            return start, None
        loss = estimate.plan.ranks.attempt(lambda: estimate.redrawn().loss())
        return start, loss if loss is not None and math.isfinite(loss) else None
