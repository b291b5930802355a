"""Which of GPyTorch's classes an object behaves as."""

from abc import ABC
from collections.abc import Iterable
from typing import Any

from pyro_cvi.errors import UnsupportedError


class _Bare(ABC):  # noqa: B024
    """It has what Python puts in any class."""


_HARMLESS = {"__init__", "__annotations__", "__dict__", "__weakref__", *vars(_Bare)}


def _adds_behaviour(kind: type, base: type) -> bool:
    """Whether a subclass replaces anything but the constructor."""
    own = (name for each in kind.__mro__ if each not in base.__mro__ for name in vars(each))
    return any(name not in _HARMLESS and hasattr(base, name) for name in own)


def known_class(value: Any, role: str, known: Iterable[type]) -> type:
    """One of the ``known`` classes, or else an error that names the value's own."""
    for base in (known := list(known)):
        if isinstance(value, base) and not _adds_behaviour(type(value), base):
            return base
    names = ", ".join(base.__name__ for base in known)
    raise UnsupportedError(
        f"CVI does not support the {role} {type(value).__name__}. Use one of: {names}."
    )
