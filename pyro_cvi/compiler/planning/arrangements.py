"""Find the cheapest way to lay a sparse block out as groups, a chain or an arrow.

The coordinates that most rows read are set aside as shared. What remains falls into small
components, which makes an arrow, or has a narrow band in some natural order, which makes a chain.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.compiler.planning.sparsity import Sparsity
from pyro_cvi.tracing.latents import Latent

# A structure may always store this many entries, and more only in proportion to its size.
_FREE_ENTRIES, _ENTRIES_PER_COORDINATE = 2**24, 64
_MAX_BORDERS = 8
_CHAIN_OVERHEAD = 12  # cyclic reduction's work, relative to that on groups without links
# A batch shows only some of the rows, so only a band too narrow for chance is believed.
_WIDEST_IN_A_BATCH = 16


@dataclass(frozen=True)
class Candidate:
    is_linked: bool  # a chain, and not an arrow
    members: Tensor  # (G, E), with -1 where a group is short
    cost: float


def _cost(groups: int, length: int, shared: int, linked: bool) -> float:
    """Operations per step, or infinity if it would take too much memory."""
    entries = groups * length * ((1 + linked) * length + shared)
    if (
        entries > max(_FREE_ENTRIES, _ENTRIES_PER_COORDINATE * groups * length)
        or length > MAX_DENSE
    ):
        return math.inf
    own = groups * length**2 * (length + shared) * (_CHAIN_OVERHEAD if linked else 1)
    return own + groups * length * shared**2 + shared**3


def _members(latent: Latent, count: int, device: torch.device) -> Tensor | None:
    """The latent's coordinates in ``count`` groups, along its leading axes or else its last."""
    shape, every = latent.free_shape, torch.arange(latent.size, device=device)
    if any(math.prod(shape[:rank]) == count for rank in range(len(shape) + 1)):
        return every.reshape(count, -1)
    return every.reshape(-1, count).mT if shape and shape[-1] == count else None


def groups_by_shape(
    block: Block, latents: Sequence[Latent], device: torch.device
) -> Iterator[Tensor]:
    """The ways in which the latents' axes suggest groups, the finest first."""
    shape = latents[0].free_shape
    counts = {math.prod(shape[: rank + 1]) for rank in range(len(shape))} | {*shape[-1:]}
    for count in sorted(counts - {1}, reverse=True):
        own = [(_members(each, count, device), block.spans[each.name].start) for each in latents]
        shifted = [members + start for members, start in own if members is not None]
        if len(shifted) == len(own):
            yield torch.cat(shifted, -1)
    if len(latents) == 1 and len(shape) == 2 and shape[0] == shape[1]:
        every = torch.arange(latents[0].size, device=device) + block.spans[latents[0].name].start
        yield every.reshape(shape).mT


def keeps_apart(members: Tensor, sparsity: Sparsity) -> bool:
    """Whether every row reads from one group alone."""
    group = members.new_zeros(sparsity.size)
    group[members] = torch.arange(len(members), device=members.device)[:, None]
    return not sparsity.widest(group)


def _orders(block: Block, latents: Sequence[Latent], device: torch.device) -> Iterator[Tensor]:
    """The coordinates as they were sampled, and with the latents interleaved along an axis."""
    every = [
        torch.arange(block.spans[each.name].start, block.spans[each.name].stop, device=device)
        for each in latents
    ]
    yield torch.cat(every)
    shapes = [each.free_shape for each in latents]
    longest = max(each.size for each in latents)
    transposes = [False] * (len(latents) > 1) + [True] * any(len(shape) > 1 for shape in shapes)
    for transposed in transposes if longest > len(latents) else ():
        own = [
            x.reshape(-1, shape[-1]).mT.reshape(-1) if transposed and shape else x
            for x, shape in zip(every, shapes, strict=True)
        ]
        times = torch.cat([torch.arange(len(x), device=device) * longest // len(x) for x in own])
        yield torch.cat(own)[times.argsort(stable=True)]


def _chain(order: Tensor, sparsity: Sparsity, shared: int, widest: int) -> Candidate | None:
    places = order.new_zeros(sparsity.size)
    places[order] = torch.arange(len(order), device=order.device)
    band = sparsity.widest(places)
    if not 0 < band <= widest:
        return None
    # States of E elements that follow each other have a band of 2 E - 1.
    half = band // 2 + 1
    length = half if half < band and sparsity.widest(places // half) <= 1 else band
    members = functional.pad(order, (0, -len(order) % length), value=-1).reshape(-1, length)
    return Candidate(True, members, _cost(len(members), length, shared, True))


def _arrow(components: Tensor, kept: Tensor, shared: int) -> Candidate | None:
    _, group, counts = components[kept].unique(return_inverse=True, return_counts=True)
    length = int(counts.max())
    if (cost := _cost(len(counts), length, shared, False)) == math.inf or len(counts) == 1:
        return None
    group, order = group.sort(stable=True)
    ranks = torch.arange(len(kept), device=kept.device) - (counts.cumsum(0) - counts)[group]
    members = kept.new_full((len(counts), length), -1).index_put_((group, ranks), kept[order])
    return Candidate(False, members, cost)


def _candidates(
    block: Block, sampled: Sequence[Latent], sparsity: Sparsity, border: Tensor, in_batches: bool
) -> Iterator[Candidate | None]:
    device, rest, shared = border.device, sparsity.without(border), int(border.sum())
    latents = [each for each in sampled if not (shared and border[block.spans[each.name]].all())]
    if sum(each.size for each in latents) + shared == block.size:
        for members in groups_by_shape(block, sorted(latents, key=lambda each: each.name), device):
            if keeps_apart(members, rest):
                yield Candidate(
                    False, members, _cost(len(members), members.shape[1], shared, False)
                )
                break
    components = None if in_batches else rest.components()
    if components is not None:
        yield _arrow(components, (~border).nonzero().squeeze(-1), shared)
    for order in _orders(block, latents, device) if rest.rows else ():
        order = order[~border[order]] if shared else order
        if components is not None and (components != components[order[0]]).sum() > shared:
            order = order[components[order].argsort(stable=True)]
        yield _chain(order, rest, shared, _WIDEST_IN_A_BATCH if in_batches else len(order) // 4)


def _borders(block: Block, sparsity: Sparsity, border: Tensor) -> Iterator[Tensor]:
    """Ever larger sets of shared coordinates: whole latents, the most read first."""
    yield border
    totals = functional.pad(sparsity.degrees().cumsum(0), (1, 0))
    sums = totals[[0, *(span.stop for span in block.spans.values())]].diff().tolist()
    by_degree: dict[float, list[slice]] = {}
    for total, span in zip(sums, block.spans.values(), strict=True):
        by_degree.setdefault(total / max(1, span.stop - span.start), []).append(span)
    for degree in sorted(by_degree, reverse=True)[:_MAX_BORDERS]:
        border = border.clone()
        for span in by_degree[degree]:
            border[span] = True
        yield border


def cheapest(
    block: Block, sampled: Sequence[Latent], sparsity: Sparsity, in_batches: bool
) -> Candidate | None:
    """``sampled`` has the block's latents in the model's order. None if dense is about as good."""
    best, least = None, block.size**3 / 2 if block.size <= MAX_DENSE else math.inf
    tried: list[Tensor] = []
    for first in (sparsity.likely_hubs, sparsity.hubs):
        for border in _borders(block, sparsity, first):
            shared = int(border.sum())
            at_best = _cost(block.size - shared, 1, shared, False)
            if shared > min(MAX_DENSE, block.size - 2) or at_best >= least:
                break
            if any(torch.equal(border, other) for other in tried):
                continue
            tried.append(border)
            for each in _candidates(block, sampled, sparsity, border, in_batches):
                if each and each.cost < least:
                    best, least = each, each.cost
        if torch.equal(sparsity.likely_hubs, sparsity.hubs):
            break
    return best
