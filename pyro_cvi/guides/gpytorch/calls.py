"""Find the arguments that the user's modules give a variational strategy, without running it."""

from collections.abc import Callable
from typing import Any

from gpytorch.distributions import Distribution

from pyro_cvi.errors import UnsupportedError


class _StandIn:
    """Takes a strategy's place and records its calls. Those for the prior are passed on to it."""

    def __init__(self, strategy: Any) -> None:
        self.strategy = strategy
        self.calls: list[tuple[Any, dict[str, Any]]] = []

    def __call__(self, x: Any, prior: bool = False, **kwargs: Any) -> Any:
        if prior:
            return self.strategy(x, prior=True, **kwargs)
        self.calls.append((x, kwargs))
        return _Output()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.strategy, name)


class _Output(Distribution):
    """The stand-in's result. A GPyTorch module may return it, but reading it raises an error."""

    def __init__(self) -> None:
        pass

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return _Output
        raise _altered_output_error()


def _altered_output_error() -> UnsupportedError:
    """Return the error for a model that does not simply return its strategy's distribution."""
    return UnsupportedError(
        "The model must call its variational strategy once, and return that distribution as it is. "
        "Move what it does to the distribution into the likelihood."
    )


def strategy_arguments(gp: Any, call: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """Run ``call``, and return the inputs and the keywords that it gives the GP's strategy.

    ``call`` must call the strategy once, and return its result as it is.
    """
    stand_in = _StandIn(gp.variational_strategy)
    # An instance attribute hides the submodule of that name, which stays registered.
    vars(gp)["variational_strategy"] = stand_in
    try:
        output = call()
    except (TypeError, NotImplementedError):
        if not stand_in.calls:
            raise
        raise _altered_output_error() from None
    finally:
        del vars(gp)["variational_strategy"]
    if not isinstance(output, _Output) or len(stand_in.calls) != 1:
        raise _altered_output_error()
    return stand_in.calls[0]
