"""The user's loss, in the two forms that ``SVI`` holds, and whether it is the ELBO."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyro import infer

Loss = Callable[..., Any]  # of a model, a guide and their arguments

# TraceTailAdaptive_ELBO and others derive from these, but are not the ELBO.
_ELBOS = {
    getattr(infer, f"{jit}{name}_ELBO")
    for jit in ("", "Jit")
    for name in ("Trace", "TraceMeanField", "TraceGraph", "TraceEnum")
}
_ELBO_METHODS = ("loss", "differentiable_loss", "loss_and_grads")


def _is_elbo(kind: type) -> bool:
    """Whether the class is one of Pyro's ELBOs, or derives from one and adds no method."""
    if kind in _ELBOS:
        return True
    adds_methods = any(callable(x) or hasattr(x, "fget") for x in vars(kind).values())
    return len(kind.__bases__) == 1 and not adds_methods and _is_elbo(kind.__bases__[0])


def _elbo_behind(function: Loss) -> Any:
    """The ELBO of which the function is a method that computes it, or None."""
    owner = getattr(function, "__self__", None)
    if not _is_elbo(type(owner)) or function.__name__ not in _ELBO_METHODS:
        return None
    return None if any(name in vars(owner) for name in _ELBO_METHODS) else owner


@dataclass(frozen=True)
class WithBackward:
    """Calls a differentiable loss, and leaves its gradient in the parameters."""

    loss: Loss

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        value = self.loss(*args, **kwargs)
        if getattr(value, "requires_grad", False):
            value.backward(retain_graph=True)
        return value


@dataclass(frozen=True)
class Losses:
    """What ``SVI`` calls to evaluate a loss, and to train on it."""

    loss: Loss
    loss_and_grads: Loss

    @staticmethod
    def of(loss: Any, loss_and_grads: Loss | None = None) -> "Losses":
        """From ``SVI``'s arguments of these names."""
        if isinstance(loss, infer.ELBO):
            return Losses(loss.loss, loss.loss_and_grads)  # type: ignore[attr-defined]
        return Losses(loss, loss_and_grads or WithBackward(loss))

    @property
    def _trained(self) -> Loss:
        function = self.loss_and_grads
        return function.loss if isinstance(function, WithBackward) else function

    @property
    def elbo(self) -> Any:
        """Pyro's ELBO on which they train, or None if that cannot be shown to be one."""
        return _elbo_behind(self._trained)

    @property
    def evaluates_elbo(self) -> bool:
        return _elbo_behind(self.loss) is not None

    @property
    def name(self) -> str:
        """That of the class or the function on which they train."""
        owner = getattr(self._trained, "__self__", self._trained)
        return str(getattr(owner, "__name__", type(owner).__name__))
