"""Gather the discrete latents into Markov chains, or into batches of independent ones."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.grouping import Grouping, rows_of
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.markov_chain import Markov

# A drawn latent's message takes an evaluation of the model for each element and state.
MAX_DRAWN_STATES = 512


def _previous_units(block: Block, links: Sequence[Piece]) -> Tensor | None:
    """Each unit's predecessor or -1, if the pieces join the units in simple paths."""
    if any(len(piece.conditions) != 2 for piece in links):
        return None
    count = block.free_size
    ends = torch.cat(
        [
            torch.stack([c.elements + block.free_spans[c.latent].start for c in piece.conditions])
            for piece in links
        ],
        -1,
    )
    edges = (ends.amin(0) * count + ends.amax(0)).unique()
    earlier, later = edges // count, edges % count
    if len(earlier.unique()) < len(edges) or len(later.unique()) < len(edges):
        return None
    return edges.new_full((count,), -1).index_copy_(0, later, earlier)


def _has_one_weight_per_chain(block: Block, previous: Tensor) -> bool:
    weight = block.weight
    return not isinstance(weight, Tensor) or bool(
        ((weight == weight[previous]) | (previous < 0)).all()
    )


def discrete_blocks(grouping: Grouping) -> Iterator[Block]:
    latents = {name: latent for name, latent in grouping.trace.latents.items() if latent.states}
    drawn = grouping.sampled_latents()
    for name in drawn & latents.keys():
        if latents[name].size * latents[name].states > MAX_DRAWN_STATES:
            raise UnsupportedError(
                f"A log-density mixes many elements of the discrete site '{name}', or reads it "
                f"into Python, and it has more than {MAX_DRAWN_STATES} states in all. Let each "
                "observation select by one element, as in mu[z] or torch.where(z, a, b)."
            )
    linked, links = Partition(latents), []
    neighbours: dict[str, frozenset[str]] = dict.fromkeys(latents, frozenset())
    for piece in grouping.pieces() if latents else ():
        for condition in piece.conditions:
            neighbours[condition.latent] |= piece.body_latents | piece.exponent_latents
        if len(piece.conditions) > 1:
            linked.join(condition.latent for condition in piece.conditions)
            links.append(piece)
    batches: dict[Hashable, list[str]] = {}
    for names in linked.groups():
        block = Block(tuple(latents[name] for name in names), Categorical)
        leader = linked.leader(names[0])
        own = [piece for piece in links if linked.leader(piece.conditions[0].latent) == leader]
        plain = drawn.isdisjoint(names) and not any(latent.is_hidden for latent in block.latents)
        if not own:
            # The sites of a sequential plate are one batch, as those of a vectorized one are.
            latent = block.latents[0]
            alike = latent.states, latent.scale, neighbours[leader]
            batches.setdefault(alike if plain and not block.is_local else leader, []).append(leader)
            continue
        uniform = len({(latent.states, rows_of(latent)) for latent in block.latents}) == 1
        chained = plain and uniform and grouping.options.covariance != "diagonal"
        chained &= grouping.options.structures.keys().isdisjoint(names)
        previous = _previous_units(block, own) if chained else None
        if previous is not None and _has_one_weight_per_chain(block, previous):
            yield replace(block, structure=Markov, pattern=previous)
        else:
            note = (
                "fitted apart from the discrete latents that it meets, which form no simple chain"
            )
            yield from (Block((latent,), Categorical, note=note) for latent in block.latents)
    for names in batches.values():
        yield Block(tuple(latents[name] for name in names), Categorical)
