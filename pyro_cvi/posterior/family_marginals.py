"""Marginals of latents that have their prior's own family, and the choice among all marginals."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.families import bernoulli
from pyro_cvi.factors.families.beta import Beta
from pyro_cvi.factors.families.categorical import safe_log
from pyro_cvi.factors.families.log_gamma import log_draw
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.posterior.distributions import BartlettWishart, bartlett_draw
from pyro_cvi.posterior.gaussian_marginals import (
    GaussianMarginal,
    PointMarginal,
    StudentMarginal,
    TiedMarginal,
    is_joint,
)
from pyro_cvi.posterior.layout import Record
from pyro_cvi.posterior.marginals import DRAWS, Marginal, empirical_quantiles, fixed_noise
from pyro_cvi.tracing.latents import Latent


class _Parametric(Marginal):
    """The marginal under a factor that is a batch of U independent units of one distribution."""

    unit_rank = 0  # the axes of one unit's value

    def shaped(self, units: Tensor) -> Tensor:
        """Reshape the first axis of ``(U, ...)`` values to the site's axes that run over units."""
        unit_axes = self.latent.shape[: len(self.latent.shape) - self.unit_rank]
        return units.reshape(unit_axes + units.shape[1:])

    def build(self, kind: Any, *arguments: Tensor) -> Any:
        """Call the class ``kind`` on ``(U, ...)`` arguments, and give it the site's event shape."""
        distribution = kind(*(self.shaped(argument).to(self.dtype) for argument in arguments))
        return distribution.to_event(self.latent.event_dim - self.unit_rank)

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        units = self.factor.natural_parameters() if natural else self.factor.mean_parameters()
        return tuple(map(self.shaped, units))


class ScalarMarginal(_Parametric):
    """The marginal of a site whose elements each have two parameters, as a Gamma or a Beta has."""

    def distribution(self) -> Any:
        kind = self.record.block.family.marginal
        return self.build(kind, *self.factor.eta.unbind(-1))

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        free = self.factor.quantile(torch.special.ndtri(levels)[:, None])
        return self.latent.constrain(self.site_share(free))


class DirichletMarginal(_Parametric):
    """The marginal of a site whose vectors each have a Dirichlet."""

    unit_rank = 1

    def distribution(self) -> Any:
        return self.build(dist.Dirichlet, self.factor.eta)

    def median(self) -> Tensor:
        """Return the mean, because the medians of the elements do not sum to one."""
        return self.distribution().mean

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        """Return the quantiles of each element's own marginal, Beta(αₖ, Σα - αₖ)."""
        eta = self.factor.eta
        elements = Beta(torch.stack([eta, eta.sum(-1, True) - eta], -1).reshape(-1, 2))
        logits = elements.quantile(torch.special.ndtri(levels)[:, None])
        return logits.sigmoid().reshape(-1, *self.latent.shape)


class WishartMarginal(_Parametric):
    """The marginal of a site whose matrices each have a Wishart."""

    unit_rank = 2

    def distribution(self) -> Any:
        scale_tril = torch.linalg.cholesky(self.factor.scale)
        return self.build(
            lambda df, tril: BartlettWishart(df, scale_tril=tril), self.factor.df, scale_tril
        )

    def median(self) -> Tensor:
        """Return the mean, which is sure to be positive definite, unlike the elements' medians."""
        return self.shaped(self.factor.mean_matrix).to(self.dtype)

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        """Estimate the quantiles from fixed draws, made by Bartlett's decomposition."""
        tril = torch.linalg.cholesky(self.factor.scale)
        count, order, _ = tril.shape
        # Diagonal entry i needs a χ² with df - i degrees of freedom: twice a Gamma((df - i) / 2).
        gamma_shapes = (self.factor.df[:, None] - torch.arange(order, device=tril.device)) / 2
        # Each Gamma draw takes two standard normals, and each entry of a matrix takes one.
        noise = fixed_noise(DRAWS, count * order * (2 + order), tril)
        gamma_noise, normals = noise.split([2 * count * order, tril.numel()], -1)
        chi2 = 2 * log_draw(gamma_shapes.reshape(-1), gamma_noise).exp().reshape(-1, count, order)
        draws = bartlett_draw(tril, chi2, normals.reshape(-1, *tril.shape))
        return empirical_quantiles(draws.reshape(-1, *self.latent.shape), levels)


class ConjugatePointMarginal(PointMarginal):
    """A point estimate of probabilities or of precision matrices, which takes EM's step."""

    def median(self) -> Tensor:
        value = self.record.block.family.from_units(self.factor.value_in_place_of_draws)
        return value.reshape(self.latent.shape).to(self.dtype, copy=True)


class DiscreteMarginal(Marginal):
    """The marginal of a site whose elements each take one of K states."""

    @property
    def probs(self) -> Tensor:
        """The ``(*free_shape, K)`` probabilities of the states."""
        flat = self.factor.probs[self.record.block.free_spans[self.latent.name]]
        return flat.reshape(*self.latent.free_shape, self.latent.states)

    def distribution(self) -> Any:
        name = family_name(self.latent, self.record.block)
        probs = self.probs
        if name == "Bernoulli":
            marginal = dist.Bernoulli(logits=bernoulli.natural_parameters(probs)[0].to(self.dtype))
        else:
            marginal = getattr(dist, name)(logits=safe_log(probs).to(self.dtype))
        return marginal.to_event(self.latent.event_dim - len(marginal.event_shape))

    def coordinates_wide(self, natural: bool) -> tuple[Tensor, ...]:
        """Return a Bernoulli's logit or P(1), and otherwise log p or p for every state."""
        if family_name(self.latent, self.record.block) == "Bernoulli":
            convert = bernoulli.natural_parameters if natural else bernoulli.mean_parameters
            return convert(self.probs)
        return (safe_log(self.probs) if natural else self.probs,)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the moments of the state's number, or of each indicator of a one-hot site."""
        probs = self.probs.to(self.dtype)
        if not self.latent.is_elementwise:
            return probs, probs * (1 - probs)
        states = torch.arange(self.latent.states, dtype=self.dtype, device=probs.device)
        mean = probs @ states
        return mean, (probs * (states - mean.unsqueeze(-1)).square()).sum(-1)

    def median(self) -> Tensor:
        """Return the most probable state, since the order of the states seldom means anything."""
        return self.latent.constrain(self.probs.argmax(-1))

    def quantiles_wide(self, levels: Tensor) -> Tensor:
        """Return the least state, or indicator, whose cumulative probability reaches each level."""
        levels = levels.reshape(-1, *[1] * self.probs.dim())
        if not self.latent.is_elementwise:
            return 1 - self.probs < levels
        return (self.probs.cumsum(-1)[..., :-1] < levels).sum(-1)


def _marginal_class(record: Record) -> type[Marginal]:
    """Return the class that reads a marginal from the record, by the traits of its family."""
    family = record.block.family
    if record.block.structure.is_point:
        return ConjugatePointMarginal
    if record.precision:
        return TiedMarginal
    if family.is_point:
        return PointMarginal
    if family.has_scale_matrix:
        return GaussianMarginal if family.is_gaussian else StudentMarginal
    if family.is_discrete:
        return DiscreteMarginal
    return (ScalarMarginal, DirichletMarginal, WishartMarginal)[family.unit_rank]


def marginal_of(latent: Latent, record: Record, stored: torch.dtype) -> Marginal:
    """Return the latent's marginal under the record's factor.

    It is in the ``stored`` type of the parameters, which follows ``.to``, unless the block mixes
    latents of several types.
    """
    dtype = stored if record.block.has_one_dtype else latent.dtype
    return _marginal_class(record)(latent, record, dtype)


def family_name(latent: Latent, block: Block) -> str:
    """Return the name that ``explain`` gives the latent's q."""
    if block.family.is_discrete:
        if not latent.is_elementwise:
            return "OneHotCategorical"
        return "Bernoulli" if latent.states == 2 and not latent.holds_indices else "Categorical"
    if block.is_point:
        return Point.label
    if not block.family.is_gaussian:
        return block.family.label
    if latent.is_real:
        return "MultivariateNormal" if is_joint(latent, block) else "Normal"
    return "LogNormal" if latent.is_positive else "TransformedNormal"
