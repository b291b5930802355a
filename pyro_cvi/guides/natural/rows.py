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
    """The block over all the rows. Its chains are known only as their rows are visited."""
    whole = replace(block, latents=tuple(latent.full for latent in block.latents), pattern=None)
    if block.structure.is_markov:
        return replace(
            whole, pattern=torch.full((whole.free_size,), -1, device=block.latents[0].device)
        )
    return (
        replace(whole, pattern=row_members(block.latents))
        if block.structure.has_row_units
        else whole
    )


def units_of(block: Block) -> Tensor:
    """Where the batch lies along the first axis of the full factor's fields."""
    if block.structure.has_row_units:
        return block.latents[0].subsamples[0].rows
    found, start = [], 0
    for latent in block.latents:
        rank = len(latent.free_shape) - (block.family.unit_rank > 0)
        found.append(start + latent.positions(rank))
        start += math.prod(latent.full.free_shape[:rank])
    return torch.cat(found)


def has_rows(block: Block, fields: Fields) -> bool:
    """Whether each stored unit is one row. After a fit to all rows at once, it may not be."""
    if not block.structure.has_row_units:
        return True
    subsamples = block.latents[0].subsamples
    return len(subsamples) == 1 and torch.equal(
        fields["pattern"].long(), row_members(block.latents)
    )


def take_rows(block: Block, fields: Fields) -> dict[str, Tensor]:
    units = units_of(block)
    taken = {name: field[units] for name, field in fields.items()}
    if block.structure.has_row_units:
        taken["pattern"] = row_members([latent.as_if_full for latent in block.latents])
    elif block.structure.is_markov:
        previous = taken["pattern"].long()
        places = units.new_zeros(len(fields["pattern"])).scatter_(
            0, units, torch.arange(len(units), device=units.device)
        )
        taken["pattern"] = torch.where(previous < 0, -1, places[previous])
    return taken


def put_rows(block: Block, batch: Fields, fields: Fields) -> None:
    units = units_of(block)
    for name, values in batch.items():
        if name == "pattern" and block.structure.is_markov:
            values = torch.where(values < 0, -1, units[values.long()])
        if name != "pattern" or block.structure.is_markov:
            fields[name].index_copy_(0, units, values.to(fields[name].dtype))
