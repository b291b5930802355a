"""Choose how each Gaussian block's precision matrix is stored and solved."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_cvi.forms.affine import Affine, Part
from pyro_cvi.forms.pieces import Body, Piece
from pyro_cvi.planning.blocks import CATEGORICAL, GAUSSIAN, UNCONSTRAINED, Block
from pyro_cvi.planning.discrete import discrete_blocks
from pyro_cvi.planning.grouping import Grouping
from pyro_cvi.planning.plan import MAX_DENSE, MAX_SAMPLED_DENSE
from pyro_cvi.planning.ties import FoundTie
from pyro_cvi.tracing.latents import Latent

# For fewer coordinates, one dense factorization is quicker than looking for groups.
_MIN_GROUPED = 65


@dataclass
class _Pattern:
    """How the terms reach one group of latents."""

    # Each form that reads several of its coordinates in a row, with the parts that do.
    couplings: list[tuple[Affine, list[Part]]] = field(default_factory=list)
    sampled: bool = False
    nonconjugate: bool = False
    normal_priors: set[str] = field(default_factory=set)


def _curved_forms(piece: Piece) -> Iterator[tuple[Affine, bool]]:
    """The forms that send a curvature, and whether the piece is quadratic in each."""
    if piece.exponent:
        yield piece.exponent, False
    for form in () if piece.body is Body.LINEAR else piece.body_forms():
        yield form, piece.body is not Body.KERNEL


def _patterns(grouping: Grouping) -> dict[str, _Pattern]:
    leader = grouping.partition.leader
    patterns = {leader(name): _Pattern() for name in grouping.trace.latents}
    for name in grouping.sampled_latents():
        patterns[leader(name)].sampled = True
    for entry in grouping.terms:
        for piece in entry.split.pieces:
            for form, quadratic in _curved_forms(piece):
                for own in set(map(leader, form.latents)):
                    parts, pattern = (
                        [p for p in form.parts if leader(p.latent) == own],
                        patterns[own],
                    )
                    pattern.nonconjugate |= not quadratic
                    if sum(part.slots for part in parts) * math.prod(form.shape[1:]) > 1:
                        pattern.couplings.append((form, parts))
                    elif quadratic and entry.term.site in form.latents and not piece.conditions:
                        pattern.normal_priors.add(entry.term.site)
    return patterns


def _members(latent: Latent, count: int, device: torch.device) -> Tensor | None:
    """The latent's coordinates in ``count`` groups, along its leading axes or else its last."""
    shape, every = latent.free_shape, torch.arange(latent.size, device=device)
    if any(math.prod(shape[:rank]) == count for rank in range(len(shape) + 1)):
        return every.reshape(count, -1)
    return every.reshape(-1, count).mT if shape and shape[-1] == count else None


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


def _groupings(block: Block, device: torch.device) -> Iterator[Tensor]:
    """Candidate members of independent groups, the finest first."""
    if block.is_local:
        if len(block.latents[0].subsamples) == 1:
            yield row_members([latent.as_if_full for latent in block.latents])
        return
    shape = block.latents[0].free_shape
    for count in sorted(
        {math.prod(shape[: rank + 1]) for rank in range(len(shape))} | {*shape[-1:]}, reverse=True
    ):
        own = [_members(latent, count, device) for latent in block.latents]
        shifted = [
            m + span.start
            for m, span in zip(own, block.spans.values(), strict=True)
            if m is not None
        ]
        if 1 < count < block.size and len(shifted) == len(own):
            yield torch.cat(shifted, -1)
    if len(block.latents) == 1 and len(shape) == 2 and shape[0] == shape[1]:
        yield torch.arange(block.size, device=device).reshape(shape).mT


def _keeps_apart(members: Tensor, block: Block, pattern: _Pattern) -> bool:
    """Whether every row of every coupling reads from one group alone."""
    group = torch.empty_like(members).reshape(-1)
    group[members] = torch.arange(len(members), device=members.device)[:, None]
    for form, parts in pattern.couplings:
        lowest, highest = [], []
        for part in parts:
            own, read = group[part.index + block.spans[part.latent].start], part.coef != 0
            lowest.append(torch.where(read, own, len(members)).amin(-1).expand(form.shape))
            highest.append(torch.where(read, own, -1).amax(-1).expand(form.shape))
        low, high = (torch.stack(ends, -1).reshape(form.shape[0], -1) for ends in (lowest, highest))
        if (low.amin(-1) < high.amax(-1)).any():
            return False
    return True


def _structured(block: Block, pattern: _Pattern, grouping: Grouping) -> Block:
    """The block, given as diagonal, with the structure that keeps its correlations."""
    covariance, trace = grouping.options.covariance, grouping.trace
    gaussian, size = block.family == GAUSSIAN, block.size
    if covariance == "diagonal" and gaussian:
        return block
    if not block.is_local and (size == 1 or (covariance == "full" and gaussian)):
        return replace(block, structure="dense")
    if not pattern.sampled and not pattern.couplings:
        return block  # and exact: no term relates two coordinates
    widest = max((sum(part.slots for part in parts) for _, parts in pattern.couplings), default=0)
    if not pattern.sampled and (block.is_local or (size >= _MIN_GROUPED and widest < size)):
        for members in _groupings(block, trace.workspace.device):
            if members.shape[-1] <= MAX_DENSE and _keeps_apart(members, block, pattern):
                return replace(block, structure="blocks", pattern=members)
    if block.is_local:
        return replace(
            block, note="a subsampled latent is joint only in closed-form terms of one plate"
        )
    # The dual form keeps the rows themselves, which minibatches would pile up.
    same_rows = not (trace.random or trace.scaled or pattern.sampled)
    scalar_rows = all(len(form.shape) == 1 for form, _ in pattern.couplings)
    few_rows = sum(form.shape[0] for form, _ in pattern.couplings) < min(size, MAX_DENSE)
    if (
        gaussian
        and same_rows
        and scalar_rows
        and few_rows
        and pattern.normal_priors.issuperset(block.names)
    ):
        return replace(block, structure="dual")
    limit = MAX_SAMPLED_DENSE if pattern.sampled else MAX_DENSE
    if size <= limit:
        return replace(block, structure="dense")
    return replace(block, note=f"{size} coordinates are more than the {limit} of a dense block")


def choose_blocks(grouping: Grouping, ties: Mapping[str, FoundTie]) -> list[Block]:
    """The blocks in the order of their updates.

    Those that the data at hand decides come first. Scales come last, since one fitted to weights
    that have not moved yet collapses.
    """
    patterns, latents = _patterns(grouping), grouping.trace.latents
    ranked = [
        ((not block.is_local, False, False, False), block) for block in discrete_blocks(grouping)
    ]
    for names in grouping.partition.groups():
        family, pattern = grouping.families[names[0]], patterns[grouping.partition.leader(names[0])]
        if family == CATEGORICAL:
            continue
        block = Block(tuple(latents[name] for name in sorted(names)), family, "diagonal")
        if names[0] in ties and ties[names[0]].owners is None:
            order = grouping.statistics.matrices[ties[names[0]].precision][1]
            members = grouping.trace.workspace.arange(block.size).reshape(-1, order)
            block = replace(block, structure="blocks", pattern=members)
        elif family in UNCONSTRAINED:
            block = _structured(block, pattern, grouping)
        is_scale = family not in UNCONSTRAINED or all(each.is_positive for each in block.latents)
        ranked.append(
            ((not block.is_local, True, is_scale, pattern.nonconjugate or pattern.sampled), block)
        )
    return [block for _, block in sorted(ranked, key=lambda pair: pair[0])]
