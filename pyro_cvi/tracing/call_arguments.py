"""Bring the arguments of a torch call into the one spelling that the rules read.

Keywords become positional, as the operation's schema orders them. An axis or a size becomes a
Python integer, and an index becomes a tensor.
"""

import functools
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import map_call
from pyro_cvi.tracing.operations import Function, functions

_SUBSCRIPTS = functions("__getitem__ __setitem__")
_CLAMPS = functions("clamp clip")  # whose bounds the rules read by keyword
# Keywords that torch's Python functions accept, and the schemas' names for them.
_SYNONYMS = {"input": "self", "x": "self", "a": "self", "axis": "dim", "keepdims": "keepdim"}
_INTEGER_TYPES = frozenset(["int", "List[int]", "Optional[int]", "Optional[List[int]]"])


class _Overload(NamedTuple):
    """One signature of a function that is built into torch."""

    names: tuple[str, ...]  # of the arguments that may be positional
    are_integers: tuple[bool, ...]  # whether each of those is an integer or a list of integers
    keywords: frozenset[str]  # the names of the keyword-only arguments


@functools.cache
def _overloads(func: Function) -> tuple[_Overload, ...]:
    """Return the signatures of a function that is built into torch.

    There are none for a function written in Python, a private or special method, or a clamp.
    """
    name = getattr(func, "__name__", "_")
    if hasattr(func, "__code__") or name.startswith("_") or func in _CLAMPS:
        return ()
    found = []
    for schema in torch._C._jit_get_schemas_for_operator(f"aten::{name}"):
        positional = [argument for argument in schema.arguments if not argument.kwarg_only]
        found.append(
            _Overload(
                tuple(argument.name for argument in positional),
                tuple(str(argument.type) in _INTEGER_TYPES for argument in positional),
                frozenset(argument.name for argument in schema.arguments if argument.kwarg_only),
            )
        )
    return tuple(found)


@functools.cache
def _positional_keywords(func: Function, count: int, keywords: tuple[str, ...]) -> tuple[str, ...]:
    """Return the keywords that can follow ``count`` positional arguments, in the schema's order.

    The first signature that accepts all the keywords is used, up to its first argument that the
    call leaves out.
    """
    if func is Tensor.where:
        return ()  # the method takes the condition second, but the schema takes it first
    for overload in _overloads(func):
        remaining = overload.names[count:]
        known = {*remaining, *overload.keywords}
        by_name = {key if key in known else _SYNONYMS.get(key): key for key in keywords}
        if len(by_name) == len(keywords) and known.issuperset(by_name):
            given = [name in by_name for name in remaining] + [False]
            return tuple(by_name[name] for name in remaining[: given.index(False)])
    return ()


@functools.cache
def _takes_integer(func: Function, position: int, name: str | None) -> bool:
    """Whether an argument is an integer, or a list of them, in every signature that has it.

    The argument is found by ``name`` if that is given, and otherwise by ``position``.
    """
    are_integers = []
    for overload in _overloads(func):
        for place, schema_name in enumerate(overload.names):
            matches = schema_name == _SYNONYMS.get(name, name) if name else place == position
            if matches:
                are_integers.append(overload.are_integers[place])
    return bool(are_integers) and all(are_integers)


def _is_numpy(value: Any) -> bool:
    return hasattr(type(value), "__array_interface__")


def _python_scalar(value: Any) -> Any:
    """Convert a NumPy scalar or 0-d array to a Python number, and leave anything else as it is."""
    return value.item() if _is_numpy(value) and not value.shape else value


def _integers(value: Any) -> Any:
    """Replace 0-d integer tensors by Python integers, also within lists and tuples.

    A symbolic tensor is left as it is.
    """
    if type(value) in (tuple, list):
        return type(value)(map(_integers, value))
    is_integer = type(value) is Tensor and not value.dim() and not value.is_floating_point()
    return operator.index(value) if is_integer else value


def _index(entry: Any, device: torch.device) -> Any:
    """Return one entry of a subscript in its canonical form.

    A slice gets Python integers as its bounds. A NumPy array becomes a tensor on ``device``, and so
    does a range or a list of integers that is not empty.
    """
    if isinstance(entry, slice):
        bounds = (entry.start, entry.stop, entry.step)
        return slice(*(_integers(_python_scalar(bound)) for bound in bounds))
    is_list = type(entry) is list and entry and all(isinstance(item, int) for item in entry)
    if is_list or _is_numpy(entry) or (isinstance(entry, range) and entry):
        index = torch.tensor(entry, device=device)
        return index if index.dtype in (torch.bool, torch.uint8) else index.long()
    return entry


def canonical(
    func: Function, args: tuple[Any, ...], kwargs: dict[str, Any], leaves: list[Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the positional and keyword arguments of a call in their canonical spelling.

    ``leaves`` are the leaves of ``args`` and ``kwargs``, which the caller has already listed.
    """
    if any(map(_is_numpy, leaves)):
        args, kwargs = map_call(_python_scalar, args, kwargs)
    if func in _SUBSCRIPTS:
        table, index, *rest = args
        if type(index) is tuple:
            return (table, tuple(_index(entry, table.device) for entry in index), *rest), kwargs
        return (table, _index(index, table.device), *rest), kwargs
    if any(type(leaf) is Tensor and not leaf.dim() for leaf in leaves):
        args = tuple(
            _integers(value) if _takes_integer(func, position, None) else value
            for position, value in enumerate(args)
        )
        kwargs = {
            key: _integers(value) if _takes_integer(func, -1, key) else value
            for key, value in kwargs.items()
        }
    if kwargs:
        moved = _positional_keywords(func, len(args), tuple(kwargs))
        args = (*args, *(kwargs[key] for key in moved))
        kwargs = {key: value for key, value in kwargs.items() if key not in moved}
    return args, kwargs
