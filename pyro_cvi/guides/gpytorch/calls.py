"""What the user's modules would call a variational strategy with, without its own work."""

from collections.abc import Callable
from typing import Any

from gpytorch.distributions import Distribution

from pyro_cvi.errors import UnsupportedError


class _StandIn:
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
    """A GPyTorch module may return it, but nothing may read it."""

    def __init__(self) -> None:
        pass

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":
            return _Output
        raise _altered()


def _altered() -> UnsupportedError:
    return UnsupportedError(
        "The model must call its variational strategy once, and return that distribution as it is. "
        "Move what it does to the distribution into the likelihood."
    )


def strategy_arguments(gp: Any, call: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """The inputs and the keywords. ``call`` must return just what the strategy would."""
    stand_in = vars(gp)["variational_strategy"] = _StandIn(gp.variational_strategy)
    try:
        output = call()
    except (TypeError, NotImplementedError):
        if not stand_in.calls:
            raise
        raise _altered() from None
    finally:
        del vars(gp)["variational_strategy"]
    if not isinstance(output, _Output) or len(stand_in.calls) != 1:
        raise _altered()
    return stand_in.calls[0]
