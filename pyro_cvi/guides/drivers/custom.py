"""The four methods of ``CVI`` for a guide of the user's: by the engine, or else as SVI."""

import contextlib
import math
import statistics
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from pyro_cvi.errors import FallbackWarning, OptionError
from pyro_cvi.fitting import stopping
from pyro_cvi.fitting.engine import Engine, is_power_of_two
from pyro_cvi.fitting.hyperparameters.learner import apply_optim, noisy_update
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.loop import RUNS_FOR_LOSS, FitResult, fit, result_of
from pyro_cvi.fitting.updates.state import Settings
from pyro_cvi.guides.custom.adapter import CustomAdapter, NothingToAdopt
from pyro_cvi.guides.custom.explaining import explain_adopted, explain_plain
from pyro_cvi.guides.custom.far_start import move_far_start
from pyro_cvi.guides.custom.gap import has_gap, may_have_gap
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.svi_fallback import SVIFallback, forget_gradients, taken_gradient
from pyro_cvi.guides.pacing.pacer import MOST_SWEEPS, Pacer
from pyro_cvi.posterior.report import Report
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.utils.numerics import Workspace

_STEPS_ON_A_BOUND = 60  # after which it is compared with the loss, converged or not


def _as_traced(plain: SVIFallback) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The model and the guide in the form in which they are traced."""
    if "gpytorch" not in sys.modules:  # so the programs have no GP, and need not pay for the import
        return plain.model, plain.guide
    from pyro_cvi.guides.gpytorch.programs import Rewritten

    programs = Rewritten(plain.model, plain.guide)
    return programs.model, programs.guide


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


class CustomDriver:
    """Steps the adopted sites by the engine, and all else by the user's optimizer."""

    def __init__(self, plain: SVIFallback, settings: Settings) -> None:
        self.adapter = CustomAdapter(plain, *_as_traced(plain))
        self.engine = Engine(lambda: self.adapter, settings)
        self.pacer = Pacer(self.engine, self.adapter)
        self._has_run = False
        self._has_checked_gap = False
        self._has_warned = False
        self._novelties = 0  # SVI's steps that have met a parameter which was not yet examined
        self._examined = WeakIdKeyDictionary()  # parameters, in a run that had nothing to adopt

    @property
    def plain(self) -> SVIFallback:
        return self.adapter.plain

    def use(self, plain: SVIFallback) -> None:
        """Go on with another model, guide or loss, as SVI does when its attribute is replaced."""
        self.adapter.use(plain, *_as_traced(plain))
        self.pacer.resume(None)
        self._has_run = False
        self._examined.clear()
        self._novelties = 0

    def progress(self) -> dict[str, Any]:
        """All that a checkpoint needs beside the parameters."""
        return self.engine.state.progress() | {
            "released": dict(self.adapter.decisions.released),
            "adopted": sorted(self.adapter.adopted),
            "points": dict(self.adapter.points),
            "has_checked_gap": self._has_checked_gap,
            "refusal": self.adapter.decisions.refusal,
            "sums_within": self.adapter.decisions.sums_within,
            "pace": self.pacer.progress(),
            "replays": self.engine.replayer.progress(),
        }

    def resume(self, progress: Mapping[str, Any], parameters: list[Tensor]) -> None:
        """Take up what ``progress`` returned. The ``parameters`` hold the loaded values."""
        self.engine.resume(progress)
        self.engine.replayer.resume(progress.get("replays"))
        self.adapter.resume(progress["released"], progress["adopted"], parameters)
        self.adapter.decisions.refusal = progress.get("refusal", "")
        self.adapter.decisions.sums_within = progress.get("sums_within")
        self.adapter.points = dict(progress["points"])
        self.pacer.resume(progress.get("pace"))
        self._has_checked_gap = progress["has_checked_gap"]
        self._has_run = True  # the checkpoint is proved by a run, before any other

    def _prepare(self, program: Program) -> None:
        """Let a guide make its parameters before anything records it."""
        if not self._has_run:
            with poutine.block():
                self.plain.guide(*program.args, **program.kwargs)
        self._has_run = True

    def _warn_once(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(message, FallbackWarning, stacklevel=2)

    def _warn_of_other_loss(self) -> None:
        if not self.plain.is_elbo:
            self._warn_once(
                f"CVI cannot tell that the loss {self.plain.losses.name} is the ELBO, so every "
                "step is SVI's. For CVI's own steps, pass a Trace_ELBO, TraceMeanField_ELBO, "
                "TraceGraph_ELBO or TraceEnum_ELBO."
            )

    def step(self, program: Program, optim: Any) -> Any:
        """Take the engine's step if any site is adopted, and else SVI's."""
        self._warn_of_other_loss()
        if self.adapter.has_sites or not (self._has_run or self.plain.is_cheap):
            self._prepare(program)
            loss = self._adopting_step(program, optim)
            if loss is not None:
                return loss
        # SVI's work comes first, so that it is SVI's to the last bit if nothing can be adopted.
        batch = program if optim else self.engine.next_batch(program)
        loss, leaves = self.plain.differentiate(batch)
        self._has_run = True
        if self._may_hold_new_sites(leaves):
            gradients, seeds = [(leaf, leaf.grad) for leaf in leaves.values()], random_state()
            forget_gradients(leaves.values())
            is_first = self._novelties == 1 and not self.engine.state.current.steps
            if is_first and program.is_frugal and move_far_start(self.adapter, program, loss):
                return loss
            adopted_loss = self._adopting_step(program, optim)
            if adopted_loss is not None:
                return adopted_loss
            set_random_state(seeds)
            for leaf, gradient in gradients:
                leaf.grad = gradient
                self._examined[leaf] = True
        if optim is None:
            self._descend(batch, loss, leaves, optim)
        else:
            apply_optim(optim, list(leaves.values()))
        return loss

    def _may_hold_new_sites(self, leaves: Mapping[str, Tensor]) -> bool:
        """Whether to look for sites to adopt among parameters, some of which may be new.

        Some programs replace a parameter at every step, as a running baseline does. So new
        ones are looked at ever more rarely.
        """
        if not self.plain.is_elbo or all(leaf in self._examined for leaf in leaves.values()):
            return False
        self._novelties += 1
        return is_power_of_two(self._novelties)

    def _adopting_step(self, program: Program, optim: Any) -> Any:
        """The loss of a step with adopted sites, or None if SVI must take the step."""
        try:
            if program.is_frugal and (self.adapter.has_sites or not self.adapter.adopted):
                loss = self.pacer.step_without_engine(program, optim)
                if loss is not None:
                    return loss
            return self._engine_step(program, optim)
        except NothingToAdopt:
            return None
        except Exception as error:
            self._give_way(error, program, optim)
            return None

    def _engine_step(self, program: Program, optim: Any) -> float:
        """Take the engine's step and return its loss. Near the optimum, check any bound once."""
        if program.is_frugal:
            loss, estimate, _ = self.pacer.engine_step(program, optim)
        else:
            loss, estimate, _ = self.engine.step(
                program, optim, lambda sweeps, _: sweeps < MOST_SWEEPS, follows_at_once=False
            )
        plan, state = estimate.plan, self.engine.state.current
        if plan.trace.parameters:
            for held in run_of(plan.trace).held.values():
                held.catch_up()
        is_near_optimum = state.converged or state.steps >= _STEPS_ON_A_BOUND
        if is_near_optimum and not self._has_checked_gap and may_have_gap(plan):
            self._closes_gap(program)
        return loss

    def _give_way(self, error: Exception, program: Program, optim: Any) -> None:
        """After the engine has failed, leave every site to the optimizer if SVI can go on.

        Otherwise the fault is the program's or the data's, and the error is raised again.
        """
        if optim is None or isinstance(error, (OptionError, Warning)):
            raise error
        seeds = random_state()
        try:
            is_sound = math.isfinite(self.plain.evaluate_loss(program))
        except Exception:
            is_sound = False
        if not is_sound:
            raise error
        set_random_state(seeds)
        self.adapter.decisions.refusal = f"CVI's step failed ({_first_line(error)})"
        self.engine.forget_program()
        self._warn_once(
            f"CVI could not take its step, so the optimizer takes SVI's from now on. {error}"
        )

    def _closes_gap(self, program: Program) -> bool:
        """Once, see whether a q for the summed-out latents loosens the user's ELBO notably.

        If so, the loss's own sum becomes the term. Where the loss is not what sums them out, as in
        a ``MixtureSameFamily``, every site is left to the optimizer.
        """
        if self._has_checked_gap or self.plain.given is None:
            return False
        self._has_checked_gap = True
        estimate = self.engine.estimate(self.engine.next_batch(program))
        plan = estimate.plan
        if not may_have_gap(plan) or not has_gap(plan, self.engine.loss(estimate), self.plain):
            return False
        nesting = self.plain.elbo.max_plate_nesting if self.plain.elbo else math.inf
        if math.isfinite(nesting) and not any(x.is_hidden for x in plan.trace.latents.values()):
            self.adapter.decisions.sums_within = int(nesting)
        else:
            self.adapter.release_all(
                "has reached the optimum of a bound that is notably looser than the loss's sum"
            )
        self.engine.forget_program()
        self.engine.state.restart()
        return True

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
        """Fit by the engine, and go on with SVI's gradient if it has no site or gives them up."""
        self._warn_of_other_loss()
        self._prepare(program)
        engine = self.engine
        if self.adapter.take_back_costly_sites():
            engine.forget_program()
            engine.state.restart()
        losses: list[float] = []
        try:
            result = fit(engine, program, optim, show)
            if not self._closes_gap(program):
                return result
            losses = result.losses
            result = fit(engine, program, optim, show)
            return replace(result, losses=losses + result.losses, steps=len(losses) + result.steps)
        except NothingToAdopt:
            pass
        except Exception as error:
            self._give_way(error, program, optim)
        engine.state.restart()
        most = stopping.step_limit(engine.settings, is_minibatch=True)
        while len(losses) < most and not engine.state.current.converged:
            batch = engine.next_batch(program)
            loss, leaves = self.plain.differentiate(batch)
            self._descend(batch, loss, leaves, optim)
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

    def evaluate_loss(self, program: Program, optim: Any) -> Any:
        """The engine's loss if any site is adopted, and else the user's own."""
        self._prepare(program)
        is_ours = self.plain.given is None or self.plain.given.evaluates_elbo
        if is_ours and (self.adapter.has_sites or not self._examined):
            batch = self.engine.next_batch(replace(program, is_read_only=True))
            try:
                with contextlib.suppress(NothingToAdopt):
                    return self.engine.loss(self.engine.estimate(batch))
            except Exception as error:
                self._give_way(error, program, optim)
        return self.plain.evaluate_loss(program)

    def explain(self, program: Program, optim: Any) -> Report:
        self._prepare(program)
        try:
            return explain_adopted(self.engine.plan(self.engine.next_batch(program)))
        except NothingToAdopt as nothing:
            return explain_plain(program, self.plain.guide, nothing)
        except Exception as error:
            self._give_way(error, program, optim)
            return self.explain(program, optim)
