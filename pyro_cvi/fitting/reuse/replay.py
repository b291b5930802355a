"""Get the plan for another batch, or other values of the parameters, without a trace.

One trace and its analysis are recorded together, as code from the batch's rows, the arguments and
the parameters to the plan. A probe is recorded in the same way. If a real probe on a new batch
finds what its recording predicts, the program still does what was recorded.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.compiler.recording.recorder import Recorder
from pyro_cvi.compiler.recording.templates import Template, depends_on_inputs, template_of
from pyro_cvi.fitting.adapter import GuideAdapter
from pyro_cvi.fitting.reuse.probe import Densities, Probe
from pyro_cvi.tracing.batches import Batches
from pyro_cvi.tracing.graph import leaves, map_nested
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.snapshot import Snapshot

_COMPARED_BY_VALUE = (bool, int, float, str, type(None))


def arguments_of(program: Program) -> list[Any]:
    """The leaves of the program's nested arguments."""
    return leaves((program.args, program.kwargs))


def outline_of(program: Program) -> Any:
    """The program's arguments without the values of its tensors, for comparing two calls."""

    def outlined(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            strides = leaf.stride() if leaf.layout == torch.strided else None
            return leaf.shape, strides, leaf.dtype, leaf.device, leaf.requires_grad
        return (type(leaf), leaf) if isinstance(leaf, _COMPARED_BY_VALUE) else id(leaf)

    return map_nested(outlined, (program.args, program.kwargs))


@dataclass(frozen=True)
class _Inputs:
    """Where the tensors that differ from step to step are found."""

    batches: Batches  # of the recorded step
    positions: list[int]  # among the program's arguments
    parameters: list[Tensor]  # the model's own

    def data(self, program: Program) -> list[Tensor]:
        """The rows of the program's next batch, and those of its arguments that vary."""
        assert program.batches is not None
        arguments = arguments_of(program)
        rows = program.batches.choose_like(self.batches)
        return [*rows, *(arguments[position] for position in self.positions)]


@dataclass(frozen=True)
class Replay:
    """The recorded way from one program's inputs to its plan."""

    outline: Any
    recorded: Program  # as it was traced
    inputs: _Inputs
    plan_template: Template
    probe: Probe
    probe_template: Template
    parameters_of_q: list[Tensor]

    @staticmethod
    def record(
        adapter: GuideAdapter,
        program: Program,
        plan: Plan,
        positions: Sequence[int],
        analyse: Callable[[], Plan],
    ) -> "Replay | None":
        """Record ``analyse``, which makes ``plan`` anew. None if it cannot be repeated.

        ``positions`` are those of the arguments that the next calls are expected to replace.
        """
        probe = Probe.of(adapter.plain_programs(plan), plan)
        # The first run also keeps what a constant guide gives, so that no recording has the guide.
        if probe is None or program.batches is None or probe(program) is None:
            return None
        parameters = list({id(x.leaf): x.leaf for x in plan.trace.parameters.values()}.values())
        inputs = _Inputs(program.batches, list(positions), parameters)
        data = inputs.data(program)
        parameters_of_q = adapter.parameters_of_q(plan)
        with torch.no_grad():
            recorder = Recorder([*data, *parameters, *parameters_of_q])
        probe_template = template_of(recorder.record(lambda: probe(program)), recorder)
        if probe_template is None:
            return None
        with torch.set_grad_enabled(bool(parameters)):
            recorder = Recorder([*data, *parameters], range(len(data)))
            plan = recorder.record(analyse)
        programs = adapter.plain_programs(plan)
        # A q that is read or laid out otherwise on each batch cannot be carried to the next.
        if programs is None or depends_on_inputs([programs.reading, plan.blocks], recorder):
            return None
        recorded = plan.trace.program
        template = template_of(plan, recorder, [recorded])
        if template is None:
            return None
        outline = outline_of(program)
        return Replay(outline, recorded, inputs, template, probe, probe_template, parameters_of_q)

    def is_true_to(self, program: Program) -> bool:
        """Whether a plain run of the program finds just the log-densities that were recorded."""
        inputs = [*self.inputs.data(program), *self.inputs.parameters, *self.parameters_of_q]
        found = self.probe(program)
        with torch.no_grad():
            expected: Densities | None = self.probe_template.bind(inputs)
        if found is None or expected is None or found.names != expected.names:
            return False
        return Snapshot(expected.values).matches(found.values)

    def plan(self, program: Program) -> Plan | None:
        """The plan on the program's inputs, or None if their analysis would go another way."""
        inputs = [*self.inputs.data(program), *self.inputs.parameters]
        traced = replace(
            self.recorded, args=program.args, kwargs=program.kwargs, batches=program.batches
        )
        with torch.set_grad_enabled(bool(self.inputs.parameters)):
            return self.plan_template.bind(inputs, [traced])
