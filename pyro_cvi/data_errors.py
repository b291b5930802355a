"""Name the site and the cause, where bad data makes torch or Pyro fail in the user's program."""

import ast
import linecache
import os
import re
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

import pyro
import torch
from torch import Tensor

from pyro_cvi.errors import DATA_ERRORS, InternalError
from pyro_cvi.tracing.graph import leaves
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.tape import LIBRARIES

_LIBRARIES = *LIBRARIES, os.path.dirname(__file__) + os.sep, "<frozen"
_INVALID = "is given an invalid argument"
# What torch and Pyro say, and the cause with its remedy.
_CAUSES = {
    "found invalid values": _INVALID,
    "numpy.ndarray|'list'": "is given data that is no tensor. Convert it with torch.as_tensor",
    "dtype|scalar type|bool tensor": "is given data of another type. Cast it, as by x.float()",
    "size cannot be zero": "has no rows. Skip an empty batch",
    "out of bounds|out of range": "reads an index that does not exist. Check labels and groups",
    "size of (the )?tensor|size mismatch|inconsistent tensor size|shapes cannot|broadcastable": (
        "is given shapes that do not agree. Check that inputs and targets have the same rows"
    ),
}


def _is_users(frame: FrameType) -> bool:
    """Return whether the frame runs the user's code, and not that of a library."""
    name = frame.f_code.co_filename
    return not name.startswith(_LIBRARIES) and not name.endswith("contextlib.py")


def _statement_names(frame: FrameType, line: int) -> Iterator[tuple[int, str]]:
    """Yield the last line and the site's name of each sample or factor statement from a line on.

    Only statements in the frame's function count, and only those whose name is a literal.
    """
    try:
        tree = ast.parse("".join(linecache.getlines(frame.f_code.co_filename, frame.f_globals)))
    except SyntaxError:
        return
    function_end = max((lineno for _, _, lineno in frame.f_code.co_lines() if lineno), default=line)
    for call in ast.walk(tree):
        if not isinstance(call, ast.Call) or not call.args:
            continue
        called = getattr(call.func, "attr", getattr(call.func, "id", ""))
        is_named_site = called in ("sample", "factor") and isinstance(call.args[0], ast.Constant)
        call_end = call.end_lineno or 0
        if is_named_site and line <= call_end and call.lineno <= function_end:
            yield call_end, str(ast.literal_eval(call.args[0]))


def _next_site(user_stack: list[tuple[FrameType, int]]) -> str | None:
    """Return the name of the next site in the innermost function that has one, or None."""
    for frame, line in reversed(user_stack):
        statements = list(_statement_names(frame, line))
        if statements:
            _, name = min(statements)
            return name
    return None


def _subject(stack: list[tuple[FrameType, int]]) -> str:
    """Return the subject of an error's message: the site, the plate or the line that has failed.

    A distribution is made before its statement runs, so only the source may have its site's name.
    The stack must have a frame of the user's.
    """
    for frame, _ in reversed(stack):
        if frame.f_code is pyro.sample.__code__:
            return f"Site '{frame.f_locals['name']}'"
        if frame.f_code is pyro.plate.__init__.__code__:
            return f"The plate '{frame.f_locals['name']}'"
    user_stack = [(frame, line) for frame, line in stack if _is_users(frame)]
    frame, line = user_stack[-1]
    place = f"{os.path.basename(frame.f_code.co_filename)}, line {line}"
    name = _next_site(user_stack)
    return f"Site '{name}' ({place})" if name else f"The model ({place})"


def _not_finite(program: Program) -> str:
    """Return a sentence that names the first argument with NaN or infinity, or "" if none has."""
    named: dict[Any, Any] = dict(enumerate(program.args, 1)) | program.kwargs
    for name, argument in named.items():
        for leaf in leaves(argument):
            is_dense = isinstance(leaf, Tensor) and leaf.layout == torch.strided
            if is_dense and not leaf.isfinite().all():
                return f" Argument {name!r} has NaN or infinity."
    return ""


def _cause_of(error: Exception) -> str | None:
    """Return the first of ``_CAUSES`` whose pattern is in the error's message, or None."""
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, str(error)):
            return cause
    return None


def with_assertion_context(error: Exception) -> InternalError | None:
    """Return an error that says where a library's assertion has failed, and what to do.

    The result is None for any other error, and for an assertion in the user's own code.
    """
    stack = list(traceback.walk_tb(error.__traceback__))
    if type(error) is not AssertionError or not stack or _is_users(stack[-1][0]):
        return None
    frame, line = stack[-1]
    source = linecache.getline(frame.f_code.co_filename, line, frame.f_globals).strip()
    place = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
    subject = _subject(stack) if any(_is_users(caller) for caller, _ in stack) else "The program"
    if frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        remedy = "This is a fault in pyro_cvi: please report it, and use SVI meanwhile."
    else:
        remedy = "Check the shapes and the arguments that it is given."
    return InternalError(
        f"{subject} breaks an assumption of {place}: `{source}`. {remedy} {error}".strip()
    )


def with_site_context(error: Exception, program: Program) -> Exception | None:
    """Return an error that adds the site, the likely cause and a remedy to this one.

    An error about data keeps its built-in type. The result is None if there is no more to say, or
    if the user's code has raised the error on purpose.
    """
    assertion = with_assertion_context(error)
    if assertion:
        return assertion
    stack = list(traceback.walk_tb(error.__traceback__))
    cause = _cause_of(error)
    if (
        type(error) not in DATA_ERRORS
        or not cause
        or not any(_is_users(frame) for frame, _ in stack)
    ):
        return None
    frame, line = stack[-1]
    source = linecache.getline(frame.f_code.co_filename, line, frame.f_globals)
    if _is_users(frame) and source.lstrip().startswith("raise"):
        return None
    bad_argument = _not_finite(program)
    if cause is _INVALID:
        if bad_argument:
            cause += ". Drop or mask rows with NaN or infinity"
        elif re.search(r"\b(nan|inf)\b", str(error)):
            cause += ", NaN or infinity"
        else:
            cause += (
                ". If latents enter it, keep it valid by exp, softplus or sigmoid, or by their "
                "priors"
            )
    message = f"{_subject(stack)} {cause}.{bad_argument}\n{error}"
    return DATA_ERRORS[type(error)](message)
