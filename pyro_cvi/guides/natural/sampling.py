"""The sample statements of the guide."""

import contextlib
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from pyro_cvi.factors.families.markov_chain import MarkovChain
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.normal_gamma import NormalGamma
from pyro_cvi.factors.gaussian.normal_wishart import NormalWishart
from pyro_cvi.factors.gaussian.student import Student
from pyro_cvi.posterior.family_marginals import marginal_of
from pyro_cvi.posterior.layout import Record
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.numerics import broadcast_shapes


class BlockNormal(dist.TorchDistribution):
    """A Gaussian factor of any structure, or a Student-t one, as a Pyro distribution.

    Its event is the block's ``(D,)`` unconstrained values, and one draw takes ``noises`` standard
    normals. If the model lacks some coordinates, the ``(D,)`` mask ``kept`` marks the others, and
    the density is theirs alone.
    """

    arg_constraints = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(
        self, factor: Gaussian | Student, noises: int, dtype: torch.dtype, kept: Tensor | None
    ) -> None:
        self.factor = factor
        self.noises = noises
        self.dtype = dtype
        self.kept = kept
        super().__init__(torch.Size(), factor.mean.shape, validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.factor.mean.new_empty(*sample_shape, self.noises).normal_()
        return self.factor.draw(noise).to(self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.factor.log_prob(value.to(self.factor.mean), self.kept).to(self.dtype)


class BlockChain(dist.TorchDistribution):
    """The states of a Markov chain factor as a Pyro distribution."""

    arg_constraints = {}
    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)

    def __init__(self, factor: MarkovChain, dtype: torch.dtype) -> None:
        self.factor = factor
        self.dtype = dtype
        super().__init__(torch.Size(), factor.previous.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.factor.sample(tuple(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.factor.log_prob(value).to(self.dtype)


def _scaled(scale: float, row_weights: Tensor | None = None) -> Any:
    """Return a context that scales sites by ``scale``, and by any weights of their rows."""
    if row_weights is not None:
        return poutine.scale(scale=scale * row_weights)
    return contextlib.nullcontext() if scale == 1 else poutine.scale(scale=scale)


class Sampler:
    """Issues the sample statements of one call of the guide, and collects their ``values``.

    The ``latents`` must be in the rows that the ``plates`` have chosen.
    """

    def __init__(self, plates: Mapping[str, Any], latents: Mapping[str, Latent]) -> None:
        self.plates = plates
        self.latents = latents
        self.values: dict[str, Tensor] = {}

    def site(self, latent: Latent, distribution: Any) -> Tensor:
        """Sample one of the model's latents under its scale and plates, and return its value."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(_scaled(latent.repeats, latent.row_weights))
            for frame in latent.frames:
                stack.enter_context(self.plates[frame.name])
            self.values[latent.name] = pyro.sample(latent.name, distribution)
        return self.values[latent.name]

    def record(self, record: Record, dtype: torch.dtype) -> None:
        """Sample all the latents of a record, whose parameters are stored in ``dtype``."""
        block = record.block
        if all(latent.is_auxiliary for latent in block.latents):
            return
        # A Binomial's values are floats, which a Categorical cannot give.
        has_counts = any(
            latent.states > 2 and latent.is_elementwise and not latent.holds_indices
            for latent in block.latents
        )
        if record.precision:
            self.tied(record, record.precision, dtype)
        elif block.family.is_point:
            self.deltas(record, record.factor.mean, dtype)
        elif block.family.has_scale_matrix or block.structure.is_markov or has_counts:
            self.deltas(record, self.auxiliary(record, dtype), dtype)
        else:
            for latent in block.latents:
                self.site(latent, marginal_of(latent, record, dtype).distribution())

    def auxiliary(self, record: Record, dtype: torch.dtype) -> Tensor:
        """Draw a whole block at once, at a site that the model does not have.

        The result holds unconstrained values or state numbers, in the shape ``(..., free_size)``.
        """
        factor = record.posterior
        block = record.block
        joint: Any
        if block.structure.is_markov:
            joint = BlockChain(factor, dtype)
        elif block.family.is_discrete:
            joint = dist.Categorical(factor.probs.to(dtype)).to_event(1)
        else:
            kept = None
            for latent in block.latents:
                if latent.is_auxiliary:
                    if kept is None:
                        kept = torch.ones_like(factor.mean, dtype=torch.bool)
                    kept[block.spans[latent.name]] = False
            joint = BlockNormal(factor, block.noise_size, dtype, kept)
        with _scaled(block.latents[0].scale):
            return pyro.sample(f"_{block.names[0]}_block", joint, infer={"is_auxiliary": True})

    def deltas(
        self, record: Record, flat: Tensor, dtype: torch.dtype, spread: Tensor | None = None
    ) -> None:
        """Give each latent its share of the ``(..., free_size)`` draw ``flat``, at a Delta site.

        A Delta's log-density is -log |det J| for the map from the draw to the value, so that the
        guide's density is that of the values. A point estimate has no such term. ``spread`` is the
        factor by which each coordinate of a tied Gaussian was stretched after it was drawn.
        """
        log_spreads = dict(record.block.unpack(spread.log())) if spread is not None else {}
        for latent, free in record.block.unpack(flat):
            if latent.is_auxiliary:
                continue
            if not latent.subsamples and not log_spreads:
                # The block was drawn in all its rows, of which the plates may have chosen some.
                latent = self.latents[latent.name]
                for subsample in latent.subsamples:
                    free = free.index_select(flat.dim() - 1 + subsample.axis, subsample.rows)
            # Plates around the whole guide (particles) line up with the site's own batch axes.
            batch = broadcast_shapes(flat.shape[:-1], latent.shape[: latent.batch_rank])
            free = free.reshape(batch + latent.free_shape[latent.batch_rank :])
            log_density: Any = 0.0
            if latent.states:
                value = latent.constrain(free)
            else:
                site_dtype = marginal_of(latent, record, dtype).dtype
                value, log_jacobian = latent.constrain_with_jacobian(free.to(site_dtype))
                if log_spreads:  # a tied site is real, so the stretch is its whole Jacobian
                    log_jacobian = log_spreads[latent].reshape(free.shape).to(value)
                if not record.block.family.is_point:
                    log_density = -sum_rightmost(log_jacobian, log_jacobian.dim() - len(batch))
            self.site(latent, dist.Delta(value, log_density, event_dim=latent.event_dim))

    def tied(self, record: Record, precision: Record, dtype: torch.dtype) -> None:
        """Sample a precision, and then the Gaussian that is tied to it, given that value."""
        (precision_site,) = precision.block.latents
        gaussian = record.factor
        marginal = marginal_of(precision_site, precision, dtype).distribution()
        value = self.site(precision_site, marginal)
        if record.owner is not None:
            # With a Gamma, a draw at the mean precision is stretched to suit the drawn precision.
            flat = self.auxiliary(record, dtype)
            joint = NormalGamma(gaussian, precision.factor, record.owner)  # type: ignore[arg-type]
            spread = joint.spread(value.reshape(*flat.shape[:-1], -1).to(gaussian.mean))
            self.deltas(record, gaussian.mean + (flat - gaussian.mean) * spread, dtype, spread)
            return
        # With a Wishart, each vector is drawn from N(m, (κ Λ)⁻¹).
        (latent,) = record.block.latents
        kappa = NormalWishart(gaussian, precision.factor).kappa  # type: ignore[arg-type]
        kappa = kappa.reshape(*latent.shape[:-1], 1, 1).to(value)
        particles = value.shape[: value.dim() - len(precision_site.shape)]
        matrices = value.reshape(*particles, *latent.shape, -1) * kappa
        conditional = dist.MultivariateNormal(
            gaussian.mean.reshape(latent.shape).to(value), precision_matrix=matrices
        )
        self.site(latent, conditional.to_event(latent.event_dim - 1))
