"""Marginals of Gaussian blocks: plain, transformed, tied to a precision, or narrowed to a point."""

from functools import cached_property
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions.transforms import ReshapeTransform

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

_MOMENT_NODES = 100


def is_joint(latent: Latent, block: Block) -> bool:
    """Whether the site's event has elements that q may correlate."""
    return latent.event_dim > 0 and (
        not block.structure.is_independent or latent.name in block.bases
    )


class GaussianMarginal(Marginal):
    @property
    def mean(self) -> Tensor:
        return self.own(self.factor.mean)

    @property
    def variance(self) -> Tensor:
        return self.own(self.factor.marginal_variance)

    @property
    def event(self) -> torch.Size:
        return torch.Size(self.latent.free_shape[self.latent.batch_rank :])

    def joint(self, dtype: torch.dtype) -> dist.MultivariateNormal:
        """Over the flattened event, in unconstrained space."""
        block = self.record.block
        index = self.own(torch.arange(block.size, device=self.mean.device)).flatten(
            self.latent.batch_rank
        )
        joint = LazyMultivariateNormal(self.factor, index, dtype)
        if (
            block.structure.has_implicit_covariance
            or self.latent.name in block.bases
            or (block.pattern is not None and index.shape[-1] > block.pattern.shape[-1])
        ):
            return joint
        return dist.MultivariateNormal(joint.loc, scale_tril=joint.scale_tril)

    def transformed(self, base: Any) -> Any:
        transforms = [] if self.latent.is_real else [self.latent.transform(base.mean.new_zeros(()))]
        if base.event_shape != self.event:
            transforms.insert(0, ReshapeTransform(base.event_shape, self.event))
        return TransformedNormal(base, transforms, self.moments) if transforms else base

    def distribution(self) -> Any:
        if is_joint(self.latent, self.record.block):
            return self.transformed(self.joint(self.dtype))
        loc, scale = self.mean.to(self.dtype), self.variance.sqrt().to(self.dtype)
        if self.latent.is_positive:
            return dist.LogNormal(loc, scale).to_event(len(self.event))
        return self.transformed(dist.Normal(loc, scale).to_event(len(self.event)))

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """For a constrained site, of the unconstrained value."""
        if not is_joint(self.latent, self.record.block):
            return (normal.natural_parameters if natural else normal.mean_parameters)(
                self.mean, self.variance
            )
        joint, family = self.joint(self.mean.dtype), multivariate_normal
        return (family.natural_parameters if natural else family.mean_parameters)(
            joint.loc, joint.scale_tril
        )

    @cached_property
    def draws(self) -> Tensor:
        noise = fixed_noise(DRAWS, len(self.factor.mean), self.mean)
        return self.latent.constrain(self.own(self.factor.draw(noise)))

    def at(self, deviations: Tensor) -> Tensor:
        """The value of each element at ``(n,)`` multiples of its unconstrained scale."""
        deviations = (
            deviations.reshape(-1, *[1] * self.mean.dim()) if deviations.dim() == 1 else deviations
        )
        return self.latent.constrain(self.mean + deviations * self.variance.sqrt())

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.mean, self.variance
        if self.latent.is_positive:
            mean = (mean + variance / 2).exp()
            variance = mean.square() * variance.expm1()
        elif not self.latent.is_elementwise:
            variance, mean = torch.var_mean(self.draws, 0)
        elif not self.latent.is_real:
            nodes, projection = hermite_rule(_MOMENT_NODES, mean.device, mean.dtype)
            values = self.at(nodes).movedim(0, -1)
            mean = values @ projection[0]
            variance = (values - mean.unsqueeze(-1)).square() @ projection[0]
        return mean.to(self.dtype), variance.to(self.dtype)

    def median(self) -> Tensor:
        return self.latent.constrain(self.mean).to(self.dtype, copy=True)

    def standard_quantiles(self, levels: Tensor) -> Tensor:
        return torch.special.ndtri(levels)

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        if not self.latent.is_elementwise:
            return empirical_quantiles(self.draws, levels)
        # An upper bound alone is reached by a decreasing map.
        bounds = vars(self.latent.support)
        sign = -1 if "upper_bound" in bounds and "lower_bound" not in bounds else 1
        return self.at(sign * self.standard_quantiles(levels))


class TiedMarginal(GaussianMarginal):
    """A Student-t, since its precision is random. The planner ties only real sites."""

    @cached_property
    def _df_and_widening(self) -> tuple[Tensor, Tensor]:
        """For each element: ν, and its squared scale over its variance at the mean precision."""
        assert self.record.precision is not None
        precision: Any = self.record.precision.factor
        if self.record.owner is not None:
            df = self.own(2 * precision.alpha[self.record.owner])
            return df, torch.ones_like(df)
        df = self.own(precision.df.repeat_interleave(precision.order))
        return df - precision.order + 1, df / (df - precision.order + 1)

    def distribution(self) -> Any:
        df, widening = self._df_and_widening
        owners = df if self.record.owner is None else self.own(self.record.owner)
        event_axes = range(self.latent.batch_rank, df.dim())
        one_owner = shrunk(owners, event_axes).shape[self.latent.batch_rank :].numel() == 1
        if is_joint(self.latent, self.record.block) and one_owner and len(self.event) == 1:
            joint = self.joint(self.dtype)
            tril = widening[..., :1, None].sqrt().to(self.dtype) * joint.scale_tril
            return dist.MultivariateStudentT(df[..., 0].to(self.dtype), joint.loc, tril)
        arguments = (df, self.mean, (widening * self.variance).sqrt())
        return dist.StudentT(*(x.to(self.dtype) for x in arguments)).to_event(len(self.event))

    def moments(self) -> tuple[Tensor, Tensor]:
        df, widening = self._df_and_widening
        variance = widening * self.variance * df / (df - 2).clamp(min=0)
        return self.mean.to(self.dtype), variance.to(self.dtype)

    def standard_quantiles(self, levels: Tensor) -> Tensor:
        """t = √ν sinh(u / 2), for u the logit of a Beta(ν / 2, ν / 2)."""
        df, widening = self._df_and_widening
        distinct, which = df.unique(return_inverse=True)
        logits = Beta(distinct[:, None].expand(-1, 2) / 2).quantile(
            torch.special.ndtri(levels)[:, None]
        )
        return (widening * df).sqrt() * (logits[:, which] / 2).sinh()

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """Those of the joint family that involve the site: for T = (Λ u, uᵀ Λ u) with a Wishart,
        and for T = τ (u, u²) or τ (u, u uᵀ) with a Gamma."""
        assert self.record.precision is not None
        precision: Any = self.record.precision.factor
        if self.record.owner is None:
            kappa = NormalWishart(self.factor, precision).kappa.reshape(self.mean.shape[:-1])
            if natural:
                return kappa.unsqueeze(-1) * self.mean, -kappa / 2
            pulled = (
                precision.mean_matrix.reshape(*self.mean.shape, -1) * self.mean.unsqueeze(-2)
            ).sum(-1)
            return pulled, (pulled * self.mean).sum(-1) + precision.order / kappa
        first, second = super().coordinates_wide(natural)
        tau = self.own((precision.alpha / precision.beta)[self.record.owner]).reshape(first.shape)
        tau = 1 / tau if natural else tau
        return tau * first, (tau if second.shape == first.shape else tau.unsqueeze(-1)) * second


class StudentMarginal(TiedMarginal):
    """Of a Student-t factor."""

    @cached_property
    def _df_and_widening(self) -> tuple[Tensor, Tensor]:
        df = self.own(self.factor.df.expand(self.factor.size))
        return df, torch.ones_like(df)

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        raise UnsupportedError(
            f"Site '{self.latent.name}' has a Student-t, which is not an exponential family. "
            "Read its parameters from marginal()."
        )


class PointMarginal(GaussianMarginal):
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
