"""CVI for scripts in Pyro's module style, which train a loss module with a torch optimizer."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from pyro.infer import Trace_ELBO
from pyro.optim import PyroOptim
from torch import Tensor, nn

from pyro_cvi.cvi import CVI
from pyro_cvi.fitting.encoding import encoded
from pyro_cvi.guides.checkpoints.format import FORMAT, progress_in, reading
from pyro_cvi.guides.natural.auto_natural import AutoNatural
from pyro_cvi.posterior.report import Report
from pyro_cvi.tracing.graph import leaves

_EXTRA_STATE = "_extra_state"  # torch's key for what ``get_extra_state`` returns


class _GradientCollector(PyroOptim):
    """Stands in for an optimizer, and only keeps the gradients that it is to step on."""

    def __init__(self) -> None:
        super().__init__(torch.optim.SGD, {})
        self.gradients: list[tuple[Tensor, Tensor]] = []  # each with its parameter

    def __call__(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.gradients += [(leaf, leaf.grad.clone()) for leaf in params if leaf.grad is not None]


@contextlib.contextmanager
def _keeping_gradients(parameters: Iterable[Tensor]) -> Iterator[None]:
    """Set aside what has accumulated in the parameters' ``grad``, and put it back afterwards."""
    saved = [(parameter, parameter.grad) for parameter in parameters]
    for parameter, _ in saved:
        parameter.grad = None
    try:
        yield
    finally:
        for parameter, gradient in saved:
            parameter.grad = gradient


class ELBOModule(nn.Module):
    """What ``ELBO()(model, guide)`` returns. Call it with the model's arguments to get the loss."""

    def __init__(
        self, model: Callable[..., Any], guide: Callable[..., Any], loss: Any, options: Any
    ) -> None:
        super().__init__()
        self.model = model
        self.guide = guide
        self.elbo = loss or Trace_ELBO()
        self._cvi = CVI(model, guide, _GradientCollector(), loss, **options)

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """In training, step the adopted sites. The loss has all other parameters' gradient."""
        tensors = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        like = next((x for x in tensors if x.is_floating_point()), torch.zeros(()))
        cvi = self._cvi
        cvi.model, cvi.guide = self.model, self.guide
        if not torch.is_grad_enabled():
            return like.new_tensor(cvi.evaluate_loss(*args, **kwargs))
        # Our step gives no gradient to an argument, such as the output of an earlier network.
        if not self.training or any(tensor.requires_grad for tensor in tensors):
            return self.elbo.differentiable_loss(self.model, self.guide, *args, **kwargs)
        cvi._module_parameters = self._learnable()
        known = (entry.value for entry in cvi._checkpointer.ledger.entries.values())
        cvi.optim.gradients = []
        with _keeping_gradients(dict.fromkeys([*self.parameters(), *known])):
            loss = like.new_tensor(cvi.step(*args, **kwargs)).requires_grad_()
        # Each of these is zero, and has the gradient that the step found.
        for parameter, gradient in cvi.optim.gradients:
            loss = loss + ((parameter - parameter.detach()) * gradient).sum().to(loss)
        return loss.clone()

    def explain(self, *args: Any, **kwargs: Any) -> Report:
        """As ``CVI.explain``."""
        return self._cvi.explain(*args, **kwargs)

    def _learnable(self) -> dict[str, Tensor]:
        """The module's parameters by name, without those that only hold an AutoNatural's q."""
        of_q = set(self.guide.parameters()) if isinstance(self.guide, AutoNatural) else set()
        named = self.named_parameters()
        return {name: leaf for name, leaf in named if leaf.requires_grad and leaf not in of_q}

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": FORMAT, "progress": encoded(self._cvi._driver.progress())}

    def set_extra_state(self, state: Any) -> None:
        driver = self._cvi._driver
        with reading(state):
            progress = progress_in(state, driver.progress().keys())
        driver.resume(progress, list(self.parameters()))

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Also take the state of Pyro's own module, which has the parameters alone."""
        complete = {prefix + _EXTRA_STATE: self.get_extra_state(), **state_dict}
        super()._load_from_state_dict(complete, prefix, *args, **kwargs)


class ELBO:
    """CVI in Pyro's module style: ``ELBO()(model, guide)`` replaces ``Trace_ELBO()(model, guide)``.

    The result is a ``torch.nn.Module``. At each call in training mode, the adopted sites take one
    step of CVI, and the loss that it returns gives every other parameter its gradient. In
    ``eval()`` mode or without gradients, a call changes nothing. Its ``state_dict`` resumes a run,
    and it has ``explain``. All other keywords are options of :class:`CVI`.

    :param loss: One of Pyro's ELBOs, as for :class:`CVI`.
    """

    def __init__(self, loss: Any = None, **options: Any) -> None:
        self.loss = loss
        self.options = options

    def __call__(self, model: Callable[..., Any], guide: Callable[..., Any]) -> ELBOModule:
        return ELBOModule(model, guide, self.loss, self.options)
