"""The user's own loss and its gradient, as SVI computes them."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.infer.util import torch_item, zero_grads
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.guides.custom.losses import Losses
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.parameters import leaf_of
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils import work


class _ReadParameters(Messenger):
    """Collects the unconstrained tensor of each learnable parameter that a program reads."""

    def __init__(self) -> None:
        super().__init__()
        self.leaves: dict[str, Tensor] = {}

    def _pyro_post_param(self, site: Site) -> None:
        leaf = leaf_of(site)
        if leaf is not None:
            self.leaves[site["name"]] = leaf


def _as_numbers(loss: Any) -> Any:
    """A float, or a tuple of floats for a loss with several parts, as reweighted wake-sleep has."""
    return type(loss)(map(torch_item, loss)) if isinstance(loss, tuple) else torch_item(loss)


class SVIFallback:
    """A model and a guide under the user's ``losses``. Without any, Pyro's ELBO is used."""

    def __init__(
        self, model: Callable[..., Any], guide: Callable[..., Any], losses: Losses | None
    ) -> None:
        self.model = model
        self.guide = guide
        self.given = losses
        self.elbo = losses.elbo if losses else None
        self._enumerates = False

    @property
    def is_elbo(self) -> bool:
        """Whether the loss is known to be the ELBO, without which no site is adopted."""
        return self.given is None or self.elbo is not None

    @property
    def is_compiled(self) -> bool:
        return any(kind.__name__.startswith("Jit") for kind in type(self.elbo).__mro__)

    @property
    def is_cheap(self) -> bool:
        """Whether there is a loss to try that needs no compiling."""
        return self.given is not None and not self.is_compiled

    @property
    def num_particles(self) -> int:
        return self.elbo.num_particles if self.elbo else 1

    @property
    def runs_per_step(self) -> int:
        """How often one evaluation of the loss runs the guide and the model."""
        return 1 if self.elbo is None or self.elbo.vectorize_particles else self.num_particles

    def sums_over(self, site: Site) -> bool:
        """Whether the loss sums over a discrete latent that the guide lacks."""
        is_marked = bool(site["infer"].get("enumerate"))
        self._enumerates |= is_marked
        return self.given is None or (isinstance(self.elbo, TraceEnum_ELBO) and is_marked)

    @cached_property
    def losses(self) -> Losses:
        return self.given or Losses.of(TraceEnum_ELBO() if self._enumerates else Trace_ELBO())

    @torch.no_grad()
    def evaluate_loss(self, program: Program) -> Any:
        with program.batches or contextlib.nullcontext():
            loss = self.losses.loss(self.model, self.guide, *program.args, **program.kwargs)
        return _as_numbers(loss)

    def differentiate(self, program: Program) -> tuple[Any, dict[str, Tensor]]:
        """The loss, and the parameters in whose ``grad`` it has left its gradient."""
        work.add_runs(self.runs_per_step)
        loss_and_grads, batches = self.losses.loss_and_grads, program.batches
        with _ReadParameters() as read, batches or contextlib.nullcontext(), torch.enable_grad():
            loss = loss_and_grads(self.model, self.guide, *program.args, **program.kwargs)
        reached = {name: x for name, x in program.module_parameters.items() if x.grad is not None}
        found = reached | read.leaves
        names = {id(leaf): name for name, leaf in found.items()}  # one tensor may go by two
        return _as_numbers(loss), {name: found[name] for name in names.values()}

    def gradient(self, program: Program, parameters: Parameters) -> Tensor:
        """The ELBO's flat gradient in the parameters."""
        _, leaves = self.differentiate(program)
        gradient = taken_gradient(parameters)
        forget_gradients(leaves.values())
        return gradient


def taken_gradient(parameters: Parameters) -> Tensor:
    """The ELBO's flat gradient, from the ``grad`` in which the loss has left its own."""
    found = {name: x.grad for name, x in parameters.tensors.items() if x.grad is not None}
    gradient = -parameters.flat(found)
    zero_grads(parameters.tensors.values())
    return parameters.checked(gradient)


def forget_gradients(leaves: Iterable[Tensor]) -> None:
    for leaf in leaves:
        leaf.grad = None


@contextlib.contextmanager
def without_gradients(leaves: Iterable[Tensor]) -> Iterator[None]:
    """Make these parameters constants within the context."""
    learnable = [leaf for leaf in leaves if leaf.requires_grad]
    for leaf in learnable:
        leaf.requires_grad_(False)
    try:
        yield
    finally:
        for leaf in learnable:
            leaf.requires_grad_(True)
