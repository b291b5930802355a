"""The engine's side of ``AutoNatural``: from its parameters to an estimate, and back."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.plan import Options, Plan
from pyro_cvi.errors import ModelError, OutOfBoundsError
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.fitting.adapter import GuideAdapter, GuideFacts, ModelRun
from pyro_cvi.fitting.initialization.start import starting_estimate
from pyro_cvi.fitting.last_estimate import LastEstimate
from pyro_cvi.guides.natural.held_starts import HeldStarts
from pyro_cvi.guides.natural.overrides import check_supports
from pyro_cvi.guides.natural.prototype import InitLocFn, Prototype, in_batch, run_prototype
from pyro_cvi.guides.natural.rows import full_block, has_rows, is_subsampled, put_rows, take_rows
from pyro_cvi.guides.natural.scaled_rows import check_scaled_latents
from pyro_cvi.guides.natural.storage import Storage
from pyro_cvi.guides.natural.valid_start import other_prototypes
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.posterior.family_marginals import marginal_of
from pyro_cvi.posterior.layout import Fields, Layout, Record, read_bases, read_record
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.missing import is_from_validation
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Point, Trace


@dataclass
class ModelInfo:
    """What a guide knows of its model, apart from its parameters."""

    families: dict[str, type]
    options: Options
    latents: dict[str, Latent] | None = None  # as of the last run
    starts: dict[str, Tensor] = field(default_factory=dict)
    fitted: bool = False
    chooses_rows: bool = False  # as in ``Trace``


def record_in_rows(layout: Layout, fields: Fields, latents: Mapping[str, Latent]) -> Record:
    """The record, in the latents' batch if its units allow, and otherwise in all rows."""
    block, *given = layout.blocks(latents)
    by_rows = len({len(latent.subsamples) for latent in block.latents}) == 1 and is_subsampled(
        block
    )
    if by_rows and not given and block.structure.has_units and has_rows(block, fields):
        return read_record(layout, take_rows(block, fields), latents)
    return read_record(layout, fields, {name: latents[name].full for name in layout.names})


def _structure_of(planned: Block, factor: Factor) -> Block:
    """The planned block, with the structure that its factor really has."""
    return replace(planned, structure=factor.structure, pattern=factor.pattern_for(planned.pattern))


def _records(estimate: ElboEstimate) -> list[Record]:
    pairs = zip(estimate.plan.blocks, estimate.factors, strict=True)
    return [Record(_structure_of(block, factor), factor) for block, factor in pairs]


def _point_at(centres: Mapping[str, Tensor]) -> Point:
    """Runs each latent at its centre, or at its origin if no centre has its shape."""

    def point(latent: Latent) -> Tensor:
        centre = centres.get(latent.name)
        if centre is None or centre.shape != latent.full.free_shape:
            return latent.origin()
        return in_batch(latent, centre)

    return point


class NaturalAdapter(GuideAdapter):
    """Reads and writes the q of an ``AutoNatural``.

    With a ``memory``, the estimate that was last written serves again while nothing has changed.
    """

    def __init__(
        self,
        knowledge: ModelInfo,
        storage: Storage,
        init_loc_fn: InitLocFn | None,
        memory: LastEstimate | None = None,
    ) -> None:
        self.knowledge = knowledge
        self.storage = storage
        self.init_loc_fn = init_loc_fn
        self.memory = memory

    def prepare(self, program: Program) -> dict[str, Latent]:
        """Learn the model's latents, once, and take up any parameters that were loaded."""
        if self.knowledge.latents is None:
            prototype = self._prototype(program)
            self._check_layouts(prototype.latents)
            self.knowledge.latents, self.knowledge.starts = prototype.latents, prototype.starts
        self.storage.adopt(self.knowledge.latents)
        return self.knowledge.latents

    def _prototype(self, program: Program) -> Prototype:
        try:
            return run_prototype(program, self.init_loc_fn)
        except ValueError as error:
            searches = self.init_loc_fn is None and is_from_validation(error)
            if searches and (other := next(other_prototypes(program), None)):
                return other
            raise

    def _check_layouts(self, latents: Mapping[str, Latent]) -> None:
        for layout in self.storage.fields() if self.knowledge.fitted else ():
            for name, shape in layout.sites:
                # A discrete latent is derived anew from each batch, so it may change its shape.
                if name in latents and (
                    latents[name].states or latents[name].full.free_shape == shape
                ):
                    continue
                now = latents[name].full.free_shape if name in latents else "no such latent"
                raise ModelError(
                    f"The guide holds site '{name}' with the shape {shape}, but the model now has "
                    f"{now}. Make a new AutoNatural for these arguments; for minibatches, give "
                    "its plate the full size and subsample=."
                )

    def _centres(self, latents: Mapping[str, Latent]) -> dict[str, Tensor]:
        """Where to run the model. Other families than the Gaussian are run at their start."""
        centres, full = (
            dict(self.knowledge.starts),
            {name: each.full for name, each in latents.items()},
        )
        for layout, fields in self.storage.fields().items():
            if layout.fits(latents) and (block := layout.blocks(full)[0]).family.has_scale_matrix:
                mean = block.structure.mean_in(fields).detach()
                block = replace(block, bases=read_bases(block, fields))
                mean = mapped(mean, block.based_spans).detach()
                centres.update((latent.name, share) for latent, share in block.unpack(mean))
        return centres

    def _own_centres(self, latents: Mapping[str, Latent]) -> dict[str, Tensor]:
        """Of q itself in every family, which takes longer to find."""
        centres, full = self._centres(latents), {name: x.full for name, x in latents.items()}
        for layout, fields in self.storage.fields().items():
            if layout.fits(latents):
                for part in read_record(layout, fields, full).parts():
                    for latent in part.block.latents:
                        if not latent.states and not part.block.family.has_scale_matrix:
                            value = marginal_of(latent, part, latent.dtype).median().detach()
                            centres[latent.name] = latent.transform(value).inv(value)
        return centres

    def runs(self, program: Program, promoted: Collection[str]) -> Iterator[ModelRun]:
        """A run at cheap centres, and if that breaks a bound, at q's own or at other starts."""
        latents = self.prepare(program)
        point = _point_at(self._centres(latents))
        yield (first := ModelRun(program, point, self._review, (OutOfBoundsError,)))
        if self.storage.fields():
            yield ModelRun(program, _point_at(self._own_centres(latents)), self._review)
        elif self.init_loc_fn is None:
            for prototype in other_prototypes(program):
                review = functools.partial(self._review, starts=prototype.starts)
                yield ModelRun(program, _point_at(prototype.starts), review, (ValueError,))
        assert first.error is not None
        raise first.error

    def _review(self, trace: Trace, starts: dict[str, Tensor] | None = None) -> GuideFacts:
        """Refuse a model that the guide does not suit. New ``starts`` have proved valid."""
        if starts is not None:
            self.knowledge.starts = starts
        self._check_layouts(trace.latents)
        check_supports(self.knowledge.families, trace.latents)
        check_scaled_latents(trace)
        return GuideFacts()

    def options(self, trace: Trace, method: Method) -> Options:
        return replace(self.knowledge.options, method=method)

    def held_blocks(self, trace: Trace) -> list[Block] | None:
        """The guide's blocks if they are all plain, whatever these arguments suggest."""
        if any(latent.is_local or latent.states for latent in trace.latents.values()):
            return None
        groups = [
            layout.blocks(trace.latents)
            for layout, fields in self.storage.fields().items()
            if layout.fits(trace.latents) and not any(x.startswith("basis") for x in fields)
        ]
        plain = [
            group[0]
            for group in groups
            if len(group) == 1
            and (group[0].structure.is_general or group[0].structure.is_independent)
        ]
        return plain if sum(len(block.names) for block in plain) == len(trace.latents) else None

    def _starts(self, trace: Trace, read: Callable[[Layout, Fields], Record]) -> HeldStarts:
        starts, latents = self.knowledge.starts, trace.latents
        wanted = (latent for latent in latents.values() if not latent.states)
        if any(
            each.name not in starts or starts[each.name].shape != each.full.free_shape
            for each in wanted
        ):
            starts = self.knowledge.starts = self._prototype(trace.program).starts
        held = [
            read(layout, fields)
            for layout, fields in self.storage.fields().items()
            if layout.fits(latents)
        ]
        return HeldStarts(held, starts, trace.workspace)

    @torch.no_grad()
    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate:
        """The estimate's q, for a plan that differs in the values of the model's parameters."""
        starts = HeldStarts(_records(estimate), self.knowledge.starts, plan.trace.workspace, True)
        return ElboEstimate(plan, list(map(starts.factor, plan.blocks)))

    @torch.no_grad()
    def estimate(self, plan: Plan) -> ElboEstimate:
        if self.memory and (known := self.memory.estimate(plan, self._parameters())):
            return known
        starts = self._starts(
            plan.trace, functools.partial(record_in_rows, latents=plan.trace.latents)
        )
        starts.follows = plan.trace.is_batch and bool(plan.trace.parameters)
        return starting_estimate(plan, starts, chosen=self.init_loc_fn is not None)

    @torch.no_grad()
    def can_express(self, plan: Plan) -> bool:
        """Whether the plan's blocks can take the guide's q without any loss."""
        starts = self._starts(
            plan.trace, functools.partial(record_in_rows, latents=plan.trace.latents)
        )
        return all(map(starts.is_faithful, plan.blocks))

    def _all_rows(self, block: Block, trace: Trace) -> Record:
        """A factor for every row of a subsampled block that the guide does not hold yet."""
        full = {name: latent.full for name, latent in trace.latents.items()}
        starts, whole = (
            self._starts(trace, functools.partial(read_record, latents=full)),
            full_block(block),
        )
        return Record(whole, starts.factor(whole))

    @torch.no_grad()
    def keep(self, estimate: ElboEstimate, fitted: bool = True) -> bool:
        """Make the estimate's q the guide's."""
        plan, storage, held = estimate.plan, self.storage, self.storage.fields()
        records = _records(estimate)
        for number, tie in plan.ties.items():
            records[number] = replace(
                records[number], precision=records[tie.precision], owner=tie.owner
            )
        whole, batches = [], []
        for number, record in enumerate(records):
            if number in plan.tied_precisions or record.block.latents[0].is_hidden:
                continue
            if not is_subsampled(record.block):
                whole.append(record)
                continue
            batches.append(record)
            if record.layout not in held or not has_rows(record.block, held[record.layout]):
                whole.append(self._all_rows(record.block, plan.trace))
        changes = {record.layout: _stored_fields(record) for record in whole}
        rows = [(record, record.fields()) for record in batches]
        storage.discard(lambda layout: not layout.fits(plan.trace.latents))
        storage.write(changes)
        for record, fields in rows:
            put_rows(record.block, fields, storage.fields()[record.layout])
        storage.publish()
        self.knowledge.latents = {
            name: each for name, each in plan.trace.latents.items() if not each.is_hidden
        }
        self.knowledge.fitted |= fitted
        self.knowledge.chooses_rows |= plan.trace.chooses_rows
        if self.memory:
            self.memory.keep(estimate, self._parameters())
        return True

    def _parameters(self) -> list[Tensor]:
        return list(self.storage.parameters.values())


def _stored_fields(record: Record) -> dict[str, Tensor]:
    dtype = functools.reduce(torch.promote_types, (latent.dtype for latent in record.block.latents))
    # Indices are parameters too, and float32 counts only so far.
    exact = dtype if record.factor.size < 2**24 else torch.float64
    return {
        name: x.to(dtype if x.is_floating_point() else exact) for name, x in record.fields().items()
    }
