"""The user's own loss and its gradient, as SVI computes them."""

import contextlib
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.util import torch_item, zero_grads
from pyro.optim import ClippedAdam
from torch import Tensor

from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.parameters import leaf_of
from pyro_cvi.tracing.program import Program


class SVIFallback:
    def __init__(self, model: Callable[..., Any], guide: Callable[..., Any], loss: Any) -> None:
        self.model, self.guide, self.loss = model, guide, loss
        self.elbo = getattr(loss, "__self__", loss)
        self._enumerates = False

    @property
    def is_cheap(self) -> bool:
        """Whether there is a loss to try that needs no compiling."""
        return self.loss is not None and not type(self.elbo).__name__.startswith("Jit")

    @property
    def num_particles(self) -> int:
        return self.elbo.num_particles if self.elbo else 1

    def sums_over(self, site: Site) -> bool:
        """Whether the loss does, over a discrete latent that the guide lacks."""
        is_marked = bool(site["infer"].get("enumerate"))
        self._enumerates |= is_marked
        return self.loss is None or (isinstance(self.elbo, TraceEnum_ELBO) and is_marked)

    @cached_property
    def _svi(self) -> SVI:
        loss = self.loss or (TraceEnum_ELBO() if self._enumerates else Trace_ELBO())
        return SVI(self.model, self.guide, ClippedAdam({}), loss)  # whose own step is never taken

    def evaluate_loss(self, program: Program) -> float:
        with program.batches or contextlib.nullcontext():
            return self._svi.evaluate_loss(*program.args, **program.kwargs)

    def differentiate(self, program: Program) -> tuple[float, dict[str, Tensor]]:
        """The loss, and the parameters in whose ``grad`` it has left its gradient."""
        with (
            poutine.trace(param_only=True) as capture,
            program.batches or contextlib.nullcontext(),
            torch.enable_grad(),
        ):
            loss = self._svi.loss_and_grads(self.model, self.guide, *program.args, **program.kwargs)
        found = {name: leaf_of(site) for name, site in capture.trace.nodes.items()}
        names = {id(leaf): name for name, leaf in found.items()}  # one tensor may go by two
        return torch_item(loss), {n: x for n in names.values() if (x := found[n]) is not None}

    def gradient(self, program: Program, parameters: Parameters) -> Tensor:
        """Of the ELBO."""
        _, leaves = self.differentiate(program)
        gradient = taken_gradient(parameters)
        forget_gradients(leaves.values())
        return gradient


def taken_gradient(parameters: Parameters) -> Tensor:
    """The ELBO's, from where the loss has left its own."""
    found = {name: x.grad for name, x in parameters.tensors.items() if x.grad is not None}
    gradient = -parameters.flat(found)
    zero_grads(parameters.tensors.values())
    return parameters.checked(gradient)


def forget_gradients(leaves: Iterable[Tensor]) -> None:
    for leaf in leaves:
        leaf.grad = None
