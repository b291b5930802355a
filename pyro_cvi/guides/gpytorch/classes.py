"""Which of GPyTorch's classes an object behaves as."""

from abc import ABC
from collections.abc import Iterable
from typing import Any

from pyro_cvi.errors import UnsupportedError


class _Bare(ABC):  # noqa: B024
    """An empty class, whose attributes are those that Python puts in any class."""


# The attributes that a subclass may define without changing how its base behaves.
_HARMLESS = {"__init__", "__annotations__", "__dict__", "__weakref__", *vars(_Bare)}


def _adds_behaviour(kind: type, base: type) -> bool:
    """Return whether the subclass ``kind`` overrides anything of ``base`` but the constructor."""
    added_classes = (ancestor for ancestor in kind.__mro__ if ancestor not in base.__mro__)
    names = (name for added in added_classes for name in vars(added))
    return any(name not in _HARMLESS and hasattr(base, name) for name in names)


def known_class(value: Any, role: str, known: Iterable[type]) -> type:
    """Return the first of the ``known`` classes that the value behaves as, or raise if none.

    ``role`` says in the error what the value is for.
    """
    known = list(known)
    for base in known:
        if isinstance(value, base) and not _adds_behaviour(type(value), base):
            return base
    names = ", ".join(base.__name__ for base in known)
    raise UnsupportedError(
        f"CVI does not support the {role} {type(value).__name__}. Use one of: {names}."
    )
