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
# Only inputs above this size are counted towards that limit, which saves a look at the many others.
_LARGE_INPUT = _MOST_ELEMENTS // 64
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
    """The plan of the last step, with the structure and the data that it was made for."""

    key: list[Any]
    data: SavedInputs
    plan: Plan


def _data_of(signature: Signature) -> list[Tensor]:
    """Return the inputs that are not made of parameters."""
    return [tensor for tensor in signature.inputs if not tensor.requires_grad]


def _batch_inputs(trace: Trace, signature: Signature) -> set[int]:
    """Return a first guess at the positions of the inputs that another minibatch will change.

    They are the tensors of several elements that the scaled sites read, those sites' constant
    densities, and the tensors in the descriptions of the latents.
    """
    densities = [term.density for term in trace.terms if term.site in trace.scaled_sites]
    nodes = ancestors(density for density in densities if isinstance(density, Node))
    arguments = leaves([(node.args, node.kwargs) for node in nodes])
    rows = [leaf for leaf in arguments if isinstance(leaf, Tensor) and compact(leaf).numel() > 1]
    in_latents = leaves(list(map(contents_of, trace.latents.values())))
    wanted = set(map(id, [*rows, *densities, *in_latents]))
    return {position for position, tensor in enumerate(signature.inputs) if id(tensor) in wanted}


class PlanCache:
    """Gives each trace its plan, with as little analysis as earlier traces allow.

    ``has_changed`` says whether the latest trace differs from that of the last step, in its
    structure or its data. It is false for a minibatch, which is not compared.
    """

    def __init__(self) -> None:
        self.has_changed = False
        self._compiled: list[_Compiled] = []  # the last that served comes first
        self._last_step: _LastStep | None = None
        self._latest: tuple[list[Any], Signature] | None = None  # of the latest trace
        self._credit = _MOST_UNUSED_RECORDINGS  # a recording takes one, and each use gives one back
        self._misses = 0  # the traces that no template has served

    def plan(self, trace: Trace, options: Options) -> Plan:
        """Return the plan of a trace, which equals what ``make_plan`` would give."""
        signature = signature_of(trace)
        key = [options, *signature.structure]
        self._latest = key, signature
        plan = self._unchanged_plan(trace, key, signature)
        if plan:
            return plan
        with torch.set_grad_enabled(bool(trace.parameters or trace.differentiable)):
            if not self._is_worth_compiling(trace, options, signature):
                return make_plan(trace, options)
            return self._compiled_plan(trace, options, key, signature)

    def is_one_of_many(self, trace: Trace, options: Options) -> bool:
        """Return whether more traces of this structure are likely to follow, with other inputs."""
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
        if last is not None and not self.has_changed:
            data = last.data
        else:
            data = SavedInputs(_data_of(signature))
        self._last_step = _LastStep(key, data, plan)

    def forget_step(self) -> None:
        """Forget the last step, so that the next trace is not compared with it."""
        self._last_step = None
        self.has_changed = False

    def skip_step(self) -> None:
        """Note that a call went by without a trace.

        If the inputs were changing, the next trace counts as changed too. It may match the last by
        chance, as when batches come round in a cycle, and must not be taken for all the data.
        """
        if self.has_changed and self._last_step is not None:
            self._last_step = replace(self._last_step, key=[])

    def _unchanged_plan(self, trace: Trace, key: list[Any], signature: Signature) -> Plan | None:
        """Return the last step's plan if it serves this trace on all ranks, and otherwise None.

        This also sets ``has_changed``.
        """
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
        """Return whether a recording of this trace's analysis is possible and likely to pay."""
        # The analysis of a shard exchanges values with the other ranks, which no recording does.
        if trace.program.ranks is not ALONE or not self.is_one_of_many(trace, options):
            return False
        large = (tensor for tensor in signature.inputs if tensor.numel() > _LARGE_INPUT)
        return sum(compact(tensor).numel() for tensor in large) <= _MOST_ELEMENTS

    def _compiled_plan(
        self, trace: Trace, options: Options, key: list[Any], signature: Signature
    ) -> Plan:
        """Return the plan from a template of this structure, or else from a new analysis.

        That analysis is recorded while there is credit. Without any, it is recorded only if the
        count of misses is a power of two.
        """
        is_averaged = trace.random or trace.scaled
        key = [is_averaged, torch.is_grad_enabled(), trace.program.corrections, *key]
        compiled = next((known for known in self._compiled if known.key == key), None)
        if compiled is None:
            compiled = _Compiled(key, _batch_inputs(trace, signature))
        others = [known for known in self._compiled if known is not compiled]
        self._compiled = [compiled, *others[: _MOST_STRUCTURES - 1]]
        plan = self._from_templates(compiled, signature)
        if plan:
            self._credit = min(self._credit + 1, _MOST_UNUSED_RECORDINGS)
            return plan
        self._misses += 1
        if self._credit <= 0 and self._misses.bit_count() > 1:
            return make_plan(trace, options)
        self._credit = max(0, self._credit - 1)
        return self._recorded_plan(compiled, trace, options, signature)

    @staticmethod
    def _from_templates(compiled: _Compiled, signature: Signature) -> Plan | None:
        """Return the plan from the first template that accepts these inputs, or None.

        If an input that is built into the templates has changed, they are all dropped, and later
        ones take that input as an argument.
        """
        built_in = [signature.inputs[position] for position in compiled.built_in]
        if compiled.saved and not compiled.saved.matches(built_in):
            # If none seems to differ, one has been edited in place, and it is not known which.
            changed = compiled.saved.changed(built_in) or range(len(built_in))
            compiled.changing |= {compiled.built_in[index] for index in changed}
            compiled.saved = None
            compiled.templates = []
        arguments = [signature.inputs[position] for position in compiled.arguments]
        for index, template in enumerate(compiled.templates):
            plan = template.bind(arguments, signature.parts)
            if plan:
                compiled.templates.insert(0, compiled.templates.pop(index))
                return plan
        return None

    @staticmethod
    def _recorded_plan(
        compiled: _Compiled, trace: Trace, options: Options, signature: Signature
    ) -> Plan:
        """Analyse the trace and return its plan. The recording is kept if it can be repeated."""
        inputs = signature.inputs
        if compiled.saved is None:
            compiled.arguments = []
            compiled.built_in = []
            for position, tensor in enumerate(inputs):
                if position in compiled.changing or tensor.requires_grad:
                    compiled.arguments.append(position)
                else:
                    compiled.built_in.append(position)
            compiled.saved = SavedInputs([inputs[position] for position in compiled.built_in])
        arguments = [inputs[position] for position in compiled.arguments]
        changing = [
            index
            for index, position in enumerate(compiled.arguments)
            if position in compiled.changing
        ]
        recorder = Recorder(arguments, changing)
        plan = recorder.record(lambda: make_plan(trace, options))
        work.add(_RECORDING * plan.svi_work)
        template = template_of(plan, recorder, signature.parts)
        if template is None:
            return plan
        compiled.templates = [template, *compiled.templates[: _MOST_VARIANTS - 1]]
        if not recorder.has_stand_ins:
            return plan
        # The analysis saw stand-ins for some values, so the template gives the exact plan.
        return template.bind(arguments, signature.parts) or plan
