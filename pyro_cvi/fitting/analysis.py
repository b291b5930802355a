"""From a program to a checked plan: trace it, find its plan in the cache or make one, check it."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from pyro import poutine

from pyro_cvi.compiler.cache import PlanCache
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.fitting.adapter import GuideAdapter, GuideFacts, ModelRun
from pyro_cvi.fitting.checking.checker import Checker
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.signature import SavedInputs, signature_of
from pyro_cvi.tracing.trace import Trace, trace_model
from pyro_cvi.utils.ranks.aligning import align_in_place


def _draws_go_unused(trace: Trace, run: ModelRun) -> bool:
    """Whether the run's random numbers reach no term, as in ``pyro.param("w", torch.randn(3))``."""
    if not trace.parameters or trace.escape or trace.rows:
        return False
    first = SavedInputs(signature_of(trace).inputs)
    return first.matches(signature_of(trace_model(run.program, run.point)).inputs)


def _complete(trace: Trace, facts: GuideFacts, run: ModelRun, promoted: Collection[str]) -> None:
    """Give a new trace what the guide and the caller know of it."""
    vars(trace).update((name, fact) for name, fact in vars(facts).items() if fact is not None)
    if facts.random is None and trace.random and not promoted:
        trace.random = not _draws_go_unused(trace, run)
    trace.random |= run.program.varies


def traced(adapter: GuideAdapter, program: Program, promoted: Collection[str] = ()) -> Trace:
    """The trace of the first run that the adapter accepts.

    The ``promoted`` parameters are traced as latents without a prior.
    """
    runs = adapter.runs(program, promoted)
    while True:
        run = next(runs)
        try:
            with poutine.block() if run.is_hidden else contextlib.nullcontext():
                trace = trace_model(run.program, run.point, promoted)
        except run.expected_errors as error:
            run.error = error
            continue
        facts = run.review(trace)
        if facts is not None:
            _complete(trace, facts, run, promoted)
            return trace


def _aligned_trace(adapter: GuideAdapter, program: Program) -> Trace:
    """A trace under parameters that are the same on all ranks."""
    trace = traced(adapter, program)
    for name in sorted(trace.row_parameters & trace.parameters.keys()):
        raise UnsupportedError(
            f"The parameter '{name}' has a value for each row of the sharded plate, but all "
            "ranks share every parameter. Make it a latent, with families= a dist.Delta."
        )
    if program.ranks.count == 1:
        return trace
    leaves = {name: parameter.leaf for name, parameter in trace.parameters.items()}
    leaves |= adapter.shared_parameters(trace)
    return traced(adapter, program) if align_in_place(program.ranks, leaves) else trace


class Analysis:
    """Makes the plans of one model and guide, and remembers all that saves work for the next."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.checker = Checker()
        self.cache = PlanCache()

    def plan(self, adapter: GuideAdapter, program: Program, as_held: bool = False) -> Plan:
        """The program's plan, which has been checked against a plain run.

        With ``as_held`` it has the blocks that the guide holds, even if others would be better.
        """

        def is_one_of_many(plan: Plan) -> bool:
            return self.cache.is_one_of_many(plan.trace, self._options(adapter, plan.trace))

        trace_of = partial(_aligned_trace, adapter)
        plan_of = partial(self._accepted_plan, adapter, as_held)
        plan = self.checker.plan(program, trace_of, plan_of, is_one_of_many)
        plan.outside = adapter.factor_terms(plan)
        plan.constant_arguments = adapter.constant_arguments(plan)
        return plan

    def plan_anew(self, adapter: GuideAdapter, program: Program) -> Plan:
        """The same plan again as ``plan`` has just given, without the cache or the check."""
        trace = traced(adapter, replace(program, corrections=dict(self.checker.corrections)))
        plan = make_plan(trace, self._options(adapter, trace))
        plan.constant_arguments = adapter.constant_arguments(plan)
        plan.is_checked = True
        return plan

    def _options(self, adapter: GuideAdapter, trace: Trace) -> Options:
        return adapter.options(trace, replace(self.method, is_frugal=trace.program.is_frugal))

    def _accepted_plan(self, adapter: GuideAdapter, as_held: bool, trace: Trace) -> Plan:
        """The trace's plan, or if the guide cannot follow that, the plan of its next run."""
        while True:
            options = self._options(adapter, trace)
            blocks = adapter.held_blocks(trace) if as_held else None
            try:
                if blocks:
                    plan = make_plan(trace, options, blocks)
                else:
                    plan = self.cache.plan(trace, options)
            except UnsupportedError as refusal:
                if not adapter.gives_way(trace, refusal):
                    raise
            else:
                if adapter.accepts(plan):
                    return plan
            trace = _aligned_trace(adapter, trace.program)
