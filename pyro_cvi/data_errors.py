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
    name = frame.f_code.co_filename
    return not name.startswith(_LIBRARIES) and not name.endswith("contextlib.py")


def _statement_names(frame: FrameType, line: int) -> Iterator[tuple[int, str]]:
    """The sites that the frame's function samples on or after a line, by where they end."""
    try:
        tree = ast.parse("".join(linecache.getlines(frame.f_code.co_filename, frame.f_globals)))
    except SyntaxError:
        return
    last = max((x for _, _, x in frame.f_code.co_lines() if x), default=line)
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args):
        is_site = getattr(call.func, "attr", getattr(call.func, "id", "")) in ("sample", "factor")
        is_named = is_site and isinstance(call.args[0], ast.Constant)
        if is_named and line <= (call.end_lineno or 0) and call.lineno <= last:
            yield call.end_lineno or 0, str(ast.literal_eval(call.args[0]))


def _subject(stack: list[tuple[FrameType, int]]) -> str:
    """A distribution is made before its statement runs, so only the source may have its name."""
    for frame, _ in reversed(stack):
        if frame.f_code is pyro.sample.__code__:
            return f"Site '{frame.f_locals['name']}'"
        if frame.f_code is pyro.plate.__init__.__code__:
            return f"The plate '{frame.f_locals['name']}'"
    own = [(frame, line) for frame, line in stack if _is_users(frame)]
    place = f"{os.path.basename(own[-1][0].f_code.co_filename)}, line {own[-1][1]}"
    names = (min(found)[1] for pair in reversed(own) if (found := list(_statement_names(*pair))))
    return f"Site '{name}' ({place})" if (name := next(names, None)) else f"The model ({place})"


def _not_finite(program: Program) -> str:
    named: dict[Any, Any] = dict(enumerate(program.args, 1)) | program.kwargs
    tensors = ((name, x) for name, own in named.items() for x in leaves(own))
    dense = ((n, x) for n, x in tensors if isinstance(x, Tensor) and x.layout == torch.strided)
    found = next((name for name, x in dense if not x.isfinite().all()), None)
    return "" if found is None else f" Argument {found!r} has NaN or infinity."


def with_assertion_context(error: Exception) -> InternalError | None:
    """For an assertion that has failed in a library, an error that says where and what to do."""
    stack = list(traceback.walk_tb(error.__traceback__))
    if type(error) is not AssertionError or not stack or _is_users(stack[-1][0]):
        return None
    frame, line = stack[-1]
    source = linecache.getline(frame.f_code.co_filename, line, frame.f_globals).strip()
    place = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
    subject = _subject(stack) if any(_is_users(each) for each, _ in stack) else "The program"
    if frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        remedy = "This is a fault in pyro_cvi: please report it, and use SVI meanwhile."
    else:
        remedy = "Check the shapes and the arguments that it is given."
    return InternalError(
        f"{subject} breaks an assumption of {place}: `{source}`. {remedy} {error}".strip()
    )


def with_site_context(error: Exception, program: Program) -> Exception | None:
    """An error of the same built-in type that says more; None if there is no more to say."""
    if assertion := with_assertion_context(error):
        return assertion
    stack = list(traceback.walk_tb(error.__traceback__))
    cause = next((own for words, own in _CAUSES.items() if re.search(words, str(error))), None)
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
    found = _not_finite(program)
    if cause is _INVALID and (found or re.search(r"\b(nan|inf)\b", str(error))):
        cause += ". Drop or mask rows with NaN or infinity" if found else ", NaN or infinity"
    elif cause is _INVALID:
        cause += (
            ". If latents enter it, keep it valid by exp, softplus or sigmoid, or by their priors"
        )
    message = f"{_subject(stack)} {cause}.{found}\n{error}"
    return DATA_ERRORS[type(error)](message)
