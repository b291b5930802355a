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
_SYNONYMS = {"input": "self", "x": "self", "a": "self", "axis": "dim", "keepdims": "keepdim"}
_INTEGER_TYPES = frozenset(["int", "List[int]", "Optional[int]", "Optional[List[int]]"])


class _Overload(NamedTuple):
    names: tuple[str, ...]  # of the arguments that may be positional
    are_integers: tuple[bool, ...]
    keywords: frozenset[str]  # the others


@functools.cache
def _overloads(func: Function) -> tuple[_Overload, ...]:
    """The signatures of a function that is built into torch. One written in Python has none."""
    name = getattr(func, "__name__", "_")
    if hasattr(func, "__code__") or name.startswith("_") or func in _CLAMPS:
        return ()
    found = []
    for schema in torch._C._jit_get_schemas_for_operator(f"aten::{name}"):
        positional = [each for each in schema.arguments if not each.kwarg_only]
        found.append(
            _Overload(
                tuple(each.name for each in positional),
                tuple(str(each.type) in _INTEGER_TYPES for each in positional),
                frozenset(each.name for each in schema.arguments if each.kwarg_only),
            )
        )
    return tuple(found)


@functools.cache
def _positional_keywords(func: Function, count: int, keywords: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the keywords that can follow ``count`` positional arguments, in their order."""
    # The method takes the condition second, and the schema first.
    overloads = () if func is Tensor.where else _overloads(func)
    for overload in overloads:
        remaining = overload.names[count:]
        known = {*remaining, *overload.keywords}
        by_name = {key if key in known else _SYNONYMS.get(key): key for key in keywords}
        if len(by_name) == len(keywords) and known.issuperset(by_name):
            given = [name in by_name for name in remaining] + [False]
            return tuple(by_name[name] for name in remaining[: given.index(False)])
    return ()


@functools.cache
def _takes_integer(func: Function, position: int, name: str | None) -> bool:
    """Whether the argument of this name, or else at this position, can only be integers."""
    kinds = [
        is_integer
        for overload in _overloads(func)
        for place, (own, is_integer) in enumerate(zip(*overload[:2], strict=True))
        if (own == _SYNONYMS.get(name, name) if name else place == position)
    ]
    return bool(kinds) and all(kinds)


def _is_numpy(value: Any) -> bool:
    return hasattr(type(value), "__array_interface__")


def _python_scalar(value: Any) -> Any:
    return value.item() if _is_numpy(value) and not value.shape else value


def _integers(value: Any) -> Any:
    """With Python integers in the place of 0-d tensors. A symbolic tensor is left as it is."""
    if type(value) in (tuple, list):
        return type(value)(map(_integers, value))
    is_integer = type(value) is Tensor and not value.dim() and not value.is_floating_point()
    return operator.index(value) if is_integer else value


def _index(entry: Any, device: torch.device) -> Any:
    if isinstance(entry, slice):
        bounds = (entry.start, entry.stop, entry.step)
        return slice(*(_integers(_python_scalar(bound)) for bound in bounds))
    is_list = type(entry) is list and entry and all(isinstance(x, int) for x in entry)
    if is_list or _is_numpy(entry) or (isinstance(entry, range) and entry):
        index = torch.tensor(entry, device=device)
        return index if index.dtype in (torch.bool, torch.uint8) else index.long()
    return entry


def canonical(
    func: Function, args: tuple[Any, ...], kwargs: dict[str, Any], leaves: list[Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The same call's arguments in their plainest spelling. ``leaves`` are all that they hold."""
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
