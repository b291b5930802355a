"""Read and write the rows of a subsampled latent, at a cost that follows the batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.structures import row_members
from pyro_cvi.posterior.layout import Fields


def is_subsampled(block: Block) -> bool:
    return bool(block.latents[0].subsamples)


def full_block(block: Block) -> Block:
    """Return the block over all the rows of its plates.

    A Markov block starts without links, since its chains become known as their rows are visited.
    """
    whole = replace(block, latents=tuple(latent.full for latent in block.latents), pattern=None)
    if block.structure.is_markov:
        no_links = torch.full((whole.free_size,), -1, device=block.latents[0].device)
        return replace(whole, pattern=no_links)
    if block.structure.has_row_units:
        return replace(whole, pattern=row_members(block.latents))
    return whole


def units_of(block: Block) -> Tensor:
    """Return the ``(U,)`` positions of the batch's units on the first axis of the stored fields."""
    if block.structure.has_row_units:
        return block.latents[0].subsamples[0].rows
    positions = []
    start = 0
    for latent in block.latents:
        rank = len(latent.free_shape)
        if block.family.unit_rank > 0:
            rank -= 1  # a vector or a matrix is one unit, and takes one unconstrained axis
        positions.append(start + latent.positions(rank))
        start += math.prod(latent.full.free_shape[:rank])
    return torch.cat(positions)


def has_rows(block: Block, fields: Fields) -> bool:
    """Return whether the stored units split by row. After a fit to all rows, they may not."""
    if not block.structure.has_row_units:
        return True
    subsamples = block.latents[0].subsamples
    return len(subsamples) == 1 and torch.equal(
        fields["pattern"].long(), row_members(block.latents)
    )


def take_rows(block: Block, fields: Fields) -> dict[str, Tensor]:
    """Return the stored fields at the block's batch, with the pattern renumbered within it."""
    units = units_of(block)
    taken = {name: field[units] for name, field in fields.items()}
    if block.structure.has_row_units:
        taken["pattern"] = row_members([latent.as_if_full for latent in block.latents])
    elif block.structure.is_markov:
        previous = taken["pattern"].long()
        place_in_batch = units.new_zeros(len(fields["pattern"]))
        place_in_batch.scatter_(0, units, torch.arange(len(units), device=units.device))
        taken["pattern"] = torch.where(previous < 0, -1, place_in_batch[previous])
    return taken


def put_rows(block: Block, batch: Fields, fields: Fields) -> None:
    """Copy a batch's fields into the stored ``fields`` in place, undoing ``take_rows``."""
    units = units_of(block)
    for name, values in batch.items():
        if name == "pattern":
            if not block.structure.is_markov:
                continue  # the stored pattern already covers every row
            values = torch.where(values < 0, -1, units[values.long()])
        fields[name].index_copy_(0, units, values.to(fields[name].dtype))
