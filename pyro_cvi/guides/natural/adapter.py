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
from pyro_cvi.fitting.adapter import GuideAdapter, GuideFacts, ModelRun, PlainPrograms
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
from pyro_cvi.posterior.hyperparameters import sites_with_small_sds
from pyro_cvi.posterior.layout import Fields, Layout, Record, read_bases, read_record
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.missing import is_from_validation
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.trace import Point, Trace

# Indices are stored as floating parameters, and float32 holds every integer only up to this one.
_FLOAT32_INTEGER_LIMIT = 2**24


@dataclass
class ModelInfo:
    """What a guide knows of its model, apart from its parameters."""

    families: dict[str, type]
    options: Options
    latents: dict[str, Latent] | None = None  # as of the last run
    starts: dict[str, Tensor] = field(default_factory=dict)  # unconstrained, over all rows
    fitted: bool = False  # q was stepped or loaded, so it is more than a start
    chooses_rows: bool = False  # some plate is given its rows, which another call may reorder
    small_sds: frozenset[str] | None = None  # the sites that ``summary`` marks, once they are known


def record_in_rows(layout: Layout, fields: Fields, latents: Mapping[str, Latent]) -> Record:
    """Read a record in just the rows of the latents' batch, if its factor splits by row.

    Any other record is read over all the rows.
    """
    block, *precision_blocks = layout.blocks(latents)
    subsample_counts = {len(latent.subsamples) for latent in block.latents}
    if (
        len(subsample_counts) == 1
        and is_subsampled(block)
        and not precision_blocks
        and block.structure.has_units
        and has_rows(block, fields)
    ):
        return read_record(layout, take_rows(block, fields), latents)
    return read_record(layout, fields, {name: latents[name].full for name in layout.names})


def _in_all_rows(latents: Mapping[str, Latent]) -> dict[str, Latent]:
    """Return the same latents over all the rows of their plates."""
    return {name: latent.full for name, latent in latents.items()}


def _with_structure_of(planned: Block, factor: Factor) -> Block:
    """Return the planned block with the structure and the pattern that its factor really has."""
    return replace(planned, structure=factor.structure, pattern=factor.pattern_for(planned.pattern))


def _records(estimate: ElboEstimate) -> list[Record]:
    """Return one record for each block of the estimate, without joining tied blocks."""
    pairs = zip(estimate.plan.blocks, estimate.factors, strict=True)
    return [Record(_with_structure_of(block, factor), factor) for block, factor in pairs]


def _point_at(centres: Mapping[str, Tensor]) -> Point:
    """Return a point that runs each latent at its centre, or at its origin if none has its shape.

    The centres are unconstrained values over all rows.
    """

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
        """Run the model once on plain tensors.

        If the default start fails torch's validation, random starts are tried in its place.
        """
        try:
            return run_prototype(program, self.init_loc_fn)
        except ValueError as error:
            if self.init_loc_fn is None and is_from_validation(error):
                prototype = next(other_prototypes(program), None)
                if prototype is not None:
                    return prototype
            raise

    def _check_layouts(self, latents: Mapping[str, Latent]) -> None:
        """Raise if a fitted guide holds a site that the model lacks, or has in another shape."""
        if not self.knowledge.fitted:
            return
        for layout in self.storage.fields():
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
        """Return unconstrained values at which to run the model, without building any factor.

        A latent whose family has a location and a scale matrix is run at that location. Any other
        is run at its start.
        """
        centres = dict(self.knowledge.starts)
        full = _in_all_rows(latents)
        for layout, fields in self.storage.fields().items():
            if not layout.fits(latents):
                continue
            block = layout.blocks(full)[0]
            if block.family.has_scale_matrix:
                mean = block.structure.mean_in(fields).detach()
                block = replace(block, bases=read_bases(block, fields))
                mean = mapped(mean, block.based_spans).detach()
                centres.update((latent.name, share) for latent, share in block.unpack(mean))
        return centres

    def _posterior_centres(self, latents: Mapping[str, Latent]) -> dict[str, Tensor]:
        """Return the ``_centres``, with q's median for continuous latents of the other families.

        This is slower, since it builds every factor.
        """
        centres = self._centres(latents)
        full = _in_all_rows(latents)
        for layout, fields in self.storage.fields().items():
            if not layout.fits(latents):
                continue
            for part in read_record(layout, fields, full).parts():
                for latent in part.block.latents:
                    if not latent.states and not part.block.family.has_scale_matrix:
                        value = marginal_of(latent, part, latent.dtype).median().detach()
                        centres[latent.name] = latent.transform(value).inv(value)
        return centres

    def runs(self, program: Program, promoted: Collection[str]) -> Iterator[ModelRun]:
        """Yield a run at the cheap centres, and further runs in case that one breaks a bound.

        A guide that holds a q then tries the centres of q itself. One that holds none tries random
        starts, unless the user has chosen the start.
        """
        latents = self.prepare(program)
        point = _point_at(self._centres(latents))
        first = ModelRun(program, point, self._review, (OutOfBoundsError,))
        yield first
        if self.storage.fields():
            yield ModelRun(program, _point_at(self._posterior_centres(latents)), self._review)
        elif self.init_loc_fn is None:
            for prototype in other_prototypes(program):
                review = functools.partial(self._review, starts=prototype.starts)
                yield ModelRun(program, _point_at(prototype.starts), review, (ValueError,))
        assert first.error is not None
        raise first.error

    def _review(self, trace: Trace, starts: dict[str, Tensor] | None = None) -> GuideFacts:
        """Refuse a model that the guide does not suit.

        If the run was at new ``starts``, they have now proved valid, and the guide keeps them.
        """
        if starts is not None:
            self.knowledge.starts = starts
        self._check_layouts(trace.latents)
        check_supports(self.knowledge.families, trace.latents)
        check_scaled_latents(trace)
        return GuideFacts()

    def options(self, trace: Trace, method: Method) -> Options:
        return replace(self.knowledge.options, method=method)

    def leaves_start_open(self) -> bool:
        return self.init_loc_fn is None and not self.storage.fields()

    def plain_programs(self, plan: Plan) -> PlainPrograms | None:
        return PlainPrograms(plan.trace.program.model)

    def parameters_of_q(self, plan: Plan) -> list[Tensor]:
        """Return the guide's parameters, after taking up any that were loaded into the store."""
        self.prepare(plan.trace.program)
        return self._parameters()

    def held_blocks(self, trace: Trace) -> list[Block] | None:
        """Return the guide's blocks if they can serve the model whatever its arguments, or None.

        That needs global continuous latents, each in an untied block that has no basis and whose
        structure is general or independent.
        """
        if any(latent.is_local or latent.states for latent in trace.latents.values()):
            return None
        blocks = []
        for layout, fields in self.storage.fields().items():
            if not layout.fits(trace.latents) or any(name.startswith("basis") for name in fields):
                continue
            block, *precision_blocks = layout.blocks(trace.latents)
            if precision_blocks:
                continue
            if block.structure.is_general or block.structure.is_independent:
                blocks.append(block)
        has_all_latents = sum(len(block.names) for block in blocks) == len(trace.latents)
        return blocks if has_all_latents else None

    def _starts(self, trace: Trace, read: Callable[[Layout, Fields], Record]) -> HeldStarts:
        """Return the source of a plan's factors: the records that ``read`` gives, and the starts.

        The starts are found anew if a continuous latent has none of its shape.
        """
        starts = self.knowledge.starts
        continuous = (latent for latent in trace.latents.values() if not latent.states)
        if any(
            latent.name not in starts or starts[latent.name].shape != latent.full.free_shape
            for latent in continuous
        ):
            self.knowledge.starts = self._prototype(trace.program).starts
        held = [
            read(layout, fields)
            for layout, fields in self.storage.fields().items()
            if layout.fits(trace.latents)
        ]
        return HeldStarts(held, self.knowledge.starts, trace.workspace)

    @torch.no_grad()
    def carried(self, estimate: ElboEstimate, plan: Plan) -> ElboEstimate:
        """Carry the estimate's q to a plan that differs in the values of the model's parameters."""
        starts = HeldStarts(
            _records(estimate), self.knowledge.starts, plan.trace.workspace, follows=True
        )
        return ElboEstimate(plan, list(map(starts.factor, plan.blocks)))

    @torch.no_grad()
    def estimate(self, plan: Plan) -> ElboEstimate:
        if self.memory:
            remembered = self.memory.estimate(plan, self._parameters())
            if remembered is not None:
                return remembered
        starts = self._starts(
            plan.trace, functools.partial(record_in_rows, latents=plan.trace.latents)
        )
        starts.follows = plan.trace.is_batch and bool(plan.trace.parameters)
        return starting_estimate(plan, starts, chosen=self.init_loc_fn is not None)

    @torch.no_grad()
    def can_express(self, plan: Plan) -> bool:
        """Return whether the plan's blocks can take the guide's q without losing any of it."""
        starts = self._starts(
            plan.trace, functools.partial(record_in_rows, latents=plan.trace.latents)
        )
        return all(map(starts.is_faithful, plan.blocks))

    def _record_of_all_rows(self, block: Block, trace: Trace) -> Record:
        """Return a first record for all rows of a subsampled block that is not yet held by row."""
        read = functools.partial(read_record, latents=_in_all_rows(trace.latents))
        starts = self._starts(trace, read)
        whole = full_block(block)
        return Record(whole, starts.factor(whole))

    @torch.no_grad()
    def keep(self, estimate: ElboEstimate, fitted: bool = True) -> bool:
        """Write the estimate's q to the guide's parameters, which can always take all of it.

        A subsampled block changes only the rows of its batch. ``fitted`` is false for a q that is
        only a start.
        """
        plan = estimate.plan
        storage = self.storage
        held = storage.fields()
        records = _records(estimate)
        for block_index, tie in plan.ties.items():
            records[block_index] = replace(
                records[block_index], precision=records[tie.precision], owner=tie.owner
            )

        whole_records = []
        batch_records = []
        for block_index, record in enumerate(records):
            # A tied precision is stored with its Gaussian, and a summed-out latent is not stored.
            if block_index in plan.tied_precisions or record.block.latents[0].is_hidden:
                continue
            if not is_subsampled(record.block):
                whole_records.append(record)
                continue
            batch_records.append(record)
            if record.layout not in held or not has_rows(record.block, held[record.layout]):
                whole_records.append(self._record_of_all_rows(record.block, plan.trace))

        # All fields are computed before any is written, so that an error leaves the guide whole.
        changes = {record.layout: _stored_fields(record) for record in whole_records}
        batch_changes = [(record, record.fields()) for record in batch_records]
        storage.discard(lambda layout: not layout.fits(plan.trace.latents))
        storage.write(changes)
        for record, fields in batch_changes:
            put_rows(record.block, fields, storage.fields()[record.layout])
        storage.publish()

        if self.knowledge.small_sds is None or storage.fields().keys() != held.keys():
            self.knowledge.small_sds = sites_with_small_sds(plan)
        self.knowledge.latents = {
            name: latent for name, latent in plan.trace.latents.items() if not latent.is_hidden
        }
        self.knowledge.fitted |= fitted
        self.knowledge.chooses_rows |= plan.trace.chooses_rows
        if self.memory:
            self.memory.keep(estimate, self._parameters())
        return True

    def _parameters(self) -> list[Tensor]:
        return list(self.storage.parameters.values())


def _stored_fields(record: Record) -> dict[str, Tensor]:
    """Return the record's fields in its latents' widest type, with indices as floats too."""
    dtype = functools.reduce(torch.promote_types, (latent.dtype for latent in record.block.latents))
    index_dtype = dtype if record.factor.size < _FLOAT32_INTEGER_LIMIT else torch.float64
    return {
        name: tensor.to(dtype if tensor.is_floating_point() else index_dtype)
        for name, tensor in record.fields().items()
    }
