"""The sample statements of the guide."""

from collections.abc import Iterator

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from pyro_cvi.families.factor import Factor
from pyro_cvi.families.gamma import Gamma
from pyro_cvi.gaussian.base import Gaussian
from pyro_cvi.numerics import broadcast_shapes
from pyro_cvi.planning.plan import Block
from pyro_cvi.tracing.latents import Latent


class BlockNormal(dist.TorchDistribution):
    """A Gaussian factor of any structure as a Pyro distribution."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(self, factor: Gaussian, dtype: torch.dtype) -> None:
        self.factor, self.dtype = factor, dtype
        super().__init__(torch.Size(), factor.mean.shape, validate_args=False)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        noise = self.factor.mean.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        return self.factor.draw(noise).to(self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.factor.log_prob(value.to(self.factor.mean)).to(self.dtype)


def site_dtype(latent: Latent, block: Block, stored: torch.dtype) -> torch.dtype:
    """That of the guide's parameters, which follows ``.to``, unless the block mixes types."""
    return stored if all(other.dtype == latent.dtype for other in block.latents) else latent.dtype


def gamma_distribution(latent: Latent, factor: Gamma, dtype: torch.dtype) -> dist.TorchDistribution:
    alpha, beta = (tensor.reshape(latent.shape).to(dtype) for tensor in (factor.alpha, factor.beta))
    return dist.Gamma(alpha, beta).to_event(latent.event_dim)


def site_distributions(
    block: Block, factor: Factor, dtype: torch.dtype
) -> Iterator[tuple[Latent, dist.TorchDistribution]]:
    """What each site samples from. A Gaussian is first drawn whole, at an auxiliary site."""
    if isinstance(factor, Gamma):
        yield block.latents[0], gamma_distribution(block.latents[0], factor, dtype)
        return
    flat, is_random = factor.mean, isinstance(factor, Gaussian)
    if isinstance(factor, Gaussian):
        name = f"_{block.names[0]}_block"
        flat = pyro.sample(name, BlockNormal(factor, dtype), infer={"is_auxiliary": True})
    for latent, free in block.unpack(flat):
        # Plates around the whole guide (particles) line up with the site's own batch axes.
        batch_rank = len(latent.shape) - latent.event_dim
        batch = broadcast_shapes(flat.shape[:-1], latent.shape[:batch_rank])
        free = free.reshape(batch + latent.free_shape[batch_rank:])
        value, jacobian = latent.constrain_with_jacobian(free.to(site_dtype(latent, block, dtype)))
        density = -sum_rightmost(jacobian, jacobian.dim() - len(batch)) if is_random else 0.0
        yield latent, dist.Delta(value, density, event_dim=latent.event_dim)
