"""Choose, for each call of ``step``, between a step of the engine, a rest, and SVI's own step."""

import contextlib
import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.costs import PER_PARAMETER
from pyro_cvi.fitting.engine import Engine, StepResult
from pyro_cvi.fitting.hyperparameters.learner import apply_optim
from pyro_cvi.guides.custom.adapter import AT_SVIS_PACE, CustomAdapter
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.sites import leaves_of
from pyro_cvi.guides.custom.svi_fallback import forget_gradients, without_gradients
from pyro_cvi.guides.pacing.allowance import Allowance
from pyro_cvi.guides.pacing.measuring import OperationCounter
from pyro_cvi.guides.pacing.trial import DRAWS, Trials
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils import work

# A trace costs more than a sweep, so one call takes up to so many, within so many of SVI's steps.
MOST_SWEEPS, _MOST_SWEEPING = 4, 8.0
# In SVI's steps: a loss without its gradient, and a check that the objective is unchanged with the
# guide's run and without it.
_EVALUATION, _PROBE, _PROBE_OF_MODEL = 0.6, 0.55, 0.28
_COMPILED = 0.5  # the work of a Jit loss's step, as a share of a plain one's
# See ``Allowance.trust``. It is greatest for exact steps on a fixed objective, which seldom lose.
# If the objective moves, some savings are kept back, so that q never stops following it.
_TRUST_IF_WEAK, _TRUST_IF_UNTRIED, _TRUST_IF_MOVING, _TRUST_IF_FIXED = 0.1, 0.3, 0.5, 0.8
# SVI needs thousands of steps for a large product, and the engine under a hundred of its own. So
# until the loss first stands still, those may take this many more of SVI's steps. A trial would
# only disturb them, and waits this many times as long.
_GRANT_FOR_PRODUCTS, _PATIENCE_WITH_PRODUCTS = 500.0, 10.0
# Noise that leaves each coordinate this share of q's variance costs about half as many nats. Steps
# that only cut it further are charged the factor, so that such a loop ends well before SVI's.
_QUIET, _REFINING = 0.02, 2.5
# Exact steps creep if they move each coordinate by less than this many sds, and shrink to more than
# this share of the last one's length. Each then waits until the loop is twice as long.
_CREEPING_LENGTH, _CREEPING_SHARE = 0.01, 0.1
# A q that steps only once in more calls than this sees too few batches, and lags behind the other
# parameters. Steps without draws, or on a product, go much further each, and so may be rarer.
_LONGEST_LAG, _LONGEST_EXACT_LAG = 20, 60
# If steps are further apart than this, a loop may end before a trial has shown whether they pay.
_LONGEST_WAIT = 40


class Pacer:
    """The account, the trials and the rests of one loop that stands in for SVI's."""

    def __init__(self, engine: Engine, adapter: CustomAdapter) -> None:
        self.engine = engine
        self.adapter = adapter
        self.allowance = Allowance()
        self.trials = Trials()
        self.measured_work = 0.0  # of SVI's step, once a rest has counted it
        self._estimate: ElboEstimate | None = None  # after the engine's last step

    def progress(self) -> dict[str, Any]:
        records = {"allowance": asdict(self.allowance), "trials": dict(vars(self.trials))}
        return records | {"measured_work": self.measured_work}

    def resume(self, progress: dict[str, Any] | None) -> None:
        """Take up what ``progress`` returned. Without any, the account starts anew."""
        self.allowance = Allowance(**progress["allowance"]) if progress else Allowance()
        self.trials = Trials(**progress["trials"]) if progress else Trials()
        self.measured_work = progress["measured_work"] if progress else 0.0
        self._estimate = None

    def step_without_engine(self, program: Program, optim: Any) -> Any:
        """Count the call. Take it and return its loss, unless it is the engine's turn."""
        allowance = self.allowance
        allowance.calls += 1
        if not (self.trials.length or self.engine.is_standing or not allowance.can_step):
            return None
        if self._estimate is None:  # after a checkpoint was loaded
            with torch.random.fork_rng():
                self._estimate = self.engine.estimate(replace(program, is_read_only=True))
        # A settled q stands, and the engine's own step only checks that.
        is_settled = self.engine.is_standing and not self.engine.is_resting
        if not self.trials.length and (is_settled or allowance.can_step):
            return None
        self.engine.analysis.cache.skip_step()
        return (self._trial_step if self.trials.length else self._rest)(program, optim)

    def engine_step(self, program: Program, optim: Any) -> StepResult:
        """Take the engine's step, with as many sweeps as the account allows, and pay for it."""
        allowance, last_length = self.allowance, self.engine.state.current.gradient_norm
        with work.counted() as updating:

            def may_sweep(sweeps: int, svi_work: float) -> bool:
                done = self._in_steps(updating, svi_work)
                after_next = done * (sweeps + 1) / sweeps
                is_affordable = allowance.spent + after_next <= allowance.limit
                return sweeps < MOST_SWEEPS and after_next <= _MOST_SWEEPING and is_affordable

            result = self.engine.step(program, optim, may_sweep, follows_at_once=False)
        if result.planning is None:  # q stood still
            allowance.spent += allowance.rest_price
            return result
        self._estimate = result.estimate
        plan = result.estimate.plan
        allowance.charge_step(
            self._in_steps(result.planning, plan.svi_work),
            self._in_steps(updating, plan.svi_work) * (_REFINING if self._is_quiet else 1),
            is_one_of_many=plan.trace.is_batch or bool(plan.trace.parameters),
        )
        allowance.rest_price = self._rest_price()
        allowance.trust = self._trust()
        is_descending = plan.steps_by_rows and self.engine.state.current.schedule.ceiling == 1
        allowance.grant = _GRANT_FOR_PRODUCTS if is_descending else 0.0
        allowance.next_call = 2 * allowance.calls if self._is_creeping(last_length) else 0
        # Even in debt, q must not fall far behind an objective that moves.
        allowance.due_call = 2 * allowance.calls if self._is_moving else 0
        if self._may_lose_trial and not self._is_near_optimum:
            done = allowance.on_engine / (_PATIENCE_WITH_PRODUCTS if plan.steps_by_rows else 1)
            self.trials.note_engine_step(self._leaves, allowance.calls, done, allowance.trust)
        return result

    @property
    def _last(self) -> ElboEstimate:
        assert self._estimate is not None
        return self._estimate

    @property
    def _leaves(self) -> list[Tensor]:
        """The parameters that hold q."""
        return leaves_of(run_of(self._last.plan.trace).readings.values())

    @property
    def _is_weak(self) -> bool:
        """Whether some sampled block steps without the curvature between its coordinates."""
        estimate = self._last
        if estimate.sampled is None or estimate.plan.steps_by_rows:
            return False
        return not estimate.plan.sampled_blocks.issubset(estimate.sampled.joint)

    @property
    def _is_quiet(self) -> bool:
        """Whether further steps would only cut a noise that is already small.

        Over the very many coordinates of a large product, it is not small until q has settled.
        """
        estimate = self._last
        is_small = self.engine.state.current.schedule.error < _QUIET
        is_small &= not estimate.plan.steps_by_rows
        return estimate.is_noisy and is_small and not estimate.plan.trace.parameters

    def _is_creeping(self, last_length: float) -> bool:
        """Whether the exact step just taken was tiny, and not much shorter than the one before."""
        estimate, length = self._last, self.engine.state.current.gradient_norm
        if estimate.is_noisy or self._is_moving:
            return False
        size = sum(block.size for block in estimate.plan.blocks if not block.family.is_discrete)
        is_tiny = length < _CREEPING_LENGTH * math.sqrt(size)
        return is_tiny and _CREEPING_SHARE * last_length < length < last_length

    @property
    def _is_near_optimum(self) -> bool:
        is_creeping = bool(self.allowance.next_call)
        return self._is_quiet or is_creeping or self.engine.state.current.converged

    @property
    def _is_averaging(self) -> bool:
        """Whether q has come to rest but for noise, where no optimizer could gain on it."""
        has_parameters = bool(self._last.plan.trace.parameters)
        is_cutting = self.engine.state.current.schedule.is_cutting
        return is_cutting and not (has_parameters or self._is_weak)

    @property
    def _is_moving(self) -> bool:
        """Whether the objective differs from step to step, by its data, scales or parameters."""
        trace = self._last.plan.trace
        return trace.is_batch or bool(trace.parameters) or self.engine.analysis.cache.has_changed

    @property
    def _may_lose_trial(self) -> bool:
        """Whether a trial could show that the optimizer is the better way to the optimum.

        It cannot where steps are exact and free of noise, and only follow parameters or scales.
        """
        plan, schedule = self._last.plan, self.engine.state.current.schedule
        has_noise = plan.sampled_blocks or plan.trace.is_batch or schedule.ceiling < 1
        return not self._is_averaging and bool(has_noise or not self._is_moving)

    def _trust(self) -> float:
        if self._is_weak:
            return _TRUST_IF_WEAK
        estimate = self._last
        is_exact = not (estimate.is_noisy or self._is_moving)
        is_proven = (
            is_exact or estimate.plan.steps_by_rows or self.trials.held or not self._may_lose_trial
        )
        # Half the limit, since the first rest may prove dearer than it was estimated to be.
        may_lag = self._is_moving and self.allowance.calls_per_step > _LONGEST_LAG / 2
        if not is_proven or may_lag:
            return _TRUST_IF_UNTRIED
        return _TRUST_IF_MOVING if self._is_moving else _TRUST_IF_FIXED

    def _svi_work(self, estimated: float) -> float:
        """The operations of SVI's step, given the plan's estimate for one particle."""
        plain = self.adapter.plain
        if plain.is_compiled:
            return _COMPILED * estimated
        return max(self.measured_work, estimated * plain.runs_per_step)

    def _in_steps(self, done: work.Work, estimated: float) -> float:
        """Some work as a number of SVI's steps."""
        plain = self.adapter.plain
        runs = done.runs / (_COMPILED if plain.is_compiled else plain.runs_per_step)
        return runs + done.operations / self._svi_work(estimated)

    def _rest_price(self) -> float:
        plan = self._last.plan
        if plan.trace.parameters:  # it saves the gradient and the optimizer of q's parameters
            saved = PER_PARAMETER * len(self._leaves) / self._svi_work(plan.svi_work)
            return max(_EVALUATION, 1 - saved)
        programs = self.adapter.plain_programs(plan)
        if plan.trace.is_batch or programs is None or self.engine.analysis.cache.has_changed:
            return _EVALUATION
        runs = _PROBE_OF_MODEL if programs.is_guide_constant else _PROBE
        return min(1.0, self._in_steps(work.Work(runs=runs), plan.svi_work))

    def _rest(self, program: Program, optim: Any) -> Any:
        """Leave q as it is, and let the optimizer step any other parameters."""
        allowance, estimate, plain = self.allowance, self._last, self.adapter.plain
        trace = estimate.plan.trace
        # The price of a rest with parameters is known only once a rest has been measured.
        is_priced = bool(self.measured_work) or plain.is_compiled or not trace.parameters
        is_endless = trace.is_batch or bool(trace.parameters) or self._is_weak
        is_untried = not (self.trials.held or self._is_near_optimum) and self._may_lose_trial
        goes_far = estimate.plan.steps_by_rows or not estimate.plan.sampled_blocks
        lag = _LONGEST_EXACT_LAG if goes_far else _LONGEST_LAG
        longest = lag if is_endless else _LONGEST_WAIT if is_untried else math.inf
        if is_priced and allowance.calls_per_step > longest:
            self._give_up(f"costs {allowance.step_price:.0f} of SVI's steps, and does not settle")
            return self._svi_step(program, optim)
        if trace.parameters:
            allowance.spent += allowance.rest_price
            return self._step_the_others(program, optim)
        if allowance.rest_price < _EVALUATION:
            loss = self.engine.rest(program, estimate)
            if loss is not None:
                allowance.spent += allowance.rest_price
                return loss
        allowance.next_call = 0  # the objective may have changed
        allowance.spent += _EVALUATION
        return plain.evaluate_loss(program)

    def _step_the_others(self, program: Program, optim: Any) -> Any:
        """SVI's step with q held fixed."""
        plain, held = self.adapter.plain, self._leaves
        counter = None if self.measured_work or plain.is_compiled else OperationCounter()
        # A compiled loss keeps the gradients with which it was traced.
        constants = [] if plain.is_compiled else held
        with without_gradients(constants), counter or contextlib.nullcontext():
            loss, leaves = plain.differentiate(program)
        forget_gradients(held)
        of_q = set(map(id, held))
        others = [leaf for leaf in leaves.values() if id(leaf) not in of_q]
        apply_optim(optim, others)
        if counter:
            self.measured_work = counter.operations + PER_PARAMETER * (len(others) + len(held))
            self.allowance.rest_price = self._rest_price()
        return loss

    def _trial_step(self, program: Program, optim: Any) -> Any:
        """SVI's own step, and after the last of a trial, the verdict.

        Returns None if the optimizer has wrecked q, which is then restored for the engine.
        """
        allowance, plain = self.allowance, self.adapter.plain
        loss, leaves = plain.differentiate(program)
        allowance.spent += 1
        if self.trials.ends_in_wreck(self._leaves, float(loss)):
            forget_gradients(leaves.values())  # which would wreck the other parameters too
            return None
        apply_optim(optim, list(leaves.values()))
        if self.trials.is_over(allowance.calls):
            allowance.spent += 3 * DRAWS * _EVALUATION
            calls = max(1, self.trials.start_call - self.trials.halfway_call)
            cost = max(1.0, allowance.on_engine / 2 / calls)
            if self.trials.optimizer_wins(self._leaves, plain, program, cost, self._is_weak):
                self._give_up("gains no faster by CVI's steps than by the optimizer's")
        return loss

    def _svi_step(self, program: Program, optim: Any) -> Any:
        loss, leaves = self.adapter.plain.differentiate(program)
        apply_optim(optim, list(leaves.values()))
        return loss

    def _give_up(self, reason: str) -> None:
        self.adapter.release_all(reason + AT_SVIS_PACE)
        self.engine.forget_program()
