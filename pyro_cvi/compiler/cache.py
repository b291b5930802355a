"""Analyse a program once, and give later traces of the same structure that plan on their inputs.

A trace gets its plan in the cheapest of three ways. If its structure and its data equal the last
step's, it gets that very plan, with all that has been computed under it. If only its structure is
known, the recorded analysis is repeated on its inputs. Otherwise it is analysed anew.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.compiler.recording.recorder import Recorder
from pyro_cvi.compiler.recording.templates import Template, template_of
from pyro_cvi.tracing.graph import Node, ancestors, leaves
from pyro_cvi.tracing.signature import SavedInputs, Signature, contents_of, signature_of
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import compact
from pyro_cvi.utils.ranks.base import ALONE

_MOST_STRUCTURES = 8  # that are remembered, such as those of a full batch and of a short last one
_MOST_VARIANTS = 3  # of one structure, whose guards differ
# A recording costs about two more analyses, so no more than these may be made that never serve.
_MOST_UNUSED_RECORDINGS = 4
# With more elements in its inputs, arithmetic takes most of an analysis's time, and a recording
# would only hold on to more memory.
_MOST_ELEMENTS = 2**24
_RECORDING = 4  # times the work of SVI's step, that recording adds to an analysis


@dataclass
class _Compiled:
    """The recorded analyses of one structure."""

    key: list[Any]
    changing: set[int]  # positions of the inputs that are taken to differ from call to call
    # The inputs that the templates take; they have the values of all the others built in.
    arguments: list[int] = field(default_factory=list)
    built_in: list[int] = field(default_factory=list)
    saved: SavedInputs | None = None  # those that are built in
    templates: list[Template] = field(default_factory=list)  # the last that served comes first


@dataclass(frozen=True)
class _LastStep:
    key: list[Any]
    data: SavedInputs
    plan: Plan


def _data_of(signature: Signature) -> list[Tensor]:
    return [tensor for tensor in signature.inputs if not tensor.requires_grad]


def _batch_inputs(trace: Trace, signature: Signature) -> set[int]:
    """A first guess at the positions of the inputs that another minibatch will change."""
    densities = [term.density for term in trace.terms if term.site in trace.scaled_sites]
    nodes = ancestors(density for density in densities if isinstance(density, Node))
    arguments = leaves([(node.args, node.kwargs) for node in nodes])
    rows = [x for x in arguments if isinstance(x, Tensor) and compact(x).numel() > 1]
    in_latents = leaves(list(map(contents_of, trace.latents.values())))
    wanted = set(map(id, [*rows, *densities, *in_latents]))
    return {n for n, tensor in enumerate(signature.inputs) if id(tensor) in wanted}


class PlanCache:
    """``has_changed`` says whether the last trace had other data than the last step had."""

    def __init__(self) -> None:
        self.has_changed = False
        self._compiled: list[_Compiled] = []  # the last that served comes first
        self._last_step: _LastStep | None = None
        self._latest: tuple[list[Any], Signature] | None = None
        self._credit = _MOST_UNUSED_RECORDINGS
        self._misses = 0

    def plan(self, trace: Trace, options: Options) -> Plan:
        """The plan of a trace, which equals what ``make_plan`` would give."""
        signature = signature_of(trace)
        key = [options, *signature.structure]
        self._latest = key, signature
        if plan := self._unchanged_plan(trace, key, signature):
            return plan
        with torch.set_grad_enabled(bool(trace.parameters or trace.differentiable)):
            if not self._is_worth_compiling(trace, options, signature):
                return make_plan(trace, options)
            return self._bound_plan(trace, options, key, signature)

    def is_one_of_many(self, trace: Trace, options: Options) -> bool:
        """Whether more traces of this structure are likely to follow, with other inputs."""
        has_moving_prior = any(
            structure.has_tied_sites for structure in options.structures.values()
        )
        return trace.is_batch or not trace.is_all_data or has_moving_prior or self.has_changed

    def remember_step(self, plan: Plan) -> None:
        """Note that a step was taken on the latest trace, with a copy of its data."""
        if self._latest is None or plan.trace.is_batch:
            self._last_step = None
            return
        key, signature = self._latest
        last = self._last_step
        is_saved = last is not None and not self.has_changed
        data = last.data if last and is_saved else SavedInputs(_data_of(signature))
        self._last_step = _LastStep(key, data, plan)

    def forget_step(self) -> None:
        self._last_step, self.has_changed = None, False

    def _unchanged_plan(self, trace: Trace, key: list[Any], signature: Signature) -> Plan | None:
        last = None if trace.is_batch else self._last_step
        is_same = last is not None and last.key == key and last.data.matches(_data_of(signature))
        self.has_changed = last is not None and not is_same
        serves = is_same and last is not None and trace.is_all_data and last.plan.trace.is_all_data
        if not trace.program.ranks.all(serves) or last is None:
            return None
        # The plan's nodes are its own trace's, but the guide's sites are read from this run.
        last.plan.trace = replace(last.plan.trace, program=trace.program, random=trace.random)
        return last.plan

    def _is_worth_compiling(self, trace: Trace, options: Options, signature: Signature) -> bool:
        # The analysis of a shard exchanges values with the other ranks, which no recording does.
        if trace.program.ranks is not ALONE or not self.is_one_of_many(trace, options):
            return False
        sizes = (compact(x).numel() for x in signature.inputs if x.numel() > _MOST_ELEMENTS // 64)
        return sum(sizes) <= _MOST_ELEMENTS

    def _bound_plan(
        self, trace: Trace, options: Options, key: list[Any], signature: Signature
    ) -> Plan:
        is_averaged = trace.random or trace.scaled
        key = [is_averaged, torch.is_grad_enabled(), trace.program.corrections, *key]
        compiled = next((each for each in self._compiled if each.key == key), None)
        compiled = compiled or _Compiled(key, _batch_inputs(trace, signature))
        others = [each for each in self._compiled if each is not compiled]
        self._compiled = [compiled, *others[: _MOST_STRUCTURES - 1]]
        if plan := self._from_templates(compiled, signature):
            self._credit = min(self._credit + 1, _MOST_UNUSED_RECORDINGS)
            return plan
        self._misses += 1
        if self._credit <= 0 and self._misses.bit_count() > 1:
            return make_plan(trace, options)
        self._credit = max(0, self._credit - 1)
        return self._recorded_plan(compiled, trace, options, signature)

    @staticmethod
    def _from_templates(compiled: _Compiled, signature: Signature) -> Plan | None:
        built_in = [signature.inputs[position] for position in compiled.built_in]
        if compiled.saved and not compiled.saved.matches(built_in):
            # If none seems to differ, one has been edited in place, and it is not known which.
            changed = compiled.saved.changed(built_in) or range(len(built_in))
            compiled.changing |= {compiled.built_in[number] for number in changed}
            compiled.saved, compiled.templates = None, []
        arguments = [signature.inputs[position] for position in compiled.arguments]
        for number, template in enumerate(compiled.templates):
            if plan := template.bind(arguments, signature.parts):
                compiled.templates.insert(0, compiled.templates.pop(number))
                return plan
        return None

    @staticmethod
    def _recorded_plan(
        compiled: _Compiled, trace: Trace, options: Options, signature: Signature
    ) -> Plan:
        inputs = signature.inputs
        if compiled.saved is None:
            varies = [n in compiled.changing or x.requires_grad for n, x in enumerate(inputs)]
            compiled.arguments = [n for n, is_argument in enumerate(varies) if is_argument]
            compiled.built_in = [n for n, is_argument in enumerate(varies) if not is_argument]
            compiled.saved = SavedInputs([inputs[position] for position in compiled.built_in])
        arguments = [inputs[position] for position in compiled.arguments]
        changing = [n for n, place in enumerate(compiled.arguments) if place in compiled.changing]
        recorder = Recorder(arguments, changing)
        plan = recorder.record(lambda: make_plan(trace, options))
        work.add(_RECORDING * plan.svi_work)
        template = template_of(plan, recorder, signature.parts)
        if template is None:
            return plan
        compiled.templates = [template, *compiled.templates[: _MOST_VARIANTS - 1]]
        exact = template.bind(arguments, signature.parts) if recorder.has_stand_ins else None
        return exact or plan
