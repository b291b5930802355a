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
    """A Gaussian factor of any structure, or a Student-t one, as a Pyro distribution."""

    arg_constraints = {}
    support = dist.constraints.real_vector
    has_rsample = True

    def __init__(
        self, factor: Gaussian | Student, noises: int, dtype: torch.dtype, kept: Tensor | None
    ) -> None:
        """The density is that of the ``kept`` coordinates, if the model lacks the others."""
        self.factor, self.noises, self.dtype, self.kept = factor, noises, dtype, kept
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
        self.factor, self.dtype = factor, dtype
        super().__init__(torch.Size(), factor.previous.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.factor.sample(tuple(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.factor.log_prob(value).to(self.dtype)


def _scaled(scale: float, row_weights: Tensor | None = None) -> Any:
    if row_weights is not None:
        return poutine.scale(scale=scale * row_weights)
    return contextlib.nullcontext() if scale == 1 else poutine.scale(scale=scale)


class Sampler:
    def __init__(self, plates: Mapping[str, Any], latents: Mapping[str, Latent]) -> None:
        """The ``latents`` are in the rows that the ``plates`` have chosen."""
        self.plates, self.latents = plates, latents
        self.values: dict[str, Tensor] = {}

    def site(self, latent: Latent, distribution: Any) -> Tensor:
        with contextlib.ExitStack() as stack:
            for context in (
                _scaled(latent.repeats, latent.row_weights),
                *(self.plates[frame.name] for frame in latent.frames),
            ):
                stack.enter_context(context)
            self.values[latent.name] = pyro.sample(latent.name, distribution)
        return self.values[latent.name]

    def record(self, record: Record, dtype: torch.dtype) -> None:
        block, factor = record.block, record.factor
        # A Binomial's values are floats, which a Categorical cannot give.
        counts = any(
            each.states > 2 and each.is_elementwise and not each.holds_indices
            for each in block.latents
        )
        if all(latent.is_auxiliary for latent in block.latents):
            return
        if record.precision:
            self.tied(record, record.precision, dtype)
        elif block.family.is_point:
            self.deltas(record, factor.mean, dtype)
        elif block.family.has_scale_matrix or block.structure.is_markov or counts:
            self.deltas(record, self.auxiliary(record, dtype), dtype)
        else:
            for latent in block.latents:
                self.site(latent, marginal_of(latent, record, dtype).distribution())

    def auxiliary(self, record: Record, dtype: torch.dtype) -> Tensor:
        """Draw a whole block at once, at a site that the model does not have."""
        factor, block = record.posterior, record.block
        joint: Any
        if block.structure.is_markov:
            joint = BlockChain(factor, dtype)
        elif block.family.is_discrete:
            joint = dist.Categorical(factor.probs.to(dtype)).to_event(1)
        else:
            kept = None
            for latent in (each for each in block.latents if each.is_auxiliary):
                kept = torch.ones_like(factor.mean, dtype=torch.bool) if kept is None else kept
                kept[block.spans[latent.name]] = False
            joint = BlockNormal(factor, block.noise_size, dtype, kept)
        with _scaled(record.block.latents[0].scale):
            return pyro.sample(
                f"_{record.block.names[0]}_block", joint, infer={"is_auxiliary": True}
            )

    def deltas(
        self, record: Record, flat: Tensor, dtype: torch.dtype, spread: Tensor | None = None
    ) -> None:
        """``spread`` is the factor by which each coordinate was stretched after it was drawn."""
        stretches = dict(record.block.unpack(spread.log())) if spread is not None else {}
        for latent, free in record.block.unpack(flat):
            if latent.is_auxiliary:
                continue
            if (
                not latent.subsamples and not stretches
            ):  # the block is held and drawn in all its rows
                latent = self.latents[latent.name]
                for each in latent.subsamples:
                    free = free.index_select(flat.dim() - 1 + each.axis, each.rows)
            # Plates around the whole guide (particles) line up with the site's own batch axes.
            batch = broadcast_shapes(flat.shape[:-1], latent.shape[: latent.batch_rank])
            free = free.reshape(batch + latent.free_shape[latent.batch_rank :])
            density: Any = 0.0
            if latent.states:
                value = latent.constrain(free)
            else:
                value, jacobian = latent.constrain_with_jacobian(
                    free.to(marginal_of(latent, record, dtype).dtype)
                )
                jacobian = (
                    stretches[latent].reshape(free.shape).to(value) if stretches else jacobian
                )
                if not record.block.family.is_point:
                    density = -sum_rightmost(jacobian, jacobian.dim() - len(batch))
            self.site(latent, dist.Delta(value, density, event_dim=latent.event_dim))

    def tied(self, record: Record, precision: Record, dtype: torch.dtype) -> None:
        (scale_site,), gaussian, given = precision.block.latents, record.factor, precision.factor
        value = self.site(scale_site, marginal_of(scale_site, precision, dtype).distribution())
        if record.owner is not None:
            flat = self.auxiliary(record, dtype)
            joint = NormalGamma(gaussian, given, record.owner)  # type: ignore[arg-type]
            spread = joint.spread(value.reshape(*flat.shape[:-1], -1).to(gaussian.mean))
            self.deltas(record, gaussian.mean + (flat - gaussian.mean) * spread, dtype, spread)
            return
        (latent,), kappa = record.block.latents, NormalWishart(gaussian, given).kappa  # type: ignore[arg-type]
        particles = value.shape[: value.dim() - len(scale_site.shape)]
        matrices = value.reshape(*particles, *latent.shape, -1) * kappa.reshape(
            *latent.shape[:-1], 1, 1
        ).to(value)
        own = dist.MultivariateNormal(
            gaussian.mean.reshape(latent.shape).to(value), precision_matrix=matrices
        )
        self.site(latent, own.to_event(latent.event_dim - 1))
