"""Choose how each Gaussian block's precision matrix is stored and solved."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.arrangements import Candidate, cheapest, keeps_apart, loose_groups
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.discrete import discrete_blocks
from pyro_cvi.compiler.planning.dissection import elimination_pattern
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.low_rank import has_smooth_draws
from pyro_cvi.compiler.planning.plan import MAX_DENSE, MAX_SAMPLED_DENSE
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.compiler.planning.sparsity import Coupling, Sparsity
from pyro_cvi.compiler.planning.ties import FoundTie
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.catalogue import structures_of
from pyro_cvi.factors.designs.wide import MAX_WIDE_ROWS
from pyro_cvi.factors.gaussian.bases import RunningSums, Whitening
from pyro_cvi.factors.gaussian.blocks import Groups
from pyro_cvi.factors.gaussian.dense import Dense
from pyro_cvi.factors.structure import Grouped, SingleValue, Structure
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.trace import Trace

# For fewer coordinates, one dense factorization is quicker than looking for groups.
_MIN_SPARSE = 24
# A block of more latents than this is not divided, since each division repeats the search.
_MAX_FACTORIZED = 32
# A latent with more coordinates than this may be a crossed effect. Smaller ones are cheap to share.
_LARGE_EFFECT = MAX_SAMPLED_DENSE // 8
# The most coordinates for which a site of a user's guide takes a dense step, which may cost far
# more than the guide's own. A site that is one long vector has a matrix of that size anyway.
_MAX_PRESCRIBED_DENSE = MAX_DENSE // 2
# No sparse factor is sought if another structure's step costs less than this, in all or for each
# coordinate. The unit is that in which a dense block costs D³.
_CHEAP_STEP, _CHEAP_PER_COORDINATE = 4e7, 20_000
# It must be this many times cheaper than the others, to repay the search for its order.
_LEAST_SAVING = 2
_WIDEST_SPARSE_ROW = 1024  # the most coordinates that each of many rows may read
_BESIDE_PRODUCT = "a large product has too few draws to estimate correlations"


@dataclass
class _Pattern:
    """How the terms reach one group of latents."""

    # The pieces that send a curvature, and that read several of its coordinates in one row.
    couplings: list[Coupling] = field(default_factory=list)
    sampled: bool = False  # one of its latents is in a sampled term
    conditional: bool = False  # some term sends a curvature between all its coordinates
    nonconjugate: bool = False  # some piece with a curvature is not quadratic in it
    # The latents whose own site is quadratic in one coordinate per row, as a Normal prior is.
    normal_priors: set[str] = field(default_factory=set)

    def restricted(self, names: set[str]) -> "_Pattern":
        """Return the pattern with only the couplings among the named latents."""
        couplings = []
        for coupling in self.couplings:
            parts = [part for part in coupling.parts if part.latent in names]
            restricted = replace(coupling, parts=parts)
            if restricted.width > 1:
                couplings.append(restricted)
        return replace(self, couplings=couplings)


def _curved_forms(piece: Piece) -> Iterator[tuple[Sequence[Affine], bool]]:
    """Yield each set of forms that send a curvature together, and whether it is a quadratic's."""
    if piece.exponent:
        yield [piece.exponent], False
    if piece.cubature:
        yield piece.cubature.columns, False
    elif piece.body is not Body.LINEAR:
        for form in piece.body_forms():
            yield [form], piece.body is not Body.FUNCTION


def _has_full_prior(name: str, grouping: Grouping) -> bool:
    """Return whether the site's own term squares each of its elements."""
    pieces = (
        piece for entry in grouping.terms if entry.term.site == name for piece in entry.split.pieces
    )
    size = grouping.trace.latents[name].size
    return any(
        piece.body is Body.SQUARE and piece.body_latents == {name} and len(piece.weight) == size
        for piece in pieces
    )


def _coupling(forms: Sequence[Affine], group: str, leader: Callable[[str], str]) -> Coupling:
    """Return how forms of one shape read the group of latents whose leader is ``group``."""
    by_form = [[part for part in form.parts if leader(part.latent) == group] for form in forms]
    shape = forms[0].shape
    is_scalar = len(shape) == 1 and sum(map(bool, by_form)) == 1
    return Coupling(shape, [part for parts in by_form for part in parts], is_scalar)


def _note_piece(
    patterns: Mapping[str, _Pattern], site: str, piece: Piece, leader: Callable[[str], str]
) -> None:
    """Add a piece of the named site to the patterns of the groups that get a curvature from it."""
    if piece.conditional:
        for name in piece.conditional.latents:
            patterns[leader(name)].conditional = True
            patterns[leader(name)].nonconjugate = True
    for forms, is_quadratic in _curved_forms(piece):
        for group in {leader(name) for form in forms for name in form.latents}:
            pattern = patterns[group]
            if not is_quadratic:
                pattern.nonconjugate = True
            coupling = _coupling(forms, group, leader)
            if coupling.width > 1:
                pattern.couplings.append(coupling)
            elif is_quadratic and site in forms[0].latents and not piece.conditions:
                pattern.normal_priors.add(site)


def _patterns(grouping: Grouping) -> dict[str, _Pattern]:
    """Return the pattern of each group of latents, by the group's leader."""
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
            _note_piece(patterns, entry.term.site, piece, leader)
    return patterns


def row_members(latents: Sequence[Latent]) -> Tensor:
    """Return the coordinates of local latents, grouped by the row of their one subsampled plate.

    The result is ``(N, E)`` for all N rows of the plate, with the full latents laid end to end.
    """
    groups = []
    start = 0
    for latent in latents:
        full = latent.full
        subsample = latent.subsamples[0]
        coordinates = start + torch.arange(full.size, device=latent.device).reshape(full.free_shape)
        groups.append(coordinates.movedim(subsample.axis, 0).reshape(subsample.full_size, -1))
        start += full.size
    return torch.cat(groups, -1)


def _local(block: Block, pattern: _Pattern, device: torch.device) -> Block:
    """Return a local block with a group for each row of its plate, or else diagonal with a note."""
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
    suits_low_rank: bool

    @property
    def size(self) -> int:
        return self.block.size

    @property
    def sees_some_rows(self) -> bool:
        """Whether other batches, or other ranks, have more of the rows that read the block."""
        is_spread = self.trace.program.ranks.count > 1 and not self.block.is_sharded
        return self.trace.random or self.trace.scaled or is_spread

    @cached_property
    def _arrangement(self) -> Candidate | None:
        block = self.block
        couplings = self.pattern.couplings
        if block.size < _MIN_SPARSE:
            return None
        if any(part.slots == block.size for coupling in couplings for part in coupling.parts):
            return None
        sparsity = Sparsity.of(block, couplings, self.trace.workspace.device)
        in_order = [latent for name, latent in self.trace.latents.items() if name in block.spans]
        return cheapest(block, in_order, sparsity, self.sees_some_rows)

    @property
    def grouped(self) -> Grouped | None:
        candidate = self._arrangement
        return Grouped(candidate.members, candidate.is_linked) if candidate else None

    @cached_property
    def _narrow_sparsity(self) -> Sparsity | None:
        """The graph without the wide rows, or None unless it is sparse and wholly known."""
        couplings = self.pattern.couplings
        narrow = [coupling for coupling in couplings if not coupling.is_wide]
        wide_rows = sum(coupling.shape[0] for coupling in couplings if coupling.is_wide)
        is_whitened = any(isinstance(basis, Whitening) for basis in self.block.bases.values())
        if self.sees_some_rows or self.block.is_sharded or is_whitened or wide_rows > MAX_WIDE_ROWS:
            return None
        if not narrow or any(coupling.width > _WIDEST_SPARSE_ROW for coupling in narrow):
            return None
        return Sparsity.of(self.block, narrow, self.trace.workspace.device)

    @property
    def elimination(self) -> Tensor | None:
        costs = [self.size**3 if self.size <= self.dense_limit else math.inf]
        if self._arrangement:
            costs.append(self._arrangement.cost)
        if self.data_rows is not None:
            costs.append(self.data_rows**2 * self.size)
        if min(costs) < max(_CHEAP_STEP, _CHEAP_PER_COORDINATE * self.size):
            return None
        sparsity = self._narrow_sparsity
        if sparsity is None:
            return None
        return elimination_pattern(self.block, sparsity, min(costs) / _LEAST_SAVING)

    @property
    def loose_groups(self) -> Tensor | None:
        sparsity = self._narrow_sparsity
        if sparsity is None or int(sparsity.likely_hubs.sum()) > MAX_SAMPLED_DENSE:
            return None
        return loose_groups(self.block, sparsity)

    @property
    def data_rows(self) -> int | None:
        couplings = self.pattern.couplings
        if self.sees_some_rows or not self.pattern.normal_priors.issuperset(self.block.names):
            return None
        if not all(coupling.is_scalar for coupling in couplings):
            return None
        return sum(coupling.shape[0] for coupling in couplings)


def _proposed(dependence: _Dependence) -> Block | None:
    """Return the block with the structure of highest priority that offers to hold it, or None."""
    for structure in structures_of(dependence.block.family):
        if dependence.pattern.sampled and not structure.takes_draws:
            continue
        proposal = structure.propose(dependence)
        if proposal is not None:
            pattern, note = proposal
            return replace(dependence.block, structure=structure, pattern=pattern, note=note)
    return None


def _prescribed(
    block: Block, pattern: _Pattern, structure: type[Structure], grouping: Grouping
) -> Block:
    """Return the block with a structure that can hold the one that the user's guide gives it.

    A correlated block is a single site. It gets a group for each vector on its last axis if no term
    joins those vectors. Otherwise it is dense, or raises ``UnsupportedError`` if it is too large.
    """
    if structure.is_independent or structure.has_tied_sites:
        return replace(block, structure=structure)
    length = block.latents[0].free_shape[-1]
    device = grouping.trace.workspace.device
    if length < block.size and not (pattern.sampled or block.names[0] in grouping.options.shared):
        members = torch.arange(block.size, device=device).reshape(-1, length)
        sparsity = Sparsity.of(block, pattern.couplings, device)
        if not sparsity.hubs.any() and keeps_apart(members, sparsity):
            return replace(block, structure=Groups, pattern=members)
    is_costly = pattern.sampled or structure.is_projected
    limit = MAX_SAMPLED_DENSE if is_costly else max(length, _MAX_PRESCRIBED_DENSE)
    is_large_low_rank = block.size > limit and structure.has_probes
    if is_large_low_rank and has_smooth_draws(grouping.trace, grouping.pieces()):
        return replace(block, structure=structure)
    if block.size > limit:
        raise UnsupportedError(
            f"has {block.size} coordinates, more than the {limit} of a dense step", block.names[0]
        )
    return replace(block, structure=Dense)


def _structured(block: Block, pattern: _Pattern, grouping: Grouping) -> list[Block]:
    """Give a diagonal block the structure that keeps its correlations.

    If none is affordable, the result is several smaller blocks, or the diagonal one. Their notes
    then say what was dropped.
    """
    options = grouping.options
    method = options.method
    is_distribution = not block.family.is_point
    if is_distribution and block.names[0] in options.structures:
        return [_prescribed(block, pattern, options.structures[block.names[0]], grouping)]
    if is_distribution and options.covariance == "diagonal":
        return [block]
    if grouping.products and pattern.sampled:
        return [replace(block, note=_BESIDE_PRODUCT if block.size > 1 else "")]
    is_asked_full = is_distribution and options.covariance == "full"
    if not block.is_local and (block.size == 1 or pattern.conditional or is_asked_full):
        return [replace(block, structure=Dense)]
    if not pattern.sampled and not pattern.couplings:
        return [block]  # no term relates two coordinates, so nothing is lost

    limit = MAX_SAMPLED_DENSE if pattern.sampled and not method.expands else MAX_DENSE
    if is_distribution and method.follows_gradient:
        if block.is_local or block.size > limit:
            note = f"update={method.update!r} has a full scale only for a small block"
            return [replace(block, note=note)]
        return [replace(block, structure=Dense)]
    if block.is_local:
        return [_local(block, pattern, grouping.trace.workspace.device)]
    is_low_rank = not grouping.low_rank.isdisjoint(block.names)
    proposed = _proposed(_Dependence(block, pattern, grouping.trace, limit, is_low_rank))
    if proposed:
        return [proposed]
    if not pattern.sampled:
        factorized = _factorized(block, pattern, grouping)
        if factorized:
            return factorized
    cause = "in a sampled term" if pattern.sampled else "that have no sparse structure"
    note = f"{block.size} coordinates {cause} are more than the {limit} of a dense block"
    return [replace(block, note=note)]


def _factorized(block: Block, pattern: _Pattern, grouping: Grouping) -> list[Block]:
    """Divide a block of crossed effects in two, and structure each half, which may divide it again.

    The largest effect stays with the shared weights, and the next is set apart. Returns no blocks
    if there are not two large latents, or if there are too many latents.
    """
    by_size = sorted(block.latents, key=lambda latent: -latent.size)
    large = [latent for latent in by_size if latent.size > _LARGE_EFFECT]
    if len(large) < 2 or len(block.latents) > _MAX_FACTORIZED:
        return []
    # An intercept and a slope for the same groups go together.
    crossed = (latent for latent in large[1:] if not _same_groups(latent, large[0]))
    second = next(crossed, large[1])
    apart = {latent.name for latent in by_size[1:] if _same_groups(latent, second)}
    blocks = []
    for names in (set(block.names) - apart, apart):
        latents = tuple(latent for latent in block.latents if latent.name in names)
        bases = {name: basis for name, basis in block.bases.items() if name in names}
        half = replace(block, latents=latents, bases=bases)
        others = listed(set(block.names) - names)
        note = f"independent of {others} under q: these crossed effects are too large to keep joint"
        for structured in _structured(half, pattern.restricted(names), grouping):
            notes = f"{structured.note}; {note}" if structured.note else note
            blocks.append(replace(structured, note=notes))
    return blocks


def _same_groups(first: Latent, second: Latent) -> bool:
    """Return whether two effects seem to run over the same groups, by their first axes."""
    return first.free_shape[:1] == second.free_shape[:1]


class _UpdateOrder(NamedTuple):
    """The key by which blocks are sorted. In each field, the blocks that have False come first."""

    is_global: bool
    is_continuous: bool = False
    is_scale: bool = False
    is_nonconjugate: bool = False


def choose_blocks(grouping: Grouping, ties: Mapping[str, FoundTie]) -> list[Block]:
    """Return the blocks of all the latents, with their structures, in the order of their updates.

    Those that the data at hand decides come first. Scales come last, since one fitted to weights
    that have not moved yet collapses.
    """
    patterns = _patterns(grouping)
    latents = grouping.trace.latents
    keyed = [
        (_UpdateOrder(is_global=not block.is_local), block) for block in discrete_blocks(grouping)
    ]
    for names in grouping.partition.groups():
        first = names[0]
        family = grouping.families[first]
        if family.is_discrete:
            continue
        pattern = patterns[grouping.partition.leader(first)]
        bases = {name: grouping.bases[name] for name in names if name in grouping.bases}
        block = Block(tuple(latents[name] for name in sorted(names)), family, bases=bases)
        if first in ties and ties[first].owners is None:
            # A Normal-Wishart has one group for the vector of each matrix.
            _, order = grouping.statistics.matrices[ties[first].precision]
            members = grouping.trace.workspace.arange(block.size).reshape(-1, order)
            blocks = [replace(block, structure=Groups, pattern=members)]
        elif family.has_scale_matrix:
            blocks = _structured(block, pattern, grouping)
        elif first in grouping.options.points:
            blocks = [replace(block, structure=SingleValue)]
        else:
            blocks = [block]
        is_positive = all(latent.is_positive for latent in block.latents)
        key = _UpdateOrder(
            is_global=not block.is_local,
            is_continuous=True,
            is_scale=not family.has_scale_matrix or is_positive,
            is_nonconjugate=pattern.nonconjugate or pattern.sampled,
        )
        keyed.extend((key, structured) for structured in blocks)
    return [block for _, block in sorted(keyed, key=lambda pair: pair[0])]
