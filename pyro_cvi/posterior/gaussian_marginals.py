"""Marginals of Gaussian blocks: plain, transformed, tied to a precision, or narrowed to a point."""

from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.transforms import ReshapeTransform, Transform

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.families import multivariate_normal, normal
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.gaussian.normal_wishart import NormalWishart
from pyro_cvi.messages.quadrature import hermite_rule
from pyro_cvi.posterior.distributions import LazyMultivariateNormal, TransformedNormal
from pyro_cvi.posterior.marginals import DRAWS, Marginal, empirical_quantiles, fixed_noise
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.numerics import shrunk

# Gauss-Hermite nodes for the moments of a bounded site. There are many, because the map onto an
# interval is nearly a step on the scale of a wide Gaussian.
_MOMENT_NODES = 100


def is_joint(latent: Latent, block: Block) -> bool:
    """Return whether the site's event has elements that q may correlate."""
    return latent.event_dim > 0 and (
        not block.structure.is_independent or latent.name in block.bases
    )


class GaussianMarginal(Marginal):
    """The marginal of a site whose unconstrained value u is Gaussian."""

    @property
    def mean(self) -> Tensor:
        """The mean of u, of shape ``free_shape``."""
        return self.site_share(self.factor.mean)

    @property
    def variance(self) -> Tensor:
        """The variance of each element of u, of shape ``free_shape``."""
        return self.site_share(self.factor.marginal_variance)

    @property
    def event(self) -> torch.Size:
        """The shape of one event of u."""
        return torch.Size(self.latent.free_shape[self.latent.batch_rank :])

    def joint(self, dtype: torch.dtype) -> dist.MultivariateNormal:
        """Return the multivariate normal of u, with each event flattened to a vector.

        Where the covariance would be costly to lay out, it is left until it is asked for.
        """
        block = self.record.block
        coordinates = self.site_share(torch.arange(block.size, device=self.mean.device))
        index = coordinates.flatten(self.latent.batch_rank)
        joint = LazyMultivariateNormal(self.factor, index, dtype)
        if (
            block.structure.has_implicit_covariance
            or self.latent.name in block.bases
            or (block.pattern is not None and index.shape[-1] > block.pattern.shape[-1])
        ):
            return joint
        return dist.MultivariateNormal(joint.loc, scale_tril=joint.scale_tril)

    def transformed(self, base: Any) -> Any:
        """Map ``base``, a distribution of u, to the site's own event shape and support."""
        transforms: list[Transform] = []
        if base.event_shape != self.event:
            transforms.append(ReshapeTransform(base.event_shape, self.event))
        if not self.latent.is_real:
            transforms.append(self.latent.transform(base.mean.new_zeros(())))
        return TransformedNormal(base, transforms, self.moments) if transforms else base

    def distribution(self) -> Any:
        if is_joint(self.latent, self.record.block):
            return self.transformed(self.joint(self.dtype))
        loc = self.mean.to(self.dtype)
        scale = self.variance.sqrt().to(self.dtype)
        if self.latent.is_positive:
            return dist.LogNormal(loc, scale).to_event(len(self.event))
        return self.transformed(dist.Normal(loc, scale).to_event(len(self.event)))

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """Return the parameters for T = (u, u²), or for T = (u, u uᵀ) if the event is joint.

        For a constrained site they are those of the unconstrained value.
        """
        if not is_joint(self.latent, self.record.block):
            convert = normal.natural_parameters if natural else normal.mean_parameters
            return convert(self.mean, self.variance)
        joint = self.joint(self.mean.dtype)
        if natural:
            return multivariate_normal.natural_parameters(joint.loc, joint.scale_tril)
        return multivariate_normal.mean_parameters(joint.loc, joint.scale_tril)

    @cached_property
    def draws(self) -> Tensor:
        """Fixed draws of the site's constrained value, of shape ``(DRAWS, *shape)``."""
        noise = fixed_noise(DRAWS, len(self.factor.mean), self.mean)
        return self.latent.constrain(self.site_share(self.factor.draw(noise)))

    def at(self, deviations: Tensor) -> Tensor:
        """Return the ``(n, *shape)`` values of the site where u = mean + deviations · sd.

        ``deviations`` has the shape ``(n,)``, or ``(n, *free_shape)`` if they differ by element.
        """
        if deviations.dim() == 1:
            deviations = deviations.reshape(-1, *[1] * self.mean.dim())
        return self.latent.constrain(self.mean + deviations * self.variance.sqrt())

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of the constrained value.

        They are exact for a real or a log-normal site. Any other site takes quadrature if its
        support is elementwise, and draws if it is not.
        """
        mean, variance = self.mean, self.variance
        if self.latent.is_positive:
            mean = (mean + variance / 2).exp()
            variance = mean.square() * variance.expm1()
        elif not self.latent.is_elementwise:
            variance, mean = torch.var_mean(self.draws, 0)
        elif not self.latent.is_real:
            nodes, projection = hermite_rule(_MOMENT_NODES, mean.device, mean.dtype)
            weights = projection[0]
            values = self.at(nodes).movedim(0, -1)
            mean = values @ weights
            variance = (values - mean.unsqueeze(-1)).square() @ weights
        return mean.to(self.dtype), variance.to(self.dtype)

    def median(self) -> Tensor:
        """Return the image of the mean of u, which is the median if the support is elementwise."""
        return self.latent.constrain(self.mean).to(self.dtype, copy=True)

    def standard_quantiles(self, levels: Tensor) -> Tensor:
        """Return the ``(n,)`` quantiles of (u - mean) / sd, which all elements share."""
        return torch.special.ndtri(levels)

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        """Map the quantiles of u to the support if it is elementwise, and otherwise use draws."""
        if not self.latent.is_elementwise:
            return empirical_quantiles(self.draws, levels)
        # An upper bound alone is reached by a decreasing map.
        bounds = vars(self.latent.support)
        sign = -1 if "upper_bound" in bounds and "lower_bound" not in bounds else 1
        return self.at(sign * self.standard_quantiles(levels))


class TiedMarginal(GaussianMarginal):
    """The marginal of a Gaussian that is tied to a Gamma or a Wishart precision.

    It is a Student-t, since the precision is random. ``variance`` is the variance at the mean
    precision, and not the marginal one. The planner ties only real sites.
    """

    @cached_property
    def _df_and_widening(self) -> tuple[Tensor, Tensor]:
        """The degrees of freedom ν, and the squared scale over ``variance``, for each element.

        With a Gamma(α, β) precision they are 2α and 1. With a Wishart of order D that has n degrees
        of freedom, they are n - D + 1 and n / (n - D + 1).
        """
        assert self.record.precision is not None
        precision: Any = self.record.precision.factor
        if self.record.owner is not None:
            df = self.site_share(2 * precision.alpha[self.record.owner])
            return df, torch.ones_like(df)
        df = self.site_share(precision.df.repeat_interleave(precision.order))
        return df - precision.order + 1, df / (df - precision.order + 1)

    def distribution(self) -> Any:
        """Return a multivariate Student-t for correlated vectors that each have one precision.

        Any other site gets a Student-t for each element.
        """
        df, widening = self._df_and_widening
        owners = df if self.record.owner is None else self.site_share(self.record.owner)
        event_axes = range(self.latent.batch_rank, df.dim())
        has_one_owner = shrunk(owners, event_axes).shape[self.latent.batch_rank :].numel() == 1
        if is_joint(self.latent, self.record.block) and has_one_owner and len(self.event) == 1:
            joint = self.joint(self.dtype)
            tril = widening[..., :1, None].sqrt().to(self.dtype) * joint.scale_tril
            return dist.MultivariateStudentT(df[..., 0].to(self.dtype), joint.loc, tril)
        scale = (widening * self.variance).sqrt()
        marginal = dist.StudentT(df.to(self.dtype), self.mean.to(self.dtype), scale.to(self.dtype))
        return marginal.to_event(len(self.event))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the location and the variance scale² ν / (ν - 2), which is infinite if ν ≤ 2."""
        df, widening = self._df_and_widening
        variance = widening * self.variance * df / (df - 2).clamp(min=0)
        return self.mean.to(self.dtype), variance.to(self.dtype)

    def standard_quantiles(self, levels: Tensor) -> Tensor:
        """Return the ``(n, *shape)`` quantiles of (u - mean) / √variance.

        A standard Student-t is t = √ν sinh(z / 2), where z is the logit of a Beta(ν / 2, ν / 2).
        """
        df, widening = self._df_and_widening
        distinct_df, df_index = df.unique(return_inverse=True)
        beta = Beta(distinct_df[:, None].expand(-1, 2) / 2)
        logits = beta.quantile(torch.special.ndtri(levels)[:, None])
        return (widening * df).sqrt() * (logits[:, df_index] / 2).sinh()

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """Return those parameters of the joint family that involve this site.

        With a Wishart precision Λ, the statistics are T = (Λ u, uᵀ Λ u). With a Gamma precision τ,
        they are T = τ (u, u²), or T = τ (u, u uᵀ) if the event is joint.
        """
        assert self.record.precision is not None
        precision: Any = self.record.precision.factor
        if self.record.owner is None:  # the precision is a Wishart
            kappa = NormalWishart(self.factor, precision).kappa.reshape(self.mean.shape[:-1])
            if natural:
                return kappa.unsqueeze(-1) * self.mean, -kappa / 2
            mean_precision = precision.mean_matrix.reshape(*self.mean.shape, -1)
            weighted_mean = (mean_precision * self.mean.unsqueeze(-2)).sum(-1)
            return weighted_mean, (weighted_mean * self.mean).sum(-1) + precision.order / kappa
        first, second = super().coordinates_wide(natural)
        mean_precision = (precision.alpha / precision.beta)[self.record.owner]
        tau = self.site_share(mean_precision).reshape(first.shape)
        multiplier = 1 / tau if natural else tau
        if second.shape == first.shape:
            return multiplier * first, multiplier * second
        return multiplier * first, multiplier.unsqueeze(-1) * second


class StudentMarginal(TiedMarginal):
    """The marginal of a site under a Student-t factor, whose ``variance`` is its squared scale."""

    @cached_property
    def _df_and_widening(self) -> tuple[Tensor, Tensor]:
        df = self.site_share(self.factor.df.expand(self.factor.size))
        return df, torch.ones_like(df)

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        raise UnsupportedError(
            f"Site '{self.latent.name}' has a Student-t, which is not an exponential family. "
            "Read its parameters from marginal()."
        )


class PointMarginal(GaussianMarginal):
    """The marginal of a point estimate, which has all its mass at one value."""

    def distribution(self) -> Any:
        return dist.Delta(self.median(), event_dim=self.latent.event_dim)

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        raise UnsupportedError(
            f"Site '{self.latent.name}' is a point estimate, which is not an exponential family. "
            "Read its value with median()."
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.median(), torch.zeros_like(self.median())

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        return self.median().expand(len(levels), *self.latent.shape)
