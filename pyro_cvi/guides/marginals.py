"""The posterior of one site: its distribution, coordinates, moments and quantiles."""

import math
from dataclasses import dataclass
from functools import cached_property

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.transforms import ReshapeTransform

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.families import multivariate_normal, normal
from pyro_cvi.families.factor import Factor
from pyro_cvi.families.gamma import Gamma
from pyro_cvi.gaussian.base import Gaussian
from pyro_cvi.guides.distributions import LazyMultivariateNormal, TransformedNormal
from pyro_cvi.guides.sampling import gamma_distribution
from pyro_cvi.messages.quadrature import hermite_rule
from pyro_cvi.planning.plan import GAMMA, POINT, Block
from pyro_cvi.tracing.latents import Latent

_MOMENT_NODES = 100
_PAIRS_OF_DRAWS = 4096  # for supports whose transform mixes elements


def is_joint(latent: Latent, block: Block) -> bool:
    """Whether the site's event has elements that q correlates."""
    return latent.event_dim > 0 and block.structure != "diagonal"


def family_name(latent: Latent, block: Block) -> str:
    if block.family in (GAMMA, POINT):
        return "Gamma" if block.family == GAMMA else "Delta"
    if latent.is_real:
        return "MultivariateNormal" if is_joint(latent, block) else "Normal"
    return "LogNormal" if latent.is_positive else "TransformedNormal"


@dataclass(frozen=True)
class Marginal:
    latent: Latent
    block: Block
    factor: Factor
    dtype: torch.dtype

    def _own(self, flat: Tensor) -> Tensor:
        share = flat[..., self.block.spans[self.latent.name]]
        return share.reshape(flat.shape[:-1] + self.latent.free_shape)

    @property
    def _mean(self) -> Tensor:
        return self._own(self.factor.mean)

    @property
    def _variance(self) -> Tensor:
        return self._own(self.factor.marginal_variance)

    @property
    def _batch_rank(self) -> int:
        return len(self.latent.shape) - self.latent.event_dim

    def _joint(self, dtype: torch.dtype) -> dist.MultivariateNormal:
        """Over the flattened event, in unconstrained space."""
        assert isinstance(self.factor, Gaussian)
        every = torch.arange(self.block.size, device=self.factor.mean.device)
        index = self._own(every).flatten(self._batch_rank)
        joint = LazyMultivariateNormal(self.factor, index, dtype)
        if self.block.structure == "dual":
            return joint
        return dist.MultivariateNormal(joint.loc, scale_tril=joint.scale_tril)

    def distribution(self) -> dist.TorchDistribution:
        latent = self.latent
        if isinstance(self.factor, Gamma):
            return gamma_distribution(latent, self.factor, self.dtype)
        if self.block.family == POINT:
            return dist.Delta(self.median(), event_dim=latent.event_dim)
        loc, scale = self._mean.to(self.dtype), self._variance.sqrt().to(self.dtype)
        event = torch.Size(latent.free_shape[self._batch_rank :])
        transforms = [] if latent.is_real else [latent.transform(loc)]
        if is_joint(latent, self.block):
            base = self._joint(self.dtype)
            if len(event) > 1:
                transforms.insert(0, ReshapeTransform(base.event_shape, event))
        elif latent.is_positive:
            return dist.LogNormal(loc, scale).to_event(len(event))
        else:
            base = dist.Normal(loc, scale).to_event(len(event))
        return TransformedNormal(base, transforms, self.moments) if transforms else base

    def coordinates(self, natural: bool) -> tuple[Tensor, ...]:
        """Natural or mean parameters; for a constrained Gaussian, of the unconstrained value."""
        if self.block.family == POINT:
            raise UnsupportedError(
                f"Site '{self.latent.name}' is a point estimate, which is not an exponential "
                "family. Read its value with median()."
            )
        if isinstance(self.factor, Gamma):
            flat = self.factor.natural_parameters() if natural else self.factor.mean_parameters()
            pair = self._own(flat[0]), self._own(flat[1])
        elif is_joint(self.latent, self.block):
            joint, family = self._joint(self.factor.mean.dtype), multivariate_normal
            convert = family.natural_parameters if natural else family.mean_parameters
            pair = convert(joint.loc, joint.scale_tril)
        else:
            elementwise = normal.natural_parameters if natural else normal.mean_parameters
            pair = elementwise(self._mean, self._variance)
        return tuple(tensor.to(self.dtype) for tensor in pair)

    @cached_property
    def _draws(self) -> Tensor:
        """The same draws at every call, without touching the global generator."""
        mean = self.factor.mean
        generator = torch.Generator(mean.device).manual_seed(0)
        half = mean.new_empty(_PAIRS_OF_DRAWS, len(mean)).normal_(generator=generator)
        return self.latent.constrain(self._own(self.factor.draw(torch.cat([half, -half]))))

    def _at(self, noise: Tensor) -> Tensor:
        """The value of each element at each of ``(n,)`` standard normal quantiles."""
        noise = noise.reshape(-1, *[1] * len(self.latent.free_shape))
        if isinstance(self.factor, Gamma):
            return self._own(self.factor.draw(noise.reshape(-1, 1))).exp()
        return self.latent.constrain(self._mean + noise * self._variance.sqrt())

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of the value."""
        mean, variance = self._mean, self._variance
        if self.block.family == POINT:
            mean = self.median()
            variance = torch.zeros_like(mean)
        elif isinstance(self.factor, Gamma):
            alpha, beta = self._own(self.factor.alpha), self._own(self.factor.beta)
            mean, variance = alpha / beta, alpha / beta.square()
        elif self.latent.is_positive:
            mean = (mean + variance / 2).exp()
            variance = mean.square() * variance.expm1()
        elif not self.latent.is_elementwise:
            variance, mean = torch.var_mean(self._draws, 0)
        elif not self.latent.is_real:
            nodes, projection = hermite_rule(_MOMENT_NODES, mean.device, mean.dtype)
            values = self._at(nodes).movedim(0, -1)
            mean = values @ projection[0]
            variance = (values - mean.unsqueeze(-1)).square() @ projection[0]
        return mean.to(self.dtype), variance.to(self.dtype)

    def median(self) -> Tensor:
        if isinstance(self.factor, Gamma):
            return self._at(self.factor.mean.new_zeros(1))[0].to(self.dtype)
        return self.latent.constrain(self._mean).to(self.dtype, copy=True)

    def quantiles(self, levels: Tensor) -> Tensor:
        """``(n, *shape)``, of each element of the value."""
        levels = levels.to(self.factor.mean)
        if self.block.family == POINT:
            return self.median().expand(len(levels), *self.latent.shape)
        if not self.latent.is_elementwise:
            ordered = self._draws.sort(0).values
            return ordered[(levels * (len(ordered) - 1)).round().long()].to(self.dtype)
        # An upper bound alone is reached by a decreasing map.
        bounds = vars(self.latent.support)
        sign = -1 if "upper_bound" in bounds and "lower_bound" not in bounds else 1
        return self._at(sign * math.sqrt(2) * (2 * levels - 1).erfinv()).to(self.dtype)
