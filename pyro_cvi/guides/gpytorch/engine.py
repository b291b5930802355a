"""The engine's loop for batches that the user brings, and for an optimizer that the user steps."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.errors import NumericalError, OptionError
from pyro_cvi.fitting.engine import Engine
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.updates.state import Settings
from pyro_cvi.guides.gpytorch.adapter import GPyTorchAdapter, objective_of
from pyro_cvi.guides.gpytorch.frames import same
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.ranks.base import ALONE


def _pairs(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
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


class ObjectiveEngine(Engine):
    def __init__(self, state: GPyTorchAdapter, settings: Settings) -> None:
        super().__init__(lambda: state, settings)
        self.own = state
        self._loader: Iterable[Any] | None = None
        self._pending: Iterator[tuple[Tensor, Tensor]] = iter(())
        self._last_loss = math.nan
        self._last_batch: list[Tensor] = []

    def differentiable_step(self, program: Program) -> Tensor:
        """The loss before the step, with the gradient of the dual bound in all else."""
        before, is_first = self.next_estimate(program), not self.control.steps
        trace, marginals, ranks = (
            before.plan.trace,
            objective_of(before.plan).marginals,
            program.ranks,
        )
        # A num_data beyond the number of rows need not mean that the rows change.
        minibatch = trace.random or (trace.scaled and not ranks.all(self._repeats(*program.args)))
        with torch.no_grad():
            if minibatch or before.sampled or not math.isclose(before.loss(), self._last_loss):
                self.control = self.control.forgetting_iterates()
                self._controls = dict.fromkeys(self._controls, self.control)
        learned = [*trace.differentiable, *marginals.dependencies]
        tracks = torch.is_grad_enabled() and any(each.requires_grad for each in learned)
        self.settings = replace(self.settings, tracks=tracks)
        loss, after = self._advance(before, None, minibatch)
        value = marginals.like.new_full((), loss)
        value.requires_grad_(torch.is_grad_enabled())  # a script calls backward in any case
        if tracks or (before.plan.outside and torch.is_grad_enabled()):
            # A q that has been fitted to the batch would make the gradient overfit it too.
            seen = after if is_first or not minibatch else before
            if seen.sampled:
                seen = ElboEstimate(seen.plan, seen.factors, after.sampled, after.noise)
            elbo = seen.differentiable_elbo() if ranks is ALONE else self._summed_elbo(seen)
            if not elbo.isfinite():
                raise NumericalError("The gradient for the model's parameters is not finite.")
            value = value + (elbo.detach() - elbo).to(value)
        with torch.no_grad():
            self._last_loss = math.nan if minibatch or after.sampled else after.loss()
        self.own.keep(after)
        return value

    def _summed_elbo(self, estimate: ElboEstimate) -> Tensor:
        """A function of the parameters whose gradient is that of all ranks together."""
        trace = replace(estimate.plan.trace, parameters=self.own.parameters())
        if not trace.parameters:
            return trace.workspace.zeros()
        parameters = Parameters.of(trace)
        shares = parameters.split(parameters.gradient(estimate))
        return torch.stack([(x * shares[n]).sum() for n, x in parameters.tensors.items()]).sum()

    def _repeats(self, *batch: Any) -> bool:
        last, self._last_batch = (
            self._last_batch,
            [x.detach().clone() for x in batch if isinstance(x, Tensor)],
        )
        return len(last) == len(batch) and all(map(same, last, batch))

    def use(self, loader: Iterable[Any] | None) -> None:
        self.settings = replace(self.settings, tracks=False)
        self._loader, self._pending = loader, iter(())

    def _one_pass(self) -> Iterator[tuple[Tensor, Tensor]]:
        assert self._loader is not None
        return _pairs(self._loader, self.own.gp.stored.tensors[0].device)

    def next_batch(self, program: Program) -> Program:
        if self._loader is None:
            return program
        if (batch := next(self._pending, None)) is None:
            batch = next(pending := self._one_pass())
            self._pending = pending
        return replace(program, args=batch)

    def plan(self, program: Program, as_held: bool = False, varies: bool = False) -> Plan:
        plan = super().plan(program, as_held, varies)
        plan.trace.random |= self._loader is not None and plan.trace.scaled
        return plan

    def _last_pass(self, last: Program) -> float:
        """With a loader, the loss on all its rows, at the q that the model now holds."""
        if self._loader is None:
            return super()._last_pass(last)
        total = rows = 0.0
        for batch in self._one_pass():
            estimate = self.estimate(replace(last, args=batch, ranks=ALONE))
            if not rows:
                self.own.keep(estimate)
            count = objective_of(estimate.plan).marginals.batch_shape[-1]
            total, rows = total + count * self.loss(estimate), rows + count
        return last.ranks.total(total) / last.ranks.total(rows)
