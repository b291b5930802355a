"""Turn the result of a recorded analysis into code that builds it anew from other inputs."""

import functools
import os
import types
from collections.abc import Callable, Sequence
from dataclasses import fields
from enum import Enum
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.recording.instructions import GuardError, Instructions, Slot
from pyro_cvi.compiler.recording.recorder import Recorder
from pyro_cvi.tracing.graph import Node

_PACKAGE = __name__.split(".")[0] + "."
_SOURCES = str(Path(__file__).parents[2]) + os.sep
_NODE_FIELDS = [field.name for field in fields(Node) if field.name != "order"]


class Template:
    """Builds an analysis's result for other inputs. What depends on none of them is shared."""

    def __init__(self, instructions: Instructions, output: Slot) -> None:
        instructions.prune(output)
        self._instructions = instructions
        self._output = output

    def bind(self, inputs: Sequence[Tensor], objects: Sequence[Any] = ()) -> Any:
        """Return the result for these inputs, or None if the analysis would have gone another way.

        ``objects`` take the places of those that were passed to ``template_of``.
        """
        try:
            return self._instructions.run([*inputs, *objects], self._output)
        except (GuardError, IndexError, RuntimeError):
            return None


def template_of(result: Any, recorder: Recorder, objects: Sequence[Any] = ()) -> Template | None:
    """Return a template that rebuilds ``result``, or None if the recording cannot be repeated.

    ``objects`` are any parts of the result that each call of ``bind`` will supply itself. A result
    that depends on no input and none of those objects also gives None.
    """
    if recorder.obstacle:
        return None
    output = _Copier(recorder, objects).slot_of(result)
    # Copying the result may itself meet an obstacle.
    if recorder.obstacle or output is None:
        return None
    return Template(recorder.instructions, output)


def depends_on_inputs(value: Any, recorder: Recorder) -> bool:
    """Return whether a repetition would have to build any part of the value anew."""
    return _Copier(recorder, ()).slot_of(value) is not None


def _new_instance(kind: type, constants: dict[str, Any], names: list[str], *values: Any) -> Any:
    """Build an instance without its ``__init__``, from constant and named varying attributes."""
    instance: Any = object.__new__(kind)
    instance.__dict__.update(constants)
    instance.__dict__.update(zip(names, values, strict=True))
    return instance


def _new_closure(old: types.FunctionType, *contents: Any) -> types.FunctionType:
    """Return a copy of a function whose closure cells hold the new ``contents``."""
    cells = tuple(map(types.CellType, contents))
    return types.FunctionType(old.__code__, old.__globals__, old.__name__, old.__defaults__, cells)


def _new_container(kind: type, *items: Any) -> Any:
    """Build a tuple, named tuple, list or set of the given type from its items."""
    return kind(*items) if hasattr(kind, "_fields") else kind(items)


def _new_dict(*items: Any) -> dict[Any, Any]:
    """Build a dict from alternating keys and values."""
    return dict(zip(items[::2], items[1::2], strict=True))


def _new_partial(func: Callable[..., Any], args: Any, keywords: Any) -> Callable[..., Any]:
    return functools.partial(func, *args, **keywords)


class _Copier:
    """Appends to the recording a call for each object that holds a tensor from the inputs."""

    def __init__(self, recorder: Recorder, objects: Sequence[Any]) -> None:
        self.recorder = recorder
        self.instructions = recorder.instructions
        # By identity. Each entry keeps its object alive, so that the identity is not reused.
        self._slots: dict[int, tuple[Any, Slot | None]] = {}
        self._open: set[int] = set()  # the objects being copied, by which a cycle is detected
        for supplied in objects:
            self._slots[id(supplied)] = supplied, self.instructions.new_input()

    def slot_of(self, value: Any) -> Slot | None:
        """Return the value's slot in a repetition, or None if all repetitions can share it."""
        if value is None or isinstance(value, (str, int, float, Enum, type, torch.Size)):
            return None
        if id(value) in self._open:
            self.recorder.obstacle = f"a {type(value).__name__} holds itself"
            return None
        if id(value) not in self._slots:
            self._open.add(id(value))
            self._slots[id(value)] = value, self._copy(value)
            self._open.remove(id(value))
        return self._slots[id(value)][1]

    def _copy(self, value: Any) -> Slot | None:
        """Append the call that rebuilds a value of its type, and return its slot as ``slot_of``.

        Functions and instances are looked into only if they belong to this package.
        """
        if isinstance(value, Tensor):
            return self.recorder.exact_slot(value)
        if isinstance(value, Node):  # made anew, so that it is numbered after its parents
            return self._call(Node, [getattr(value, name) for name in _NODE_FIELDS])
        if isinstance(value, (tuple, list, set, frozenset)):
            return self._call(functools.partial(_new_container, type(value)), list(value))
        if isinstance(value, dict):
            return self._call(_new_dict, [item for pair in value.items() for item in pair])
        if isinstance(value, slice):
            return self._call(slice, [value.start, value.stop, value.step])
        if isinstance(value, functools.partial):
            return self._call(_new_partial, [value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return self._call(types.MethodType, [value.__func__, value.__self__])
        if isinstance(value, types.FunctionType):
            if not value.__code__.co_filename.startswith(_SOURCES):
                return None
            contents = [cell.cell_contents for cell in value.__closure__ or ()]
            return self._call(functools.partial(_new_closure, value), contents)
        if type(value).__module__.startswith(_PACKAGE):
            return self._copy_instance(value)
        return None

    def _copy_instance(self, instance: Any) -> Slot | None:
        """Append a call that rebuilds an instance, unless none of its attributes vary."""
        slots = {name: self.slot_of(value) for name, value in vars(instance).items()}
        varying = {name: slot for name, slot in slots.items() if slot}
        constants = {name: value for name, value in vars(instance).items() if name not in varying}
        if not varying:
            return None
        build = functools.partial(_new_instance, type(instance), constants, list(varying))
        return self.instructions.add(build, tuple(varying.values()))

    def _call(self, build: Callable[..., Any], parts: list[Any]) -> Slot | None:
        """Append ``build(*parts)`` and return its slot, or return None if no part varies."""
        slots = list(map(self.slot_of, parts))
        if not any(slots):
            return None
        args = tuple(slot or part for slot, part in zip(slots, parts, strict=True))
        return self.instructions.add(build, args)
