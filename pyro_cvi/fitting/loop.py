"""``fit``: step until q has converged, on fixed data or on a series of minibatches."""

import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from pyro_cvi.errors import ConvergenceWarning
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.checking.supports import check_bounds
from pyro_cvi.fitting.engine import FIRST_REVIEW, Engine
from pyro_cvi.fitting.initialization.multimodal import may_have_other_optima
from pyro_cvi.fitting.initialization.restarts import try_other_starts
from pyro_cvi.fitting.state import layout_of
from pyro_cvi.fitting.updates.noisy import settle_locals
from pyro_cvi.fitting.updates.state import StepContext
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.batches import Batches, Coverage, Passes
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils import work
from pyro_cvi.utils.precision import full_precision

RUNS_FOR_LOSS = 32  # of a program that is random, over which its last loss is averaged
_SAME_LOSS = 1e-6  # relative and absolute; two runs of one program differ by less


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


def result_of(engine: Engine, losses_before_steps: list[float], last: float) -> FitResult:
    losses = [*losses_before_steps[1:], last]
    return FitResult(last, losses, len(losses_before_steps), engine.state.current.converged)


def warn_of_doubts(engine: Engine, result: FitResult) -> None:
    """Warn of a rival optimum or of no convergence, at the line that called the public ``fit``."""
    if engine.rival:
        warnings.warn(str(engine.rival), ConvergenceWarning, stacklevel=4)
    if not result.converged:
        message = stopping.why_unconverged(engine.state.current, engine.settings, result.steps)
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


class BatchSource:
    """Where a fit's batches come from. This base class leaves them to the model's plates."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def next(self, program: Program) -> Program:
        """The program on its next batch."""
        return self.engine.next_batch(program)

    def last_loss(self, last: Program) -> float:
        """Bring every row's local latents up to date, and average the loss over those batches."""
        engine, ranks = self.engine, last.ranks
        passes, weights = last.batches.exact_pass() if last.batches else (Passes(), [])
        coverage, least = Coverage(), len(weights) or RUNS_FOR_LOSS
        losses: list[float] = []
        while True:
            is_counted = len(losses) < least or not coverage.is_done
            if not ranks.any(is_counted):
                break
            batches = Batches(passes)
            estimate = engine.estimate(replace(last, batches=batches, varies=True))
            with torch.no_grad():
                pairs, _ = engine.state.current.pairs(estimate, engine.settings)
                estimate = settle_locals(estimate.redrawn(pairs), pairs, engine.settings.tol)
                scored = engine.with_loss(estimate)
                if is_counted:  # else this rank only keeps the others company
                    losses.append(scored.loss() if ranks.count == 1 else scored.own_loss())
            engine.adapter().keep(estimate)
            trace, passes = estimate.plan.trace, batches.passes
            coverage.add(trace.rows, trace.plate_sizes)
            if trace.rows:
                least = len(weights)
        if len(weights) != len(losses):
            weights = [1.0] * len(losses)
        return ranks.total(math.fsum(map(operator.mul, weights, losses)) / math.fsum(weights))


def _is_reproduced(engine: Engine, estimate: ElboEstimate) -> bool:
    """Whether a new trace gives the same loss. A model may draw its batch from NumPy."""
    program = estimate.plan.trace.program
    if program.ranks.all(estimate.plan.is_confirmed):  # a plain run has just shown it
        return True
    with torch.no_grad():
        estimate = estimate if estimate.noise else estimate.redrawn()
        loss = estimate.loss()
    estimate.release()
    plan = engine.plan(program)
    if plan.ranks.any(layout_of(plan) != layout_of(estimate.plan)):
        return False
    with torch.no_grad():
        again = estimate.under(plan).loss()
    return math.isclose(again, loss, rel_tol=_SAME_LOSS, abs_tol=_SAME_LOSS)


class _Attempt:
    """The steps of one fit. It is not ``is_sound`` if the guide or the check rejected its plan."""

    def __init__(self, engine: Engine, program: Program, source: BatchSource) -> None:
        self.engine, self.program, self.source = engine, program, source
        self.adapter = engine.adapter()
        self.estimate = engine.estimate(source.next(program))
        self.varies = self.estimate.plan.trace.random
        self.losses: list[float] = []  # before each step
        self.is_sound = True
        self.is_first = not engine.state.current.steps and self.adapter.leaves_start_open()

    def run(self, optim: Any, show: Callable[[float], None]) -> None:
        """Step until the fit is over, and then go on from a better optimum if there is one."""
        engine = self.engine
        with work.counted() as spent:
            self._descend(optim, show)
        has_steps_left = len(self.losses) < stopping.step_limit(engine.settings, self.varies)
        is_open = self.is_first and self.is_sound and has_steps_left and not self.varies
        if not is_open or engine.settings.step_size or not may_have_other_optima(self.estimate):
            return
        better, engine.rival = try_other_starts(self.estimate, engine.settings, spent)
        engine.has_tried_starts = True
        if better is not None:
            self.estimate = better
            engine.state.restart()
            self._descend(optim, show)

    def _descend(self, optim: Any, show: Callable[[float], None]) -> None:
        engine, losses = self.engine, self.losses
        while len(losses) < stopping.step_limit(engine.settings, self.varies):
            if self.varies and losses:
                self._next_batch()
            loss, self.estimate = engine.advance(self.estimate, optim, StepContext(self.varies))
            losses.append(loss)
            show(loss)
            if engine.state.current.converged and not self.varies:
                self._confirm()
            if not self.is_sound or stopping.is_over(engine.state.current):
                return

    def _next_batch(self) -> None:
        """Carry q to the next batch. It is written to the guide only if the program must run."""
        program = replace(self.source.next(self.program), varies=True)
        write = partial(self.adapter.keep, self.estimate)
        estimate = self.engine.replayed(self.estimate, program, write)
        if estimate is None:
            write()
            estimate = self.engine.estimate_for_step(program)
        self.estimate = estimate

    def _confirm(self) -> None:
        """Check a q that has converged on one trace. If the data varies after all, go on."""
        engine, estimate = self.engine, self.estimate
        self.is_sound = self.adapter.keep(estimate) and engine.passes_at_optimum(estimate)
        if self.is_sound and not _is_reproduced(engine, estimate):
            self.varies = True
            engine.state.restart()


@full_precision
def fit(
    engine: Engine,
    program: Program,
    optim: Any,
    show: Callable[[float], None],
    source: BatchSource | None = None,
) -> FitResult:
    """Step until ``stopping`` ends the fit, and ``show`` each loss. The guide then holds q."""
    source = source or BatchSource(engine)
    engine.state.restart()
    engine.forget_program()
    engine.has_tried_starts, engine.rival = False, None
    attempt = _Attempt(engine, program, source)
    losses = attempt.losses
    try:
        attempt.run(optim, show)
    except BaseException as error:
        if losses:
            note = f"CVI has kept the q of step {len(losses)}. Call fit again to go on from there."
            vars(error).setdefault("__notes__", []).append(note)
        raise
    finally:
        # After an error or an interrupt too, the last good step stands.
        if losses and attempt.is_sound:
            attempt.is_sound = attempt.adapter.keep(attempt.estimate)
    estimate, state = attempt.estimate, engine.state.current
    if attempt.is_sound and (stopping.is_over(state) or len(losses) >= FIRST_REVIEW):
        check_bounds(estimate, stopping.is_stalled(state))
    if not attempt.is_sound or not (attempt.varies or engine.passes_at_optimum(estimate)):
        return fit(engine, program, optim, show, source)
    if attempt.varies:
        return result_of(engine, losses, source.last_loss(estimate.plan.trace.program))
    return result_of(engine, losses, engine.loss(estimate))
