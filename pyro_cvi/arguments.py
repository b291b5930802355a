"""Check the arguments of ``CVI``, so that a mistake is named before any work is done."""

import math
from collections.abc import Sequence
from typing import Any

from pyro import infer
from pyro.optim import PyroOptim

from pyro_cvi.errors import OptionError, UnsupportedError
from pyro_cvi.updates.control import Settings, StepSize, checked_rate

# By exact class, since TraceTailAdaptive_ELBO and others derive from these but are not the ELBO.
_ELBOS = {
    getattr(infer, f"{jit}{name}_ELBO")
    for jit in ("", "Jit")
    for name in ("Trace", "TraceMeanField", "TraceGraph", "TraceEnum")
}


def _name(value: Any) -> str:
    return str(getattr(value, "__name__", type(value).__name__))


def check_programs(model: Any, guide: Any) -> None:
    for name, program in (("model", model), ("guide", guide)):
        if not callable(program) or isinstance(program, type):
            raise OptionError(
                f"{name} must be a Pyro program, but is {program!r}. Pass a function or a module, "
                "as in CVI(model, AutoNatural(model))."
            )


def check_optim(optim: Any) -> None:
    if optim is not None and not isinstance(optim, PyroOptim):
        raise OptionError(f"optim must be None or from pyro.optim, but is {_name(optim)}.")


def elbo_settings(loss: Any) -> tuple[int, float]:
    """The ``num_particles`` and ``max_plate_nesting`` of an ELBO, or of one of its methods."""
    if loss is None:
        return 1, math.inf
    elbo = getattr(loss, "__self__", loss)
    if type(elbo) not in _ELBOS:
        raise OptionError(
            f"CVI maximizes the ELBO, and the loss {_name(elbo)} is not an instance of Trace_ELBO, "
            "TraceMeanField_ELBO, TraceGraph_ELBO or TraceEnum_ELBO. Pass one of those, or None."
        )
    return elbo.num_particles, elbo.max_plate_nesting


def check_choice(name: str, value: Any, offered: Sequence[str], absent: Sequence[str]) -> None:
    if value not in offered:
        kind = UnsupportedError if value in absent else OptionError
        choices = " or ".join(map(repr, offered))
        raise kind(f"{name}={value!r} is not available. Use {choices}.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise OptionError(f"{name} must be a positive integer, but is {value!r}.")


def check_tolerance(value: Any) -> None:
    if not isinstance(value, (int, float)) or not 0 <= value < math.inf:
        raise OptionError(f"tol must be a number that is not negative, but is {value!r}.")


def checked_settings(
    step_size: StepSize,
    num_samples: int | None,
    num_particles: int,
    tol: float,
    expectation: str,
    max_steps: int | None,
) -> Settings:
    for name, count in (("max_steps", max_steps), ("num_samples", num_samples)):
        if count is not None:
            check_count(name, count)
    check_tolerance(tol)
    if step_size is not None and not callable(step_size):
        step_size = checked_rate(step_size)
    return Settings(step_size, num_samples, num_particles, tol, expectation, max_steps)
