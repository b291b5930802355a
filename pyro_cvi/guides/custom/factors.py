"""Between the values of a block's sites and the block's factor."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.factor import Arguments, Factor
from pyro_cvi.factors.gaussian.projected import dense_from_arguments
from pyro_cvi.guides.custom.sites import Reading
from pyro_cvi.utils.numerics import Workspace

_FIRST_METRIC = 0.01  # a point's variance, until a step has found its curvature


def _point(block: Block, sites: Sequence[Arguments], last: Any) -> Factor:
    """Return the factor of a point estimate at the sites' values.

    No parameter holds its metric, so that is taken from the ``last`` step's factor if it fits.
    """
    pairs = zip(block.latents, (site["value"] for site in sites), strict=True)
    mean = torch.cat([latent.transform(value).inv(value).reshape(-1) for latent, value in pairs])
    if last is not None and last.structure is block.structure and last.size == len(mean):
        return last.at(mean)
    return block.factor_class.independent(mean, torch.full_like(mean, _FIRST_METRIC), block.pattern)


def factor_of(
    block: Block, sites: Sequence[Arguments], space: Workspace, last: Factor | None
) -> Factor:
    """Return the block's factor, given its sites' arguments. It shares no memory with them."""
    sites = [{name: space.real(value).clone() for name, value in site.items()} for site in sites]
    if block.family.is_point:
        return _point(block, sites, last)
    if block.structure.is_full:
        return dense_from_arguments(sites[0])
    return block.factor_class.from_arguments(sites, block.pattern)


def values_of(block: Block, factor: Factor, held: Sequence[Arguments]) -> Iterator[Arguments]:
    """Yield the arguments of each of the block's sites, in the shapes of the ``held`` ones."""
    for latent, old in zip(block.latents, held, strict=True):
        new = factor.arguments(latent, block.free_spans[latent.name])
        yield {name: value.reshape(old[name].shape) for name, value in new.items()}


def constants_of(sites: Sequence[Reading], space: Workspace) -> dict[str, Tensor]:
    """Return masks of the constant arguments of a block's sites, laid out as its factor has them.

    Each mask is flat, except that of ``eta``, which has a pair for each unit.
    """
    masks = {}
    for key in sites[0].values:
        by_site = (
            site.constants.get(key, torch.zeros_like(site.values[key], dtype=torch.bool))
            for site in sites
        )
        flat = torch.cat([mask.to(space.device).reshape(-1) for mask in by_site])
        masks[key] = flat.reshape(-1, 2) if key == "eta" else flat
    return masks
