"""Values of the latents from any q, for uses that must leave torch's generators as they are."""

import torch
from torch import Tensor

from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.messages.estimate import ElboEstimate


def fixed_normals(seed: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return standard normal noise from a generator of its own, the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32).to(like)


@torch.no_grad()
def fixed_draws(estimate: ElboEstimate, count: int, width: float = 1.0) -> dict[str, Tensor]:
    """Return ``(count, *free_shape)`` unconstrained values of each latent, in antithetic pairs.

    They are spread ``width`` times as widely as q, so a width of zero gives its centre. A factor
    that cannot be drawn from gives its mean.
    """
    draws = {}
    blocks_and_factors = zip(estimate.plan.blocks, estimate.factors, strict=True)
    for block_index, (block, factor) in enumerate(blocks_and_factors):
        value = factor.value_in_place_of_draws
        if value is not None:
            (latent,) = block.latents
            value = block.family.from_units(value).reshape(latent.shape)
            free = latent.transform(value).inv(value)
            draws[latent.name] = free.expand(count, *latent.free_shape)
            continue
        half = fixed_normals(block_index, ((count + 1) // 2, block.noise_size), factor.mean)
        flat = factor.draw(width * torch.cat([half, -half])[:count])
        for latent, share in block.unpack(mapped(flat, block.based_spans)):
            draws[latent.name] = share
    return draws
