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

# A structure may always store this many entries, since they fit in any memory.
_FREE_ENTRIES = 2**24
# Beyond that, it may store this many for each grouped coordinate, so that memory stays linear.
_ENTRIES_PER_COORDINATE = 64
# The most times that the set of shared coordinates is enlarged, since each takes a pass over rows.
_MAX_BORDERS = 8
# The work of cyclic reduction on a chain, relative to that on the same groups without links.
_CHAIN_OVERHEAD = 12
# A batch shows only some of the rows, so only a band too narrow for chance is believed.
_WIDEST_IN_A_BATCH = 16
# With all the rows, a chain must be this many bands long. A shorter one saves nothing over dense.
_LEAST_BANDS_IN_A_CHAIN = 4
# A layout must be this many times cheaper than the D³ of a dense block, which has less overhead.
_LEAST_SAVING = 2
# The most coordinates in a group that no proof calls for. All groups are padded to the longest.
_LONGEST_LOOSE_GROUP = 8


@dataclass(frozen=True)
class Candidate:
    """A layout of a block's coordinates in G groups of E. Those in no group are shared."""

    is_linked: bool  # a chain, and not an arrow
    members: Tensor  # (G, E), with -1 where a group is short
    cost: float  # operations per step


def _cost(groups: int, length: int, shared: int, is_linked: bool) -> float:
    """Return the operations per step of a layout, or infinity if it takes too much memory.

    For G ``groups`` of ``length`` E and S ``shared`` coordinates, they are
    G E² (E + S) + G E S² + S³. The first term is ``_CHAIN_OVERHEAD`` times larger in a chain.
    """
    matrices_per_group = 2 if is_linked else 1
    entries = groups * length * (matrices_per_group * length + shared)
    most_entries = max(_FREE_ENTRIES, _ENTRIES_PER_COORDINATE * groups * length)
    if entries > most_entries or length > MAX_DENSE:
        return math.inf
    within_groups = groups * length**2 * (length + shared)
    if is_linked:
        within_groups *= _CHAIN_OVERHEAD
    return within_groups + groups * length * shared**2 + shared**3


def _members(latent: Latent, count: int, device: torch.device) -> Tensor | None:
    """Return the latent's coordinates as ``(count, E)`` groups, or None if its shape has none.

    The groups run along its leading axes, or else along its last.
    """
    shape = latent.free_shape
    coordinates = torch.arange(latent.size, device=device)
    if any(math.prod(shape[:rank]) == count for rank in range(len(shape) + 1)):
        return coordinates.reshape(count, -1)
    if shape and shape[-1] == count:
        return coordinates.reshape(-1, count).mT
    return None


def groups_by_shape(
    block: Block, latents: Sequence[Latent], device: torch.device
) -> Iterator[Tensor]:
    """Yield each ``(G, E)`` grouping that the axes of all the latents allow, the finest first.

    A single square matrix is also grouped by its columns, last.
    """
    shape = latents[0].free_shape
    counts = {math.prod(shape[: rank + 1]) for rank in range(len(shape))} | {*shape[-1:]}
    for count in sorted(counts - {1}, reverse=True):
        by_latent = [_members(latent, count, device) for latent in latents]
        in_block = [
            members + block.spans[latent.name].start
            for latent, members in zip(latents, by_latent, strict=True)
            if members is not None
        ]
        if len(in_block) == len(latents):
            yield torch.cat(in_block, -1)
    if len(latents) == 1 and len(shape) == 2 and shape[0] == shape[1]:
        start = block.spans[latents[0].name].start
        coordinates = torch.arange(latents[0].size, device=device) + start
        yield coordinates.reshape(shape).mT


def keeps_apart(members: Tensor, sparsity: Sparsity) -> bool:
    """Return whether every row reads from just one of the ``(G, E)`` groups."""
    group = members.new_zeros(sparsity.size)
    group[members] = torch.arange(len(members), device=members.device)[:, None]
    return not sparsity.widest(group)


def _interleaved(sequences: Sequence[Tensor], longest: int) -> Tensor:
    """Merge vectors of coordinates into one, after spreading each over ``longest`` time steps."""
    times = torch.cat(
        [
            torch.arange(len(sequence), device=sequence.device) * longest // len(sequence)
            for sequence in sequences
        ]
    )
    return torch.cat(list(sequences))[times.argsort(stable=True)]


def _orders(block: Block, latents: Sequence[Latent], device: torch.device) -> Iterator[Tensor]:
    """Yield the orders of the latents' coordinates in which the precision may have a narrow band.

    The first is the order in which they were sampled. The others interleave the latents, with time
    on their first axis or on their last.
    """
    spans = [block.spans[latent.name] for latent in latents]
    sequences = [torch.arange(span.start, span.stop, device=device) for span in spans]
    yield torch.cat(sequences)
    longest = max(latent.size for latent in latents)
    if longest <= len(latents):
        return  # time then runs over the latents, as in a loop, and not within them
    if len(latents) > 1:
        yield _interleaved(sequences, longest)
    shapes = [latent.free_shape for latent in latents]
    if any(len(shape) > 1 for shape in shapes):
        transposed = [
            sequence.reshape(-1, shape[-1]).mT.reshape(-1) if shape else sequence
            for sequence, shape in zip(sequences, shapes, strict=True)
        ]
        yield _interleaved(transposed, longest)


def _chain(order: Tensor, sparsity: Sparsity, shared: int, widest: int) -> Candidate | None:
    """Cut the coordinates in ``order`` into groups that each meet only their neighbours.

    Returns None if no coordinates are joined, or if the band is wider than ``widest``.
    """
    places = order.new_zeros(sparsity.size)
    places[order] = torch.arange(len(order), device=order.device)
    band = sparsity.widest(places)
    if not 0 < band <= widest:
        return None
    # States of E elements that follow each other have a band of 2 E - 1.
    state_length = band // 2 + 1
    if state_length < band and sparsity.widest(places // state_length) <= 1:
        length = state_length
    else:
        length = band
    members = functional.pad(order, (0, -len(order) % length), value=-1).reshape(-1, length)
    return Candidate(True, members, _cost(len(members), length, shared, is_linked=True))


def _arrow(components: Tensor, kept: Tensor, shared: int) -> Candidate | None:
    """Group the ``kept`` coordinates by their labels in the ``(D,)`` ``components``.

    Returns None if there is only one group, or if the groups take too much memory.
    """
    _, group, counts = components[kept].unique(return_inverse=True, return_counts=True)
    length = int(counts.max())
    cost = _cost(len(counts), length, shared, is_linked=False)
    if cost == math.inf or len(counts) == 1:
        return None
    group, order = group.sort(stable=True)
    places = torch.arange(len(kept), device=kept.device) - (counts.cumsum(0) - counts)[group]
    members = kept.new_full((len(counts), length), -1).index_put_((group, places), kept[order])
    return Candidate(False, members, cost)


def _candidates(
    block: Block, in_order: Sequence[Latent], sparsity: Sparsity, border: Tensor, in_batches: bool
) -> Iterator[Candidate | None]:
    """Yield the layouts of the coordinates outside the ``(D,)`` mask ``border`` of shared ones.

    The latents' shapes suggest one arrow, the graph's components another, and each order a chain.
    An attempt that fails may yield None.
    """
    device = border.device
    rest = sparsity.without(border)
    shared = int(border.sum())
    latents = [
        latent for latent in in_order if not (shared and border[block.spans[latent.name]].all())
    ]
    if sum(latent.size for latent in latents) + shared == block.size:
        by_name = sorted(latents, key=lambda latent: latent.name)
        for members in groups_by_shape(block, by_name, device):
            if keeps_apart(members, rest):
                cost = _cost(len(members), members.shape[1], shared, is_linked=False)
                yield Candidate(False, members, cost)
                break
    components = None
    if not in_batches:  # other rows might join the components that one batch shows
        components = rest.components()
        yield _arrow(components, (~border).nonzero().squeeze(-1), shared)
    if not rest.rows:
        return
    for order in _orders(block, latents, device):
        if shared:
            order = order[~border[order]]
        # If the rest has several components, lay them end to end.
        if components is not None and (components != components[order[0]]).sum() > shared:
            order = order[components[order].argsort(stable=True)]
        widest = _WIDEST_IN_A_BATCH if in_batches else len(order) // _LEAST_BANDS_IN_A_CHAIN
        yield _chain(order, rest, shared, widest)


def borders(block: Block, sparsity: Sparsity, border: Tensor) -> Iterator[Tensor]:
    """Yield ever larger ``(D,)`` masks of shared coordinates, starting with ``border``.

    Whole latents are added, in the order of how many rows read their average coordinate.
    """
    yield border
    running_reads = functional.pad(sparsity.degrees().cumsum(0), (1, 0))
    edges = [0, *(span.stop for span in block.spans.values())]
    reads_by_latent = running_reads[edges].diff().tolist()
    by_degree: dict[float, list[slice]] = {}
    for reads, span in zip(reads_by_latent, block.spans.values(), strict=True):
        by_degree.setdefault(reads / max(1, span.stop - span.start), []).append(span)
    for degree in sorted(by_degree, reverse=True)[:_MAX_BORDERS]:
        border = border.clone()
        for span in by_degree[degree]:
            border[span] = True
        yield border


def loose_groups(block: Block, sparsity: Sparsity) -> Tensor:
    """Return ``(G, E)`` groups for an arrow that leaves out the entries between its groups.

    The coordinates that most rows read are shared, while they are few. Narrow latents whose first
    axes agree are grouped along those, as an intercept and a slope for the same levels should be.
    """
    device = sparsity.hubs.device
    candidates = borders(block, sparsity, sparsity.likely_hubs)
    border = next(candidates)
    for larger in candidates:
        if int(larger.sum()) <= _ENTRIES_PER_COORDINATE:
            border = larger
    by_length: dict[int, list[Tensor]] = {}
    for latent in block.latents:
        span = block.spans[latent.name]
        coordinates = torch.arange(span.start, span.stop, device=device)
        length = latent.free_shape[0] if latent.free_shape else 1
        members = coordinates.masked_fill(border[span], -1).reshape(length, -1)
        by_length.setdefault(length, []).append(members)
    tables = [torch.cat(columns, -1) for columns in by_length.values()]
    tables = [x if x.shape[1] <= _LONGEST_LOOSE_GROUP else x.reshape(-1, 1) for x in tables]
    tables = [table[(table >= 0).any(-1)] for table in tables]
    width = max(table.shape[1] for table in tables if len(table))
    padded = [functional.pad(x, (0, width - x.shape[1]), value=-1) for x in tables if len(x)]
    return torch.cat(padded)


def cheapest(
    block: Block, in_order: Sequence[Latent], sparsity: Sparsity, in_batches: bool
) -> Candidate | None:
    """Return the layout with the fewest operations per step, or None if dense is about as good.

    The result is also None if no layout fits in memory.

    :param in_order: The block's latents, in the order in which the model samples them.
    :param in_batches: Whether ``sparsity`` shows only some of the rows that read the block.
    """
    best = None
    least_cost = block.size**3 / _LEAST_SAVING if block.size <= MAX_DENSE else math.inf
    tried: list[Tensor] = []
    for first_border in (sparsity.likely_hubs, sparsity.hubs):
        for border in borders(block, sparsity, first_border):
            shared = int(border.sum())
            cost_at_best = _cost(block.size - shared, 1, shared, is_linked=False)
            if shared > min(MAX_DENSE, block.size - 2) or cost_at_best >= least_cost:
                break
            if any(torch.equal(border, other) for other in tried):
                continue
            tried.append(border)
            for candidate in _candidates(block, in_order, sparsity, border, in_batches):
                if candidate and candidate.cost < least_cost:
                    best = candidate
                    least_cost = candidate.cost
        if torch.equal(sparsity.likely_hubs, sparsity.hubs):
            break
    return best
