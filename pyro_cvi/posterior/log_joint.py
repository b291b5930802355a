"""The model's log joint density at a batch of values of its latents, in unconstrained space."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.ranges import unproven_bounds
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT, svi_step_work
from pyro_cvi.messages.bounds import is_broken
from pyro_cvi.messages.opaque import graph_program
from pyro_cvi.tracing.graph import BatchMap, Node, replay
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.missing import is_from_validation
from pyro_cvi.tracing.rerun import untraced_densities
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import wide_total

# The ``(S, *free_shape)`` unconstrained values, or state numbers, of each latent by name.
Draws = Mapping[str, Tensor]

# All the intermediate values of one batch of draws have about this many elements. That bounds
# the memory, and larger batches are no faster.
_BATCH_ELEMENTS = 2**21
_REUSED_BYTES = 30 * 2**20
_CALLS_PER_BATCH, _UNDER_VMAP = 20, 1.5  # for counting work


def in_model_type(latent: Latent, free: Tensor) -> Tensor:
    """Return unconstrained values, or state numbers, in the latent's type and on its device."""
    return free.to(latent.device, torch.long if latent.states else latent.dtype)


def log_jacobian(latent: Latent, free: Tensor) -> Tensor:
    """Return log |det| of the map onto the latent's support, from ``(S, *free_shape)`` to (S,)."""
    if latent.is_real or latent.states:
        return free.new_zeros(len(free))
    return latent.constrain_with_jacobian(free)[1].reshape(len(free), -1).sum(-1)


class LogJoint:
    """log p(data, u), where u is unconstrained, so that the Jacobians are included.

    The traced graph is replayed on the whole batch. Sites that have no graph take a run of the
    model for each draw. The density is zero wherever a bound that the latents move is broken.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.space = trace.workspace
        self.latents = dict(trace.latents)  # those whose values a call takes
        self.bounds = unproven_bounds(trace)
        densities = [term.density for term in trace.terms]
        self.roots = [density for density in densities if isinstance(density, Node)]
        constants = (x.detach() for x in densities if not isinstance(x, Node))
        self.constant = sum((self.space.real(x).sum() for x in constants), self.space.zeros())
        sides = [node for bound in self.bounds for node in bound.nodes]
        self.program = graph_program(trace, [*self.roots, *sides])
        self.batch_map = BatchMap()
        self.elements = 1 + sum(node.numel for node in self.program)
        self.calls = len(self.program)
        self.arithmetic = arithmetic_in(self.program)
        self._rerun_work = svi_step_work(trace) if trace.escape else 0.0
        # After each batch glibc would give the memory back to the system, which doubles the time.
        # It keeps twice the largest block that it has seen freed, and this one is never touched.
        torch.empty(_REUSED_BYTES, dtype=torch.uint8, device="cpu")

    @property
    def batch_size(self) -> int:
        """The number of draws that a call should be given at once."""
        return max(1, _BATCH_ELEMENTS // self.elements)

    def work(self, count: int, has_gradient: bool = False) -> float:
        """Return the operations of evaluating so many draws, in batches of ``batch_size``."""
        batches = -(-count // self.batch_size) if self.batch_map.is_vectorized else count
        calls = batches * (_CALLS_PER_BATCH + _UNDER_VMAP * self.calls)
        passes = WITH_GRADIENT if has_gradient else 1
        return (passes + 1) / 2 * calls + count * (passes * self.arithmetic + self._rerun_work)

    def __call__(self, draws: Draws) -> Tensor:
        """Return the ``(S,)`` log-densities in the working type. They may be NaN."""
        free = {name: in_model_type(latent, draws[name]) for name, latent in self.latents.items()}
        work.add(self.work(len(next(iter(free.values()))), torch.is_grad_enabled()))
        return self._evaluate(free)

    def _evaluate(self, free: Draws) -> Tensor:
        trace = self.trace
        inputs = {trace.sources[name]: values for name, values in free.items()}
        # Transforms that mix elements are applied to the whole batch, since vmap rejects some.
        for name, nodes in trace.mixed.items():
            results = trace.latents[name].constrain_with_jacobian(free[name])
            inputs.update(zip(nodes, results, strict=True))

        def at_one_draw(*given: Tensor) -> list[Tensor]:
            values = replay(self.program, dict(zip(inputs, given, strict=True)))
            totals = [self.constant, *(self._total(values[root]) for root in self.roots)]
            return [self._within_bounds(torch.stack(totals).sum(), values)]

        (totals,) = self.batch_map(at_one_draw, *inputs.values())
        return totals + self._of_untraced_sites(free) if trace.escape else totals

    def _total(self, density: Tensor) -> Tensor:
        if not density.dim():
            return density.to(self.constant)
        if density.dtype == self.space.dtype:
            return density.sum().to(self.space.device)
        return wide_total(density, self.space.dtype).to(self.space.device)

    def _within_bounds(self, total: Tensor, values: Mapping[Node, Tensor]) -> Tensor:
        """Return the log-density of one draw, or minus infinity if its ``values`` break a bound."""
        for bound in self.bounds:
            total = torch.where(is_broken(bound, values), -torch.inf, total)
        return total

    def _of_untraced_sites(self, free: Draws) -> Tensor:
        """Return the ``(S,)`` totals of the sites that only a run of the model can evaluate."""
        values = {name: self.latents[name].constrain(draws) for name, draws in free.items()}
        totals = []
        # Autograd saves copies, since these are the models that edit tensors in place.
        with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
            for draw in zip(*values.values(), strict=True):
                try:
                    found = untraced_densities(self.trace, dict(zip(values, draw, strict=True)))
                except ValueError as error:
                    if not is_from_validation(error):
                        raise
                    totals.append(self.space.real(-torch.inf))
                else:
                    totals.append(sum(map(self._total, found.values()), self.space.zeros()))
        return torch.stack(totals)

    @torch.no_grad()
    def in_batches(self, draws: Draws) -> Tensor:
        """Return what a call would, for any number of draws and in bounded memory."""
        count = len(next(iter(draws.values())))
        batches = (slice(at, at + self.batch_size) for at in range(0, count, self.batch_size))
        return torch.cat([self({name: x[rows] for name, x in draws.items()}) for rows in batches])

    def summed_states(self, draws: Draws) -> dict[str, Tensor]:
        """Draw the state numbers of any latents that the density sums out, given the others."""
        return {}
