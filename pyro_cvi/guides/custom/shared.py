"""Terms that read an adopted Gaussian's parameters, and not its value, as Pyro's GPs do.

They are functions of q itself. So their message is their gradient in q's mean and covariance, and
a step is judged by running them again with other parameters, on the same random numbers.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.factor import Factor, SampledMessage
from pyro_cvi.guides.custom.factors import values_of
from pyro_cvi.guides.custom.inverses import NotAdoptable
from pyro_cvi.guides.custom.joint import Run, run_of
from pyro_cvi.guides.custom.sites import Reading, leaves_of
from pyro_cvi.guides.custom.writing import changes, commit, tied_sites
from pyro_cvi.tracing.parameters import leaves_behind
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.tracing.rerun import untraced_densities
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work

_RERUN = 0.8  # as a share of a run with its backward pass, for counting work


def _constant_terms(trace: Trace) -> Iterator[tuple[str, Tensor]]:
    return ((x.site, x.density) for x in trace.terms if isinstance(x.density, Tensor))


def terms_reading(trace: Trace, readings: Iterable[Reading]) -> dict[str, Tensor]:
    own = set(map(id, leaves_of(readings)))
    return {site: x for site, x in _constant_terms(trace) if own & leaves_behind([x])}


def find_shared(run: Run, trace: Trace) -> None:
    """A message through a site's value alone would miss every other use of its parameters."""
    for name, parameter in tied_sites(run.readings).items():
        run.release([name], f"shares elements of the parameter '{parameter}'")
    constant = {id(density) for _, density in _constant_terms(trace)}
    apart = leaves_behind(x for x in trace.differentiable if id(x) in constant)
    mixed = leaves_behind(x for x in trace.differentiable if id(x) not in constant)
    mixed |= leaves_behind(x for held in run.held.values() for x in held.dependencies)
    for name, held in run.held.items():
        if not (mixed | apart).isdisjoint(map(id, held.tensors)):
            run.refusal = f"the variational parameters behind '{name}' are read by other terms"
        elif trace.escape and name != next(iter(run.readings)):
            run.refusal = f"the program {trace.escape}, so '{name}' may depend on earlier sites"
    points = [name for name, reading in run.readings.items() if reading.family.is_point]
    for name, reading in run.readings.items():
        follows = reading.family.is_gaussian and not reading.structure.is_projected
        follows &= not (run.needs_score or run.latents[name].is_local)
        for source in (slot.source for slot in reading.slots):
            if id(source.leaf) in mixed and follows and points:  # such as a kernel's, with a prior
                run.release(points, "is in a term that reads the guide's parameters")
            elif id(source.leaf) in mixed or (
                id(source.leaf) in apart and (trace.escape or not follows)
            ):
                run.release([name], f"has the parameter '{source.name}', which other terms read")
            elif id(source.leaf) in apart:
                run.shared.add(name)


def _message(reading: Reading, gradients: dict[int, Tensor], like: Tensor) -> SampledMessage:
    """Through the map by which a mean and a covariance are written to the parameters."""
    held = {name: value.to(like) for name, value in reading.values.items()}
    is_dense = "root" in held
    mean = held["loc"].clone().requires_grad_()
    spread = (held["root"] @ held["root"].mT if is_dense else held["scale"] ** 2).requires_grad_()
    own = {"root": torch.linalg.cholesky(spread)} if is_dense else {"scale": spread.sqrt()}
    total = like.new_zeros(())
    for leaf, positions, values in changes(reading, {"loc": mean, **own}):
        gradient = gradients[id(leaf)].reshape(-1)
        total = total + (gradient if positions is None else gradient[positions]) @ values.flatten()
    slope, bend = torch.autograd.grad(total, (mean, spread))
    if not is_dense:
        return SampledMessage(slope.reshape(-1), -2 * bend.reshape(-1))
    groups = -(bend + bend.mT).reshape(-1, *bend.shape[-2:])
    return SampledMessage(slope.reshape(-1), torch.block_diag(*groups))


@contextlib.contextmanager
def _restoring(leaves: Sequence[Tensor]) -> Iterator[None]:
    saved, state = [(leaf.data, None, leaf.detach().clone()) for leaf in leaves], random_state()
    try:
        yield
    finally:
        commit(saved)
        set_random_state(state)


@dataclass(eq=False)
class SharedTerms:
    """For one block, whose factor in the traced run was ``start``."""

    trace: Trace
    block: Block
    start: Factor
    is_traced = True

    @cached_property
    def _readings(self) -> list[Reading]:
        return [run_of(self.trace).readings[name] for name in self.block.names]

    @cached_property
    def _leaves(self) -> list[Tensor]:
        return leaves_of(self._readings)

    @cached_property
    def _terms(self) -> dict[str, Tensor]:
        return terms_reading(self.trace, self._readings)

    def message(self, factor: Factor) -> SampledMessage:
        return self._first_message

    @cached_property
    def _first_message(self) -> SampledMessage:
        work.add_runs(_RERUN)
        with torch.enable_grad():
            total = torch.stack([density.sum() for density in self._terms.values()]).sum()
            found = torch.autograd.grad(
                total, self._leaves, retain_graph=True, materialize_grads=True
            )
            gradients = dict(zip(map(id, self._leaves), found, strict=True))
            parts = [_message(reading, gradients, self.start.mean) for reading in self._readings]
        return SampledMessage(
            torch.cat([part.gradient for part in parts]), torch.cat([x.curvature for x in parts])
        )

    def value(self, factor: Factor) -> Tensor:
        densities = self._terms if factor is self.start else self._rerun(factor)
        sums = [densities[site].detach().sum(dtype=factor.mean.dtype) for site in self._terms]
        return torch.stack(sums).sum()

    def _rerun(self, factor: Factor) -> dict[str, Tensor]:
        work.add_runs(_RERUN)
        trace, readings = self.trace, self._readings
        others = replace(trace, terms=[x for x in trace.terms if x.site not in self._terms])
        points = {name: x.constrain(trace.points[name]) for name, x in trace.latents.items()}
        written = values_of(self.block, factor, [reading.values for reading in readings])
        # Autograd has saved the parameters for the optimizer's gradient, and must not see an edit.
        with _restoring(self._leaves):
            try:
                for reading, values in zip(readings, written, strict=True):
                    commit([(x.data, *rest) for x, *rest in changes(reading, values)])  # type: ignore[misc]
            except NotAdoptable as reason:
                raise ValueError(reason) from None  # so that the step is shortened
            set_random_state(run_of(trace).seeds)
            return untraced_densities(others, points)
