"""The engine's side of a guide of the user's: from its parameters to an estimate, and back."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.guide import GuideMessenger
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.errors import OptionError, OutOfBoundsError, UnsupportedError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.fitting.adapter import GuideAdapter, GuideFacts, ModelRun, PlainPrograms
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.initialization.given_start import initialized
from pyro_cvi.fitting.last_estimate import LastEstimate
from pyro_cvi.fitting.updates.sweep import sweep
from pyro_cvi.guides.custom.affordability import costly_blocks, why_reruns_cost_too_much
from pyro_cvi.guides.custom.autoguides import has_generic_start, is_constant_guide
from pyro_cvi.guides.custom.factors import constants_of, factor_of, values_of
from pyro_cvi.guides.custom.frozen import FrozenParameters
from pyro_cvi.guides.custom.inverses import NotAdoptable
from pyro_cvi.guides.custom.joint import AdoptionDecisions, Joint, Run, run_of
from pyro_cvi.guides.custom.shared import SharedTerms, find_shared
from pyro_cvi.guides.custom.sites import leaves_of
from pyro_cvi.guides.custom.summing import run_summed
from pyro_cvi.guides.custom.svi_fallback import SVIFallback
from pyro_cvi.guides.custom.writing import Change, changes, commit
from pyro_cvi.guides.natural.held_starts import HeldStarts
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.messages.sampled import SampledTerms
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work

_ROUNDING = 1e-5
_CALLS_PER_SITE = 45  # to read and write its q, as ``work`` counts them
# Ends the reason for which a site is left to the optimizer, if that holds only for frugal steps.
AT_SVIS_PACE = " (fit would adopt it)"


class NothingToAdopt(Exception):
    """No site can be adopted: for ``reasons`` of each site's own, or for one ``refusal``."""

    def __init__(self, reasons: dict[str, str], refusal: str = "") -> None:
        super().__init__()
        self.reasons, self.refusal = reasons, refusal


def refuse_sharding(reasons: Mapping[str, str], refusal: str = "") -> UnsupportedError:
    """Return the error for a sharded guide with sites that cannot be adopted, for these reasons."""
    cause = refusal or next((f"its site '{name}' {why}" for name, why in reasons.items()), "")
    return UnsupportedError(
        f"sharded_plate needs a guide all of whose sites CVI can update, but "
        f"{cause or 'this one has none'}. Use AutoNormal or AutoNatural."
    )


def _flat_values(plan: Plan) -> list[Tensor]:
    """Return the values of the adopted sites as vectors, block by block."""
    readings = run_of(plan.trace).readings
    own = (readings[x].values for block in plan.blocks for x in block.names if x in readings)
    return [values[key].reshape(-1) for values in own for key in sorted(values)]


def _are_close(written: list[Tensor], read: list[Tensor]) -> bool:
    """Return whether values agree, up to the rounding of the parameters' transforms."""
    if [x.shape for x in written] != [x.shape for x in read]:
        return False
    old, new = torch.cat(written), torch.cat(read)
    return torch.allclose(old, new.to(old), rtol=_ROUNDING, atol=_ROUNDING**2)


def _with_sums(model: Callable[..., Any], plate_nesting: int, /, *args: Any, **kwargs: Any) -> None:
    run_summed(partial(model, *args, **kwargs), plate_nesting)


class CustomAdapter(GuideAdapter):
    """Reads and writes the q of the adopted sites, in the parameters of a user's guide."""

    def __init__(
        self, plain: SVIFallback, model: Callable[..., Any], guide: Callable[..., Any]
    ) -> None:
        """The ``model`` and ``guide`` are the user's, in the form in which they are traced."""
        self.plain, self.decisions, self.memory = plain, AdoptionDecisions(), LastEstimate()
        self._programs = model, guide
        self.adopted: set[str] = set()  # in any run so far
        self._stepped = WeakIdKeyDictionary()  # the parameters that have been written
        self.points: dict[tuple[str, ...], Factor] = {}
        self._written: list[Tensor] = []  # the sites' values, as the last step left them
        self.frozen = FrozenParameters()
        self._watches_data = True  # while parameters may hide a change of the data

    def use(self, plain: SVIFallback, model: Callable[..., Any], guide: Callable[..., Any]) -> None:
        """Go on with other programs."""
        self.plain, self._programs, self.decisions = plain, (model, guide), AdoptionDecisions()

    @property
    def has_sites(self) -> bool:
        """Whether some site has been adopted, and is not yet left to the optimizer."""
        return not self.decisions.refusal and bool(self.adopted - self.decisions.released.keys())

    def release_all(self, reason: str) -> None:
        """Leave every adopted site to the optimizer from now on."""
        self.decisions.released = dict.fromkeys(self.adopted, reason) | self.decisions.released

    def take_back_costly_sites(self) -> bool:
        """Undo the releases that only kept a loop to SVI's pace, and say whether there were any."""
        released = self.decisions.released
        kept = {name: why for name, why in released.items() if not why.endswith(AT_SVIS_PACE)}
        self.decisions.released = kept
        return len(kept) < len(released)

    def resume(self, released: Mapping[str, str], adopted: list[str], leaves: list[Tensor]) -> None:
        """Take up a checkpoint's decisions. Its ``leaves`` hold a q that needs no new start."""
        self.decisions, self.memory = AdoptionDecisions(dict(released)), LastEstimate()
        self.adopted = set(adopted)
        self._stepped.update(dict.fromkeys(leaves if adopted else (), True))

    def runs(self, program: Program, promoted: Collection[str]) -> Iterator[ModelRun]:
        """Runs of the guide and the model as one, each without the sites that the last gave up."""
        if isinstance(poutine.unwrap(self.plain.guide), GuideMessenger):
            raise NothingToAdopt({}, "the guide runs inside the model")
        if not self.plain.is_elbo:
            raise NothingToAdopt({}, f"the loss {self.plain.losses.name} may not be the ELBO")
        if self.decisions.refusal:
            raise NothingToAdopt({}, self.decisions.refusal)
        while True:
            joint = Joint(
                *self._programs,
                self.decisions,
                self.plain.sums_over,
                self.frozen,
                self._watches_data,
            )
            review = partial(self._review, joint, promoted)
            expected = OutOfBoundsError, UnsupportedError
            yield (run := ModelRun(replace(program, model=joint), Latent.origin, review, expected))
            error = run.error
            if isinstance(error, OutOfBoundsError):
                if self.decisions.is_bounded:
                    raise error
                self.decisions.is_bounded = True
            elif isinstance(error, UnsupportedError):
                if promoted or error.site not in joint.latest.readings:
                    raise self._refused(joint.latest, str(error))
                self.decisions.released[error.site] = str(error)

    def _review(self, joint: Joint, promoted: Collection[str], trace: Trace) -> GuideFacts | None:
        """What the guide's side of the run adds to the trace; None if it must be run again."""
        joint.run = run = joint.latest
        find_shared(run, trace)
        if promoted and (run.refusal or run.news != AdoptionDecisions()):
            raise UnsupportedError("With these parameters as latents, the guide is another.")
        if run.refusal or not run.readings:
            raise self._refused(run, run.refusal)
        if run.loose and trace.program.sharded_plate:
            raise refuse_sharding(run.loose)
        if run.news.released or run.news.supports:
            self.decisions.released |= run.news.released
            self.decisions.supports |= run.news.supports
            return None
        if trace.program.is_frugal and (reason := why_reruns_cost_too_much(trace)):
            self.decisions.released |= dict.fromkeys(run.readings, reason + AT_SVIS_PACE)
            raise NothingToAdopt(run.loose | self.decisions.released)
        adopted = set(map(id, leaves_of(run.readings.values())))
        parameters = {
            name: parameter
            for name, parameter in trace.parameters.items()
            if id(parameter.leaf) not in adopted and parameter.leaf not in self.frozen
        }
        strides: dict[str, Tensor] = {}
        for held in run.held.values():
            strides |= held.strides(parameters)
        batches = trace.program.batches
        # Terms that read the guide's parameters hold for one step only, as a batch does.
        is_random = run.is_random or bool(run.shared) or bool(batches and batches.chosen)
        if not promoted:
            is_batch = is_random or trace.scaled or bool(trace.rows)
            self._watches_data = bool(trace.differentiable) and not is_batch
        data = []
        if self._watches_data:
            learned = adopted.union(id(parameter.leaf) for parameter in parameters.values())
            data = [
                tensor.detach()
                for tensor in run.beside_parameters
                if id(tensor) not in learned and not isinstance(tensor, nn.Parameter)
            ]
        return GuideFacts(parameters, is_random, strides=strides, data_behind_parameters=data)

    def _refused(self, run: Run, refusal: str) -> NothingToAdopt:
        """Forget that the run's sites were adopted, and return the error to raise."""
        self.adopted -= run.sites.keys()
        return NothingToAdopt(run.loose, refusal)

    def shared_parameters(self, trace: Trace) -> dict[str, Tensor]:
        """Return the parameters of the adopted sites outside the sharded plate."""
        readings = run_of(trace).readings
        shared = (x for name, x in readings.items() if not trace.latents[name].is_sharded)
        return {slot.source.name: slot.source.leaf for reading in shared for slot in reading.slots}

    def options(self, trace: Trace, method: Method) -> Options:
        """Return the planner's options, which fix each family and structure as the guide's."""
        run = run_of(trace)
        options = Options(
            {name: x.family.key for name, x in run.readings.items() if not x.family.is_point},
            method=method,
            structures={name: x.structure for name, x in run.readings.items()},
            shared=frozenset(run.shared),
            points=frozenset(name for name, x in run.readings.items() if x.family.is_point),
        )
        if run.held and not method.is_default_update:
            raise OptionError(
                f"The GP at site '{min(run.held)}' keeps its sites tied, which update="
                f"{method.update!r} cannot step. Use update='mirror'."
            )
        return options

    def accepts(self, plan: Plan) -> bool:
        """Return whether all sites can be stepped. Those that cannot go to the optimizer."""
        run = run_of(plan.trace)
        unfit = dict(self._unfit(plan, run))
        self.decisions.released |= unfit
        if not unfit:
            self.adopted |= run.readings.keys()
        return not unfit

    def gives_way(self, trace: Trace, refusal: UnsupportedError) -> bool:
        """Leave the site that the planner has refused to the optimizer, and ask for a new run."""
        run = run_of(trace)
        if refusal.site not in run.readings:
            raise self._refused(run, str(refusal)) from None
        self.decisions.released[refusal.site] = str(refusal)
        return True

    def _unfit(self, plan: Plan, run: Run) -> Iterator[tuple[str, str]]:
        """Yield each adopted site that the plan cannot step, with the reason."""
        # Beside a large product no term jumps, and every step is affordable.
        sampled = SampledTerms(plan) if plan.sampled_blocks and not plan.steps_by_rows else None
        jumping = plan.sampled_blocks if sampled and sampled.terms.jumps else ()
        too_costly = costly_blocks(plan, sampled) if plan.method.is_frugal else {}
        for number, block in enumerate(plan.blocks):
            for name in block.names:
                if name not in run.readings and (block.note or number in plan.sampled_blocks):
                    raise self._refused(run, f"CVI cannot sum over '{name}' as the loss does")
                if name in run.readings and not (
                    plan.touching[number] or plan.trace.escape or name in run.shared
                ):
                    yield name, "is in none of the model's terms"
                elif run.is_masked(name) and name not in plan.placeholders:
                    yield name, "has masked elements that other terms may read"
                elif name in run.readings and number in too_costly:
                    yield name, too_costly[number] + AT_SVIS_PACE
                elif number in jumping and not (
                    block.family.is_gaussian or block.family.is_discrete
                ):
                    yield name, "is in a term that may jump, which only a Gaussian can follow"

    def _factor(self, block: Block, plan: Plan) -> Factor:
        """Return a block's factor as the guide holds it, or a start if it is summed out."""
        readings, space = run_of(plan.trace).readings, plan.trace.workspace
        if block.names[0] not in readings:
            return HeldStarts([], {}, space).factor(block)
        if held := readings[block.names[0]].held:
            return held.factor(not plan.trace.program.is_read_only, plan.trace.is_batch)
        last = None if block.is_local else self.points.get(block.names)
        return factor_of(block, [readings[name].values for name in block.names], space, last)

    @torch.no_grad()
    def factor_terms(self, plan: Plan) -> dict[int, SharedTerms]:
        """The terms that read an adopted site's parameters, and not its value."""
        shared = run_of(plan.trace).shared
        return {
            block_index: SharedTerms(plan.trace, block, self._factor(block, plan))
            for block_index, block in enumerate(plan.blocks)
            if not shared.isdisjoint(block.names)
        }

    def constant_arguments(self, plan: Plan) -> dict[int, dict[str, Tensor]]:
        """Return, by block index, the masks of the values that no parameter can move."""
        readings = run_of(plan.trace).readings
        found = {}
        for block_index, block in enumerate(plan.blocks):
            sites = [readings[name] for name in block.names if name in readings]
            if any(site.constants for site in sites):
                found[block_index] = constants_of(sites, plan.trace.workspace)
        return found

    def _read(self, plan: Plan) -> ElboEstimate:
        """The estimate at the q that the guide's parameters now hold."""
        factors = []
        for block_index, block in enumerate(plan.blocks):
            terms = plan.outside.get(block_index)
            if isinstance(terms, SharedTerms):  # which know the traced q by its identity
                factors.append(terms.start)
            else:
                factors.append(self._factor(block, plan))
        return ElboEstimate(plan, factors)

    @torch.no_grad()
    def estimate(self, plan: Plan) -> ElboEstimate:
        """Return the estimate at the guide's q, with the summed-out latents at their optimum."""
        readings = run_of(plan.trace).readings
        estimate = None
        if not plan.with_tied_sites:
            estimate = self.memory.estimate(plan, leaves_of(readings.values()))
        # Other arguments may make the guide read other parts of the same parameters.
        if estimate is None or not _are_close(self._written, _flat_values(plan)):
            estimate = self._read(plan)
        summed = [n for n, block in enumerate(plan.blocks) if block.names[0] not in readings]
        return sweep(estimate.redrawn(), summed, measured=False)[0] if summed else estimate

    @torch.no_grad()
    def initialize(self, estimate: ElboEstimate) -> ElboEstimate | None:
        """Return the start for sites that have never been stepped, or None if there are none."""
        readings = run_of(estimate.plan.trace).readings
        fresh = {
            name
            for name, reading in readings.items()
            if any(leaf not in self._stepped for leaf in reading.leaves)
        }
        blocks = enumerate(estimate.plan.blocks)
        new = {n for n, block in blocks if fresh.issuperset(readings.keys() & block.names)}
        new -= estimate.plan.outside.keys()
        for leaf in leaves_of(readings[name] for name in fresh):
            self._stepped[leaf] = True
        return initialized(estimate, new) if fresh else None

    def leaves_start_open(self) -> bool:
        return not self._stepped and has_generic_start(self.plain.guide)

    def plain_programs(self, plan: Plan) -> PlainPrograms | None:
        run, guide = run_of(plan.trace), self.plain.guide
        if run.held or run.shared or run.draws:
            return None
        is_constant = is_constant_guide(guide) and not run.loose
        model, nesting = self.plain.model, self.decisions.sums_within
        if nesting is not None:
            model = partial(_with_sums, model, nesting)
        return PlainPrograms(model, guide, is_constant, run.readings)

    def parameters_of_q(self, plan: Plan) -> list[Tensor]:
        """As the param store or the guide has them now, which may have replaced the traced ones."""
        readings, guide = run_of(plan.trace).readings.values(), self.plain.guide
        store = pyro.get_param_store()._params
        names = dict.fromkeys(slot.source.name for reading in readings for slot in reading.slots)
        if all(name in store for name in names):
            return [store[name] for name in names]
        return list(guide.parameters()) if isinstance(guide, nn.Module) else []

    def gradient(self, parameters: Parameters, estimate: ElboEstimate) -> Tensor:
        """From our own trace, unless the user's loss does more for the sites that are drawn."""
        trace = estimate.plan.trace
        run = run_of(trace)
        if run.needs_score or (run.draws and self.plain.num_particles > 1):
            return self.plain.gradient(trace.program, parameters)
        return parameters.gradient(estimate)

    @torch.no_grad()
    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate:
        """The estimate's q, for a plan that differs in the values of the other parameters."""
        pairs = zip(estimate.plan.blocks, estimate.factors, strict=True)
        old = {(x.names, x.tag, x.size): factor for x, factor in pairs}

        def moved(block: Block) -> Factor:
            factor = old.get((block.names, block.tag, block.size))
            if factor and block.structure.has_tied_sites:
                assert isinstance(factor, InducedGaussian)
                return run_of(plan.trace).held[block.names[0]].carried(factor)
            return factor or self._factor(block, plan)

        return ElboEstimate(plan, list(map(moved, plan.blocks)))

    @torch.no_grad()
    def keep(self, estimate: ElboEstimate) -> bool:
        """Write q into the guide, and say whether its parameters could take all of it."""
        readings, released = run_of(estimate.plan.trace).readings, {}
        planned: list[Change] = []
        writers, written = [], []
        for block, factor in zip(estimate.plan.blocks, estimate.factors, strict=True):
            if block.names[0] not in readings:
                continue
            if block.structure.has_tied_sites:
                assert isinstance(factor, InducedGaussian)
                writers.append(run_of(estimate.plan.trace).held[block.names[0]].writer(factor))
                continue
            own = values_of(block, factor, [readings[name].values for name in block.names])
            for name, values in zip(block.names, own, strict=True):
                written += [values[key].reshape(-1) for key in sorted(values)]
                try:
                    planned += list(changes(readings[name], values))
                except NotAdoptable as reason:
                    released[name] = str(reason)
            if block.family.is_point:
                self.points[block.names] = factor
        work.add(_CALLS_PER_SITE * len(readings))
        commit(planned)
        for write in writers:
            write()
        self.decisions.released |= released
        self._written = written
        self.memory.keep(estimate, None if released else leaves_of(readings.values()))
        return not released
