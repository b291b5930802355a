"""``step`` and ``fit`` for a GPyTorch script, which brings its own batches and optimizer."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.errors import NumericalError, OptionError
from pyro_cvi.fitting.engine import Engine
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.loop import BatchSource
from pyro_cvi.fitting.updates.state import Settings, StepContext
from pyro_cvi.guides.gpytorch.adapter import GPyTorchAdapter, objective_of
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.signature import SavedInputs
from pyro_cvi.utils.ranks.base import ALONE


def _pairs(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """One pass over the loader's inputs and targets, moved to the device."""
    batch = None
    for batch in loader:
        if not isinstance(batch, (tuple, list)) or len(batch) != 2:
            raise OptionError(
                "fit takes inputs and targets, or a loader whose batches are (inputs, targets)."
            )
        yield batch[0].to(device), batch[1].to(device)
    if batch is None:
        raise OptionError(
            "The loader gave no batch. fit makes many passes, so give it a DataLoader or a list, "
            "and not an iterator."
        )


class LoaderBatches(BatchSource):
    """The batches of a user's loader, pass after pass."""

    def __init__(self, engine: Engine, loader: Iterable[Any], device: torch.device) -> None:
        super().__init__(engine)
        self._loader, self._device = loader, device
        self._pending: Iterator[tuple[Tensor, Tensor]] = iter(())

    def next(self, program: Program) -> Program:
        batch = next(self._pending, None)
        if batch is None:
            self._pending = _pairs(self._loader, self._device)
            batch = next(self._pending)
        return replace(program, args=batch)

    def last_loss(self, last: Program) -> float:
        """The loss on all the loader's rows, at the q that the model now holds."""
        total = rows = 0.0
        for batch in _pairs(self._loader, self._device):
            estimate = self.engine.estimate(replace(last, args=batch, ranks=ALONE))
            if not rows:  # q has followed the last step of the parameters
                self.engine.adapter().keep(estimate)
            count = objective_of(estimate.plan).marginals.batch_shape[-1]
            total += count * self.engine.loss(estimate)
            rows += count
        return last.ranks.total(total) / last.ranks.total(rows)


class GPyTorchDriver:
    """Steps q, and leaves all other parameters to the optimizer that the script steps itself."""

    def __init__(self, adapter: GPyTorchAdapter, settings: Settings) -> None:
        self.adapter = adapter
        self.engine = Engine(lambda: adapter, settings)
        self._last_loss: float | None = None  # after the last step, if that had no noise
        self._last_batch: SavedInputs | None = None

    def step(self, program: Program) -> Tensor:
        """The loss before the step, as a tensor with the gradient of the dual bound in all else."""
        engine, ranks = self.engine, program.ranks
        before = engine.estimate_for_step(program)
        is_first = not engine.state.current.steps
        trace, marginals = before.plan.trace, objective_of(before.plan).marginals
        # A num_data beyond the number of rows need not mean that the rows change.
        is_minibatch = trace.random or (trace.scaled and not ranks.all(self._repeats(program)))
        if is_minibatch or before.sampled or self._objective_has_moved(before):
            engine.state.forget_iterates()
        needs_graph = torch.is_grad_enabled()
        inputs = [*trace.differentiable, *marginals.dependencies]
        is_tracking = needs_graph and any(tensor.requires_grad for tensor in inputs)
        loss, after = engine.advance(before, None, StepContext(is_minibatch, is_tracking))
        value = marginals.like.new_full((), loss)
        value.requires_grad_(needs_graph)  # a script calls backward in any case
        if is_tracking or (before.plan.outside and needs_graph):
            # A q that has been fitted to the batch would make the gradient overfit it too.
            seen = before if is_minibatch and not is_first else after
            if seen.sampled:
                seen = ElboEstimate(seen.plan, seen.factors, after.sampled, after.noise)
            elbo = seen.differentiable_elbo() if ranks is ALONE else self._summed_elbo(seen)
            if not elbo.isfinite():
                raise NumericalError("The gradient for the model's parameters is not finite.")
            value = value + (elbo.detach() - elbo).to(value)
        with torch.no_grad():
            self._last_loss = None if is_minibatch or after.sampled else after.loss()
        self.adapter.keep(after)
        return value

    @torch.no_grad()
    def _objective_has_moved(self, estimate: ElboEstimate) -> bool:
        """Whether the script has changed the parameters or the data since the last step."""
        loss = estimate.loss()
        return self._last_loss is None or not math.isclose(loss, self._last_loss)

    def _summed_elbo(self, estimate: ElboEstimate) -> Tensor:
        """A function of the parameters whose gradient is that of all ranks together."""
        trace = replace(estimate.plan.trace, parameters=self.adapter.parameters())
        if not trace.parameters:
            return trace.workspace.zeros()
        parameters = Parameters.of(trace)
        gradients = parameters.split(parameters.gradient(estimate))
        shares = [(leaf * gradients[name]).sum() for name, leaf in parameters.tensors.items()]
        return torch.stack(shares).sum()

    def _repeats(self, program: Program) -> bool:
        """Whether the inputs and the targets are those of the last step."""
        batch = [tensor.detach() for tensor in program.args if isinstance(tensor, Tensor)]
        if len(batch) < len(program.args):
            return False
        if self._last_batch and self._last_batch.matches(batch):
            return True
        self._last_batch = SavedInputs(batch)
        return False
