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
_RATE_FOR_ONE_DRAW = 0.25  # a curvature from the model's one draw is mostly noise


def _constant_terms(trace: Trace) -> Iterator[tuple[str, Tensor]]:
    """Return the site and the density of each term that depends on no latent."""
    return ((term.site, term.density) for term in trace.terms if isinstance(term.density, Tensor))


def terms_reading(trace: Trace, readings: Iterable[Reading]) -> dict[str, Tensor]:
    """Return the terms that depend on no latent but on these sites' parameters, by site."""
    leaf_ids = set(map(id, leaves_of(readings)))
    return {
        site: density
        for site, density in _constant_terms(trace)
        if leaf_ids & leaves_behind([density])
    }


def find_shared(run: Run, trace: Trace) -> None:
    """Note in ``run`` what becomes of the sites whose parameters are also used elsewhere.

    A message through a site's value alone would miss every other use of its parameters. A global
    Gaussian goes into ``run.shared`` if the other uses are in terms without latents, which can send
    it a message of their own. Otherwise some sites are released to the optimizer. If the site is a
    sparse GP's, the whole run is refused.
    """
    for name, parameter in tied_sites(run.readings).items():
        run.release([name], f"shares elements of the parameter '{parameter}'")

    # These are the identities of the leaves that terms read without any latent, and beside one.
    constant = {id(density) for _, density in _constant_terms(trace)}
    apart = leaves_behind(tensor for tensor in trace.differentiable if id(tensor) in constant)
    mixed = leaves_behind(tensor for tensor in trace.differentiable if id(tensor) not in constant)
    mixed |= leaves_behind(tensor for held in run.held.values() for tensor in held.dependencies)

    for name, held in run.held.items():
        if not (mixed | apart).isdisjoint(map(id, held.tensors)):
            run.refusal = f"the variational parameters behind '{name}' are read by other terms"
        elif trace.escape and name != next(iter(run.readings)):
            run.refusal = f"the program {trace.escape}, so '{name}' may depend on earlier sites"

    points = [name for name, reading in run.readings.items() if reading.family.is_point]
    for name, reading in run.readings.items():
        takes_message = reading.family.is_gaussian and not reading.structure.is_projected
        takes_message &= not (run.needs_score or run.latents[name].is_local)
        for slot in reading.slots:
            source = slot.source
            is_mixed = id(source.leaf) in mixed
            is_apart = id(source.leaf) in apart
            if is_mixed and takes_message and points:
                # The latents in that term may be point estimates, such as a kernel's parameters
                # with priors. Once they are left to the optimizer, the term has no latent.
                run.release(points, "is in a term that reads the guide's parameters")
            elif is_mixed or (is_apart and (trace.escape or not takes_message)):
                run.release([name], f"has the parameter '{source.name}', which other terms read")
            elif is_apart:
                run.shared.add(name)


def _message(reading: Reading, gradients: dict[int, Tensor], like: Tensor) -> SampledMessage:
    """Return the message to one Gaussian site, given the terms' gradients in its parameters.

    ``gradients`` is keyed by the identity of each leaf. The chain rule goes through the map by
    which a mean m and a covariance Σ are written to the parameters. The message has the ``(D,)``
    gradient ∇m, and the curvature -2 ∇Σ, which is ``(D, D)`` or a ``(D,)`` diagonal.
    """
    held = {name: value.to(like) for name, value in reading.values.items()}
    is_dense = "root" in held
    mean = held["loc"].clone().requires_grad_()
    if is_dense:
        covariance = (held["root"] @ held["root"].mT).requires_grad_()
        arguments = {"loc": mean, "root": torch.linalg.cholesky(covariance)}
    else:
        covariance = (held["scale"] ** 2).requires_grad_()
        arguments = {"loc": mean, "scale": covariance.sqrt()}
    total = like.new_zeros(())
    for leaf, positions, values in changes(reading, arguments):
        gradient = gradients[id(leaf)].reshape(-1)
        if positions is not None:
            gradient = gradient[positions]
        total = total + gradient @ values.flatten()
    on_mean, on_covariance = torch.autograd.grad(total, (mean, covariance))
    if not is_dense:
        return SampledMessage(on_mean.reshape(-1), -2 * on_covariance.reshape(-1))
    curvatures = -(on_covariance + on_covariance.mT).reshape(-1, *on_covariance.shape[-2:])
    return SampledMessage(on_mean.reshape(-1), torch.block_diag(*curvatures))


@contextlib.contextmanager
def _restoring(leaves: Sequence[Tensor]) -> Iterator[None]:
    """Restore the leaves' values and torch's generators on leaving, unseen by autograd."""
    saved = [(leaf.data, None, leaf.detach().clone()) for leaf in leaves]
    state = random_state()
    try:
        yield
    finally:
        commit(saved)
        set_random_state(state)


@dataclass(eq=False)
class SharedTerms:
    """The ``FactorTerms`` that read the parameters of one block.

    ``start`` is the factor that the block had in the traced run.
    """

    trace: Trace
    block: Block
    start: Factor
    is_traced = True

    @property
    def most_rate(self) -> float:
        return _RATE_FOR_ONE_DRAW if run_of(self.trace).is_random else 1.0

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
        """Return the terms' message. It is the one at ``start``, whichever factor is given."""
        return self._first_message

    @cached_property
    def _first_message(self) -> SampledMessage:
        """The message at ``start``, from one backward pass through the traced run's terms."""
        work.add_runs(_RERUN)
        with torch.enable_grad():
            total = torch.stack([density.sum() for density in self._terms.values()]).sum()
            found = torch.autograd.grad(
                total, self._leaves, retain_graph=True, materialize_grads=True
            )
            gradients = dict(zip(map(id, self._leaves), found, strict=True))
            parts = [_message(reading, gradients, self.start.mean) for reading in self._readings]
        gradient = torch.cat([part.gradient for part in parts])
        curvature = torch.cat([part.curvature for part in parts])
        return SampledMessage(gradient, curvature)

    def value(self, factor: Factor) -> Tensor:
        """Return the scalar sum of the terms. Any factor but ``start`` costs a rerun."""
        densities = self._terms if factor is self.start else self._rerun(factor)
        sums = [densities[site].detach().sum(dtype=factor.mean.dtype) for site in self._terms]
        return torch.stack(sums).sum()

    def _rerun(self, factor: Factor) -> dict[str, Tensor]:
        """Run the program with the factor in the parameters, and return the densities by site.

        The latents and the random numbers are those of the traced run. The parameters are restored
        afterwards. Raises ``ValueError`` if they cannot hold the factor.
        """
        work.add_runs(_RERUN)
        trace = self.trace
        readings = self._readings
        # A rerun evaluates the sites that have no term, so these terms are taken out.
        others = replace(
            trace, terms=[term for term in trace.terms if term.site not in self._terms]
        )
        points = {
            name: latent.constrain(trace.points[name]) for name, latent in trace.latents.items()
        }
        written = values_of(self.block, factor, [reading.values for reading in readings])
        # Autograd has saved the parameters for the optimizer's gradient, and must not see an edit.
        with _restoring(self._leaves):
            try:
                for reading, values in zip(readings, written, strict=True):
                    planned = changes(reading, values)
                    commit([(leaf.data, positions, free) for leaf, positions, free in planned])
            except NotAdoptable as reason:
                raise ValueError(reason) from None  # so that the step is shortened
            set_random_state(run_of(trace).seeds)
            return untraced_densities(others, points)
