"""Check the arguments of ``CVI``, so that a mistake is named before any work is done."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyro.optim import PyroOptim

from pyro_cvi.compiler.planning.method import EXPECTATIONS, UPDATES, Method
from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.errors import OptionError
from pyro_cvi.factors.catalogue import FAMILIES
from pyro_cvi.fitting.updates.state import Settings, StepSize, checked_rate
from pyro_cvi.guides.custom.losses import Losses
from pyro_cvi.utils.ranks.base import ALONE, Ranks
from pyro_cvi.utils.ranks.group import Group


def _name(value: Any) -> str:
    """Return the name of a class or a function, or else that of the value's type."""
    return str(getattr(value, "__name__", type(value).__name__))


def check_programs(model: Any, guide: Any) -> None:
    """Raise unless the model and the guide are both callable, and neither is a class."""
    for name, program in (("model", model), ("guide", guide)):
        if not callable(program) or isinstance(program, type):
            raise OptionError(
                f"{name} must be a Pyro program, but is {program!r}. Pass a function or a module, "
                "as in CVI(model, AutoNatural(model))."
            )


def check_optim(optim: Any) -> None:
    """Raise unless the optimizer is None or one of Pyro's."""
    if optim is not None and not isinstance(optim, PyroOptim):
        raise OptionError(f"optim must be None or from pyro.optim, but is {_name(optim)}.")


def checked_losses(loss: Any, loss_and_grads: Any, is_natural: bool) -> Losses | None:
    """Return the two functions that ``SVI`` makes of these arguments, or None if both are None.

    ``is_natural`` says that the guide is an ``AutoNatural``, for which the loss must be an ELBO.
    """
    if loss is None and loss_and_grads is None:
        return None
    if isinstance(loss, type) or not callable(loss or loss_and_grads):
        raise OptionError(f"loss must be an ELBO such as Trace_ELBO(), but is {loss!r}.")
    losses = Losses.of(loss or loss_and_grads, loss_and_grads)
    if is_natural and losses.elbo is None:
        raise OptionError(
            f"An AutoNatural maximizes the ELBO, and the loss {losses.name} is not an instance of "
            "Trace_ELBO, TraceMeanField_ELBO, TraceGraph_ELBO or TraceEnum_ELBO. Pass one of "
            "those, or None."
        )
    return losses


def check_choice(name: str, value: Any, offered: Sequence[str]) -> None:
    """Raise unless the option of this name has one of the ``offered`` values."""
    if value not in offered:
        choices = " or ".join(map(repr, offered))
        raise OptionError(f"{name}={value!r} is not available. Use {choices}.")


def checked_method(
    expectation: str, update: str, step_size: StepSize, num_samples: int | None
) -> Method:
    """Return the method that these arguments of ``CVI`` ask for, or raise if they conflict."""
    check_choice("expectation", expectation, sorted(EXPECTATIONS))
    check_choice("update", update, sorted(UPDATES))
    method = Method(expectation, update)
    if method.expands and num_samples is not None:
        raise OptionError(
            f"num_samples has no meaning with expectation={expectation!r}, which draws nothing. "
            "Leave it out, or use expectation='sampled'."
        )
    if method.expands and method.follows_gradient:
        raise OptionError(
            f"update={update!r} climbs the ELBO itself, but expectation={expectation!r} replaces "
            "it by an expansion whose best covariance has a closed form. Use update='mirror'."
        )
    if step_size is None or method.follows_gradient:
        return method
    row_draws = num_samples if method.draws else None
    starts_at_prior = UPDATES[update].starts_at_prior or row_draws is not None
    return replace(method, starts_at_prior=starts_at_prior, row_draws=row_draws)


def check_guide(method: Method, options: Options | None) -> None:
    """Raise if the method's update cannot move the guide.

    ``options`` are those of an ``AutoNatural``, or None for a guide of the user's.
    """
    if options is None and method.follows_gradient:
        raise OptionError(
            f"update={method.update!r} needs an AutoNatural. Gradient steps on the parameters of "
            "your own guide are what SVI takes: use that, or update='mirror'."
        )
    if options is None or method.follows_gradient:
        return
    for name, key in options.families.items():
        if not FAMILIES[key].has_natural_step:
            raise OptionError(
                f"families= gives site '{name}' a Student-t, which is no exponential family, so "
                f"update={method.update!r} cannot move it. Use update='gradient'."
            )


def checked_ranks(is_sharded: bool, process_group: Any, keyword: str) -> Ranks:
    """Return the ranks that share the data, or ``ALONE`` if it is not sharded.

    ``keyword`` is the argument that asks for sharding, as an error should spell it.
    """
    if not is_sharded and process_group is not None:
        raise OptionError(f"process_group is of no use unless the data is sharded. Pass {keyword}.")
    return Group(process_group) if is_sharded else ALONE


def check_sharded_plate(plate: Any) -> None:
    """Raise unless the plate is None or a name."""
    if plate is not None and not isinstance(plate, str):
        raise OptionError(f"sharded_plate must be the name of a plate, but is {plate!r}.")


def check_count(name: str, value: Any) -> None:
    """Raise unless the option of this name is a positive integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise OptionError(f"{name} must be a positive integer, but is {value!r}.")


def check_tolerance(value: Any) -> None:
    """Raise unless the tolerance is a finite number that is not negative."""
    if not isinstance(value, (int, float)) or not 0 <= value < math.inf:
        raise OptionError(f"tol must be a number that is not negative, but is {value!r}.")


def checked_settings(
    step_size: StepSize,
    tol: float,
    max_steps: int | None,
    num_samples: int | None = None,
    num_particles: int = 1,
    method: Method | None = None,
) -> Settings:
    """Return the engine's settings, after checking the step size, the tolerance and the limits."""
    for name, count in (("max_steps", max_steps), ("num_samples", num_samples)):
        if count is not None:
            check_count(name, count)
    check_tolerance(tol)
    if step_size is not None and not callable(step_size):
        step_size = checked_rate(step_size)
    method = replace(method or Method(), tol=tol)
    return Settings(step_size, num_samples, num_particles, tol, method, max_steps)
