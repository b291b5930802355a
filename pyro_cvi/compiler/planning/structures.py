"""Choose how each Gaussian block's precision matrix is stored and solved."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.arrangements import cheapest, keeps_apart
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.discrete import discrete_blocks
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import MAX_DENSE, MAX_SAMPLED_DENSE
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.compiler.planning.sparsity import Coupling, Sparsity
from pyro_cvi.compiler.planning.ties import FoundTie
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.catalogue import structures_of
from pyro_cvi.factors.gaussian.bases import RunningSums
from pyro_cvi.factors.gaussian.blocks import Groups
from pyro_cvi.factors.gaussian.dense import Dense
from pyro_cvi.factors.structure import (
    Grouped,
    SingleValue,
    Structure,
)
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.trace import Trace

# For fewer coordinates, one dense factorization is quicker than looking for groups.
_MIN_SPARSE = 24
_MAX_FACTORIZED = 32  # latents in a block


@dataclass
class _Pattern:
    """How the terms reach one group of latents."""

    couplings: list[Coupling] = field(
        default_factory=list
    )  # that read several coordinates in a row
    sampled: bool = False
    conditional: bool = False  # some term sends a curvature between all its coordinates
    nonconjugate: bool = False
    normal_priors: set[str] = field(default_factory=set)

    def restricted(self, names: set[str]) -> "_Pattern":
        own = (
            replace(each, parts=[p for p in each.parts if p.latent in names])
            for each in self.couplings
        )
        return replace(self, couplings=[each for each in own if each.width > 1])


def _curved_forms(piece: Piece) -> Iterator[tuple[Sequence[Affine], bool]]:
    """The forms that send a curvature together, and whether the piece is quadratic in them."""
    if piece.exponent:
        yield [piece.exponent], False
    if piece.cubature:
        yield piece.cubature.columns, False
    elif piece.body is not Body.LINEAR:
        yield from (([form], piece.body is not Body.FUNCTION) for form in piece.body_forms())


def _has_full_prior(name: str, grouping: Grouping) -> bool:
    """Whether the site's own term squares each of its elements."""
    pieces = (
        piece for entry in grouping.terms if entry.term.site == name for piece in entry.split.pieces
    )
    size = grouping.trace.latents[name].size
    return any(
        x.body is Body.SQUARE and x.body_latents == {name} and len(x.weight) == size for x in pieces
    )


def _patterns(grouping: Grouping) -> dict[str, _Pattern]:
    leader = grouping.partition.leader
    patterns = {leader(name): _Pattern() for name in grouping.trace.latents}
    for name in grouping.sampled_latents():
        patterns[leader(name)].sampled = True
    for name, basis in grouping.bases.items():
        # The variances of a walk's increments are read from the band, even if no term needs them.
        if isinstance(basis, RunningSums) and not _has_full_prior(name, grouping):
            form = grouping.based_forms[grouping.trace.sources[name]].rows(None)
            patterns[leader(name)].couplings.append(Coupling(form.shape, form.parts, True))
    for entry in grouping.terms:
        for piece in entry.split.pieces:
            for name in piece.conditional.latents if piece.conditional else ():
                patterns[leader(name)].conditional = patterns[leader(name)].nonconjugate = True
            for forms, quadratic in _curved_forms(piece):
                for own in {leader(name) for form in forms for name in form.latents}:
                    by_form = [[p for p in form.parts if leader(p.latent) == own] for form in forms]
                    parts, pattern, form = (
                        [p for each in by_form for p in each],
                        patterns[own],
                        forms[0],
                    )
                    is_scalar = len(form.shape) == 1 and sum(map(bool, by_form)) == 1
                    pattern.nonconjugate |= not quadratic
                    if (coupling := Coupling(form.shape, parts, is_scalar)).width > 1:
                        pattern.couplings.append(coupling)
                    elif quadratic and entry.term.site in form.latents and not piece.conditions:
                        pattern.normal_priors.add(entry.term.site)
    return patterns


def row_members(latents: Sequence[Latent]) -> Tensor:
    """The coordinates of local latents, grouped by the row of their one subsampled plate."""
    groups, start = [], 0
    for latent in latents:
        every = start + torch.arange(latent.full.size, device=latent.device).reshape(
            latent.full.free_shape
        )
        groups.append(
            every.movedim(latent.subsamples[0].axis, 0).reshape(latent.subsamples[0].full_size, -1)
        )
        start += latent.full.size
    return torch.cat(groups, -1)


def _local(block: Block, pattern: _Pattern, device: torch.device) -> Block:
    if not pattern.sampled and len(block.latents[0].subsamples) == 1:
        members = row_members([latent.as_if_full for latent in block.latents])
        sparsity = Sparsity.of(block, pattern.couplings, device)
        if (
            members.shape[-1] <= MAX_DENSE
            and not sparsity.hubs.any()
            and keeps_apart(members, sparsity)
        ):
            return replace(block, structure=Groups, pattern=members)
    return replace(
        block, note="a subsampled latent is joint only in closed-form terms of one plate"
    )


@dataclass(frozen=True)
class _Dependence:
    """What the structures may ask about a block. See ``factors.structure.Dependence``."""

    block: Block
    pattern: _Pattern
    trace: Trace
    dense_limit: int

    @property
    def size(self) -> int:
        return self.block.size

    @property
    def sees_some_rows(self) -> bool:
        """Whether other batches, or other ranks, have more of the rows that read the block."""
        is_spread = self.trace.program.ranks.count > 1 and not self.block.is_sharded
        return self.trace.random or self.trace.scaled or is_spread

    @cached_property
    def grouped(self) -> Grouped | None:
        block, couplings = self.block, self.pattern.couplings
        if block.size < _MIN_SPARSE:
            return None
        if any(part.slots == block.size for coupling in couplings for part in coupling.parts):
            return None
        sparsity = Sparsity.of(block, couplings, self.trace.workspace.device)
        in_order = [latent for name, latent in self.trace.latents.items() if name in block.spans]
        found = cheapest(block, in_order, sparsity, self.sees_some_rows)
        return Grouped(found.members, found.is_linked) if found else None

    @property
    def data_rows(self) -> int | None:
        couplings = self.pattern.couplings
        if self.sees_some_rows or not self.pattern.normal_priors.issuperset(self.block.names):
            return None
        if not all(coupling.is_scalar for coupling in couplings):
            return None
        return sum(coupling.shape[0] for coupling in couplings)


def _proposed(dependence: _Dependence) -> Block | None:
    """The block with the structure of highest priority that offers to hold it, if any does."""
    for structure in structures_of(dependence.block.family):
        if dependence.pattern.sampled and not structure.takes_draws:
            continue
        proposal = structure.propose(dependence)
        if proposal is not None:
            return replace(dependence.block, structure=structure, pattern=proposal.pattern)
    return None


def _prescribed(
    block: Block, pattern: _Pattern, structure: type[Structure], grouping: Grouping
) -> Block:
    """The block as the user's guide has it. Any but a diagonal one is a single site."""
    if structure.is_independent or structure.has_tied_sites:
        return replace(block, structure=structure)
    length, device = block.latents[0].free_shape[-1], grouping.trace.workspace.device
    if length < block.size and not (pattern.sampled or block.names[0] in grouping.options.shared):
        members = torch.arange(block.size, device=device).reshape(-1, length)
        sparsity = Sparsity.of(block, pattern.couplings, device)
        if not sparsity.hubs.any() and keeps_apart(members, sparsity):
            return replace(block, structure=Groups, pattern=members)
    costly = pattern.sampled or structure.is_projected
    if block.size > (limit := MAX_SAMPLED_DENSE if costly else max(length, MAX_DENSE // 2)):
        raise UnsupportedError(
            f"has {block.size} coordinates, more than the {limit} of a dense step", block.names[0]
        )
    return replace(block, structure=Dense)


def _structured(block: Block, pattern: _Pattern, grouping: Grouping) -> list[Block]:
    """The block, given as diagonal, with the structure that keeps its correlations."""
    covariance, trace = grouping.options.covariance, grouping.trace
    method, gaussian, size = grouping.options.method, not block.family.is_point, block.size
    if gaussian and (structure := grouping.options.structures.get(block.names[0])):
        return [_prescribed(block, pattern, structure, grouping)]
    if covariance == "diagonal" and gaussian:
        return [block]
    if not block.is_local and (
        size == 1 or pattern.conditional or (covariance == "full" and gaussian)
    ):
        return [replace(block, structure=Dense)]
    if not pattern.sampled and not pattern.couplings:
        return [block]  # and exact: no term relates two coordinates
    limit = MAX_SAMPLED_DENSE if pattern.sampled and not method.expands else MAX_DENSE
    if gaussian and method.follows_gradient:
        if block.is_local or size > limit:
            return [
                replace(
                    block, note=f"update={method.update!r} has a full scale only for a small block"
                )
            ]
        return [replace(block, structure=Dense)]
    if block.is_local:
        return [_local(block, pattern, trace.workspace.device)]
    if proposed := _proposed(_Dependence(block, pattern, trace, limit)):
        return [proposed]
    if not pattern.sampled and (factorized := _factorized(block, pattern, grouping)):
        return factorized
    cause = "in a sampled term" if pattern.sampled else "that form no chain or arrow"
    return [
        replace(
            block, note=f"{size} coordinates {cause} are more than the {limit} of a dense block"
        )
    ]


def _factorized(block: Block, pattern: _Pattern, grouping: Grouping) -> list[Block]:
    """Of crossed effects, keep the largest with the shared weights and set the next apart."""
    ranked = sorted(block.latents, key=lambda latent: -latent.size)
    sizes = [latent.size for latent in ranked if latent.size > MAX_SAMPLED_DENSE // 8]
    if len(sizes) < 2 or len(block.latents) > _MAX_FACTORIZED:
        return []
    # An intercept and a slope for the same groups go together.
    second = next(
        (latent for latent in ranked[1 : len(sizes)] if not _same_groups(latent, ranked[0])),
        ranked[1],
    )
    apart = {latent.name for latent in ranked[1:] if _same_groups(latent, second)}
    blocks = []
    for names in (set(block.names) - apart, apart):
        latents = tuple(each for each in block.latents if each.name in names)
        own = replace(
            block, latents=latents, bases={n: b for n, b in block.bases.items() if n in names}
        )
        others = listed(set(block.names) - names)
        note = f"independent of {others} under q: these crossed effects are too large to keep joint"
        for each in _structured(own, pattern.restricted(names), grouping):
            blocks.append(replace(each, note="; ".join(filter(None, (each.note, note)))))
    return blocks


def _same_groups(first: Latent, second: Latent) -> bool:
    return first.free_shape[:1] == second.free_shape[:1]


def choose_blocks(grouping: Grouping, ties: Mapping[str, FoundTie]) -> list[Block]:
    """The blocks in the order of their updates.

    Those that the data at hand decides come first. Scales come last, since one fitted to weights
    that have not moved yet collapses.
    """
    patterns, latents, points = _patterns(grouping), grouping.trace.latents, grouping.options.points
    ranked = [
        ((not block.is_local, False, False, False), block) for block in discrete_blocks(grouping)
    ]
    for names in grouping.partition.groups():
        family, pattern = grouping.families[names[0]], patterns[grouping.partition.leader(names[0])]
        if family.is_discrete:
            continue
        bases = {name: grouping.bases[name] for name in names if name in grouping.bases}
        block = Block(tuple(latents[name] for name in sorted(names)), family, bases=bases)
        if names[0] in ties and ties[names[0]].owners is None:
            order = grouping.statistics.matrices[ties[names[0]].precision][1]
            members = grouping.trace.workspace.arange(block.size).reshape(-1, order)
            blocks = [replace(block, structure=Groups, pattern=members)]
        elif family.has_scale_matrix:
            blocks = _structured(block, pattern, grouping)
        else:
            blocks = [replace(block, structure=SingleValue) if names[0] in points else block]
        is_scale = not family.has_scale_matrix or all(each.is_positive for each in block.latents)
        rank = (not block.is_local, True, is_scale, pattern.nonconjugate or pattern.sampled)
        ranked += [(rank, each) for each in blocks]
    return [block for _, block in sorted(ranked, key=lambda pair: pair[0])]
