"""The four methods of ``CVI`` for a guide of the user's: by the engine, or else as SVI."""

import contextlib
import statistics
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.engine import Engine
from pyro_cvi.fitting.hyperparameters.learner import apply_optim, noisy_update
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.loop import RUNS_FOR_LOSS, FitResult, fit, result_of
from pyro_cvi.fitting.updates.state import Settings
from pyro_cvi.guides.custom.adapter import CustomAdapter, NothingToAdopt
from pyro_cvi.guides.custom.explaining import explain_adopted, explain_plain
from pyro_cvi.guides.custom.gap import has_gap, may_have_gap
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.optimizer_steps import OptimizerOnlySteps
from pyro_cvi.guides.custom.svi_fallback import SVIFallback, forget_gradients, taken_gradient
from pyro_cvi.guides.custom.untraced_step import UntracedDiagonalStep
from pyro_cvi.posterior.report import Report
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.utils.numerics import Workspace

_STEPS_ON_A_BOUND = 60  # after which it is compared with the loss, converged or not
# A trace costs more than a sweep, and a loop written for SVI has steps to spare for none of them.
_SWEEPS_PER_STEP = 4


def _as_traced(plain: SVIFallback) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if "gpytorch" not in sys.modules:  # so the programs have no GP, and need not pay for the import
        return plain.model, plain.guide
    from pyro_cvi.guides.gpytorch.programs import Rewritten

    programs = Rewritten(plain.model, plain.guide)
    return programs.model, programs.guide


class CustomDriver:
    def __init__(self, plain: SVIFallback, settings: Settings) -> None:
        self.plain, self.adapter = plain, CustomAdapter(plain, *_as_traced(plain))
        self.engine = Engine(lambda: self.adapter, settings)
        self._has_run = self._has_checked = False
        self._shortcut: UntracedDiagonalStep | OptimizerOnlySteps | None = (
            None  # for steps that need no trace
        )
        self._examined = WeakIdKeyDictionary()  # parameters, in a run that had nothing to adopt

    def use(self, plain: SVIFallback) -> None:
        """Go on with another model or guide, as SVI does when its attribute is replaced."""
        self.plain, self._shortcut, self._has_run = plain, None, False
        self.adapter.use(plain, *_as_traced(plain))
        self._examined.clear()

    def progress(self) -> dict[str, Any]:
        if isinstance(self._shortcut, UntracedDiagonalStep):
            wide = Workspace(self._shortcut.leaves[0].device).zeros()
            self.engine.state.amend(normalizers={0: self._shortcut.normalizer.to(wide)})
        return self.engine.state.progress() | {
            "released": dict(self.adapter.decisions.released),
            "adopted": sorted(self.adapter.adopted),
            "points": dict(self.adapter.points),
            "has_checked_gap": self._has_checked,
        }

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None:
        self.engine.resume(progress)
        self.adapter.resume(progress["released"], progress["adopted"], parameters)
        self.adapter.points = dict(progress["points"])
        self._has_checked, self._shortcut = progress["has_checked_gap"], None
        self._has_run = True  # the checkpoint is proved by a run, before any other

    def _prepare(self, program: Program) -> None:
        """Let a guide make its parameters before anything records it."""
        if not self._has_run:
            with poutine.block():
                self.plain.guide(*program.args, **program.kwargs)
        self._has_run = True

    def _engine_step(self, program: Program, optim: Any) -> float:
        loss, estimate = self.engine.step(program, optim, _SWEEPS_PER_STEP, follows_at_once=False)
        control, settings, self._shortcut = self.engine.state.current, self.engine.settings, None
        for held in (
            run_of(estimate.plan.trace).held.values() if estimate.plan.trace.parameters else ()
        ):
            held.catch_up()
        if not settings.num_samples and settings.num_particles == 1:
            self._shortcut = UntracedDiagonalStep.after(estimate, control, optim)
        if not self._shortcut and not settings.step_size:
            self._shortcut = OptimizerOnlySteps.after(
                estimate.plan.trace, control.steps, self.plain
            )
        if (control.converged or control.steps >= _STEPS_ON_A_BOUND) and may_have_gap(
            estimate.plan
        ):
            self._hand_over(program)
        return loss

    def _hand_over(self, program: Program) -> bool:
        """Once, leave every site to the optimizer if the engine's bound is loose."""
        if self._has_checked or self.plain.loss is None:
            return False
        estimate, self._has_checked = self.engine.estimate(self.engine.next_batch(program)), True
        plan = estimate.plan
        if not may_have_gap(plan) or not has_gap(plan, self.engine.loss(estimate), self.plain):
            return False
        reason = "has reached the optimum of a bound that is notably looser than the loss's sum"
        self.adapter.decisions.released |= dict.fromkeys(run_of(plan.trace).readings, reason)
        self._shortcut = None
        return True

    def step(self, program: Program, optim: Any) -> float:
        if self._shortcut:
            batches = (own := self.engine.next_batch(program)).batches
            if (quick := self._shortcut.step(own, optim)) is not None and batches:
                self.engine.state.passes = batches.passes
                return quick
        if self.adapter.has_sites or not (self._has_run or self.plain.is_cheap):
            self._prepare(program)
            try:
                return self._engine_step(program, optim)
            except NothingToAdopt:
                pass
        # SVI's work comes first, so that it is SVI's to the last bit if nothing can be adopted.
        own = program if optim else self.engine.next_batch(program)
        loss, leaves = self.plain.differentiate(own)
        self._has_run = True
        if any(leaf not in self._examined for leaf in leaves.values()):
            gradients, before = [(leaf, leaf.grad) for leaf in leaves.values()], random_state()
            forget_gradients(leaves.values())
            try:
                return self._engine_step(program, optim)
            except NothingToAdopt:
                set_random_state(before)
                for leaf, gradient in gradients:
                    leaf.grad, self._examined[leaf] = gradient, True
        if optim is None:
            self._descend(own, loss, leaves, optim)
        else:
            apply_optim(optim, list(leaves.values()))
        return loss

    @torch.no_grad()
    def _descend(
        self, program: Program, loss: float, leaves: dict[str, Tensor], optim: Any
    ) -> None:
        """A step on SVI's gradient, under our schedule for noise."""
        state = self.engine.state
        current = stopping.after_plain_step(state.current, loss, self.engine.settings.tol)
        if leaves:
            parameters = Parameters(leaves, Workspace(next(iter(leaves.values())).device))
            gradient = taken_gradient(parameters)
            current, state.learning = noisy_update(
                parameters, gradient, optim, current, state.learning
            )
        state.current = current
        if program.batches:
            state.passes = program.batches.passes

    def fit(self, program: Program, optim: Any, show: Callable[[float], None]) -> FitResult:
        self._prepare(program)
        engine, self._shortcut = self.engine, None
        losses: list[float] = []
        with contextlib.suppress(NothingToAdopt):
            result = fit(engine, program, optim, show)
            if not self._hand_over(program):
                return result
            losses = result.losses
        engine.state.restart()
        most = stopping.step_limit(engine.settings, is_minibatch=True)
        while len(losses) < most and not engine.state.current.converged:
            loss, leaves = self.plain.differentiate(own := engine.next_batch(program))
            self._descend(own, loss, leaves, optim)
            losses.append(loss)
            show(loss)
        last = statistics.fmean(self.plain.evaluate_loss(program) for _ in range(RUNS_FOR_LOSS))
        return result_of(engine, losses, last)

    def has_masks(self, program: Program) -> bool:
        self._prepare(program)
        try:
            return self.engine.plan(program).trace.has_masks
        except NothingToAdopt:
            return False

    def evaluate_loss(self, program: Program) -> float:
        self._prepare(program)
        if self.adapter.has_sites or not self._examined:
            with contextlib.suppress(NothingToAdopt):
                batch = self.engine.next_batch(replace(program, is_read_only=True))
                return self.engine.loss(self.engine.estimate(batch))
        return self.plain.evaluate_loss(program)

    def explain(self, program: Program) -> Report:
        self._prepare(program)
        try:
            return explain_adopted(self.engine.plan(self.engine.next_batch(program)))
        except NothingToAdopt as nothing:
            return explain_plain(program, self.plain.guide, nothing)
