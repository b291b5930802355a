"""Write api.md from the docstrings: ``./run docs``."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyro_cvi
from pyro_cvi.fitting.loop import FitResult
from pyro_cvi.posterior.diagnostics.importance import Diagnosis
from pyro_cvi.posterior.refinement.posterior import RefinedPosterior
from pyro_cvi.posterior.report import SiteReport

PAGE = Path(__file__).with_name("api.md")
_OPENING = """<!-- Written by ./run docs, from the docstrings. -->
# API

These are all the public names. Other modules are internal, and the last four classes are only
returned. [Reference](reference.md) has the other methods' details, the coordinates and the formats.
"""


def _markdown(text: str) -> str:
    return re.sub(r":class:|(?<=`)`", "", text)


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name != "self"]
    return str(inspect.Signature(bare))


def _section(name: str, kind: type, is_made: bool) -> Iterator[str]:
    text, *fields = re.split(r"\n:(?:param|ivar) (\w+): ", _markdown(inspect.getdoc(kind) or ""))
    yield f"## `{name}`\n"
    if is_made:
        yield f"`{name}{_signature(kind.__init__)}`\n"
    yield text.strip() + "\n"
    if fields:
        yield f"| {'argument' if is_made else 'field'} | meaning |\n|---|---|"
        pairs = zip(fields[::2], fields[1::2], strict=True)
        yield "".join(f"| `{key}` | {' '.join(value.split())} |\n" for key, value in pairs)
    methods = {
        key: own
        for key, own in vars(kind).items()
        if not key.startswith("_") and inspect.isfunction(own) and own.__doc__
    }
    if methods:
        yield "| method | |\n|---|---|"
        yield "".join(
            f"| `{key}{_signature(own)}` | {' '.join(_markdown(own.__doc__).split())} |\n"
            for key, own in methods.items()
        )


def _function(name: str, function: Any) -> Iterator[str]:
    yield f"## `{name}`\n"
    yield f"`{name}{_signature(function)}`\n"
    yield _markdown(inspect.getdoc(function) or "") + "\n"


def page() -> str:
    public = [(name, getattr(pyro_cvi, name)) for name in pyro_cvi.__all__]
    public += [(f"gp.{name}", getattr(pyro_cvi.gp, name)) for name in pyro_cvi.gp.__all__]
    sections = [
        _section(name, kind, not issubclass(kind, Exception))
        if isinstance(kind, type)
        else _function(name, kind)
        for name, kind in public
    ]
    returned = FitResult, SiteReport, Diagnosis, RefinedPosterior
    sections += [_section(x.__name__, x, False) for x in returned]
    return "\n".join([_OPENING, *(line for section in sections for line in section)])


if __name__ == "__main__":
    PAGE.write_text(page())
