"""The plan of a model given its hyperparameters, analysed once and bound to each new value."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from pyro import poutine
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.compiler.recording.recorder import Recorder
from pyro_cvi.compiler.recording.templates import template_of
from pyro_cvi.fitting.state import layout_of
from pyro_cvi.tracing.missing import without_validation
from pyro_cvi.tracing.trace import Trace, trace_model


def _same_patterns(first: Plan, second: Plan) -> bool:
    pairs = ((a.pattern, b.pattern) for a, b in zip(first.blocks, second.blocks, strict=True))
    return all(a is b or (a is not None and b is not None and torch.equal(a, b)) for a, b in pairs)


class ConditionalPlans:
    """Gives the plan in which the named latents of a trace are observed.

    :param centre: The unconstrained value of each latent, at which the model is analysed.
    """

    def __init__(self, trace: Trace, names: Sequence[str], centre: Mapping[str, Tensor]) -> None:
        self.trace = trace
        self.names = names
        self.centre = centre
        values = self._values(centre)
        recorder = Recorder(values)
        self.first: Plan = recorder.record(lambda: self._analysed(values))
        self._template = template_of(self.first, recorder, [self.first.trace.program])

    def _values(self, free: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the named latents as the model sees them, each in memory of its own."""
        latents = (self.trace.latents[name] for name in self.names)
        return [x.constrain(free[x.name].to(x.device, x.dtype)).clone() for x in latents]

    def _analysed(self, values: list[Tensor]) -> Plan:
        program = self.trace.program
        model = poutine.condition(program.model, dict(zip(self.names, values, strict=True)))
        # The weights come from the whole model's density, which knows its bounds.
        with poutine.block(), without_validation():
            trace = trace_model(replace(program, model=model), lambda x: self.centre[x.name])
        return make_plan(trace, Options())

    def at(self, free: Mapping[str, Tensor]) -> Plan | None:
        """Return the plan at these unconstrained values, or None if q needs other blocks there."""
        values = self._values(free)
        plan = self._template.bind(values, [self.first.trace.program]) if self._template else None
        if plan is None:
            plan = self._analysed(values)
        is_alike = layout_of(plan) == layout_of(self.first) and _same_patterns(plan, self.first)
        return plan if is_alike and plan.is_one_step == self.first.is_one_step else None
