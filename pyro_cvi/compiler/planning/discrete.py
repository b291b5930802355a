"""Gather the discrete latents into Markov chains, or into batches of independent ones."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Condition, Piece
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.grouping import Grouping, rows_of
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.markov_chain import Markov
from pyro_cvi.tracing.latents import Latent

# The most elements times states of a drawn latent. Its message evaluates the model for each.
MAX_DRAWN_STATES = 512


def _previous_units(block: Block, links: Sequence[Piece]) -> Tensor | None:
    """Return the ``(U,)`` predecessors of the block's units, with -1 where a chain starts.

    Returns None unless the ``links`` join the units in simple paths of increasing position.
    """
    if any(len(piece.conditions) != 2 for piece in links):
        return None

    def units(condition: Condition) -> Tensor:
        return condition.elements + block.free_spans[condition.latent].start

    count = block.free_size
    ends = torch.cat([torch.stack(list(map(units, piece.conditions))) for piece in links], -1)
    edges = (ends.amin(0) * count + ends.amax(0)).unique()
    earlier, later = edges // count, edges % count
    if len(earlier.unique()) < len(edges) or len(later.unique()) < len(edges):
        return None
    return edges.new_full((count,), -1).index_copy_(0, later, earlier)


def _has_one_weight_per_chain(block: Block, previous: Tensor) -> bool:
    """Return whether each unit's entropy has the same weight in the ELBO as its predecessor's."""
    weight = block.weight
    if not isinstance(weight, Tensor):
        return True
    return bool(((weight == weight[previous]) | (previous < 0)).all())


def _check_drawn_states(latents: Mapping[str, Latent], drawn: frozenset[str]) -> None:
    """Refuse a discrete latent that is in a sampled term and has too many states in all."""
    for name in drawn & latents.keys():
        if latents[name].size * latents[name].states > MAX_DRAWN_STATES:
            raise UnsupportedError(
                f"A log-density mixes many elements of the discrete site '{name}', or reads it "
                f"into Python, and it has more than {MAX_DRAWN_STATES} states in all. Let each "
                "observation select by one element, as in mu[z] or torch.where(z, a, b)."
            )


def _as_chain(block: Block, links: Sequence[Piece], options: Options) -> Block | None:
    """Return the block as Markov chains, or None if its links or the options do not allow that."""
    is_uniform = len({(latent.states, rows_of(latent)) for latent in block.latents}) == 1
    is_prescribed = not options.structures.keys().isdisjoint(block.names)
    if not is_uniform or is_prescribed or options.covariance == "diagonal":
        return None
    previous = _previous_units(block, links)
    if previous is None or not _has_one_weight_per_chain(block, previous):
        return None
    return replace(block, structure=Markov, pattern=previous)


def discrete_blocks(grouping: Grouping) -> Iterator[Block]:
    """Yield the blocks of all the discrete latents.

    A piece with several conditions links their latents. Linked latents become Markov chains if they
    can, and separate blocks if not. Latents without links are gathered in batches of like ones.
    """
    latents = {name: latent for name, latent in grouping.trace.latents.items() if latent.states}
    if not latents:
        return
    drawn = grouping.sampled_latents()
    _check_drawn_states(latents, drawn)

    linked = Partition(latents)
    all_links = []
    # The latents in the bodies and the exponents of the pieces that each discrete one selects.
    neighbours: dict[str, frozenset[str]] = dict.fromkeys(latents, frozenset())
    for piece in grouping.pieces():
        for condition in piece.conditions:
            neighbours[condition.latent] |= piece.body_latents | piece.exponent_latents
        if len(piece.conditions) > 1:
            linked.join(condition.latent for condition in piece.conditions)
            all_links.append(piece)

    batches: dict[Hashable, list[str]] = {}
    for names in linked.groups():
        block = Block(tuple(latents[name] for name in names), Categorical)
        leader = linked.leader(names[0])
        links = [link for link in all_links if linked.leader(link.conditions[0].latent) == leader]
        is_plain = drawn.isdisjoint(names) and not any(latent.is_hidden for latent in block.latents)
        if not links:
            batch_key: Hashable = leader
            if is_plain and not block.is_local:
                # The sites of a sequential plate are one batch, as those of a vectorized one are.
                batch_key = block.latents[0].states, block.latents[0].scale, neighbours[leader]
            batches.setdefault(batch_key, []).append(leader)
            continue
        chain = _as_chain(block, links, grouping.options) if is_plain else None
        if chain is not None:
            yield chain
        else:
            note = (
                "fitted apart from the discrete latents that it meets, which form no simple chain"
            )
            yield from (Block((latent,), Categorical, note=note) for latent in block.latents)
    for names in batches.values():
        yield Block(tuple(latents[name] for name in names), Categorical)
