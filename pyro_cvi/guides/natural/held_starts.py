"""Make the factor for a block from what ``AutoNatural`` holds, or from its starting locations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import (
    BETA,
    CATEGORICAL,
    FACTORS,
    GAMMA_POWERS,
    SCALED,
    WISHART,
    Block,
)
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.factors.families.markov_chain import MarkovChain
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.bases import Basis
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.factors.gaussian.student import Student
from pyro_cvi.fitting.initialization.start import START_SD
from pyro_cvi.guides.natural.carrying import carried_over
from pyro_cvi.guides.natural.rows import is_subsampled
from pyro_cvi.posterior.layout import Record
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.numerics import Workspace

_START_COUNTS = 10.0  # per component of a Dirichlet, and beyond the order for a Wishart


@dataclass
class HeldStarts:
    """Makes a factor for any block: from the held marginals of its latents, or else anew."""

    held: Sequence[Record]
    locations: Mapping[str, Tensor]  # unconstrained, over all rows
    space: Workspace
    follows: bool = False  # the model has parameters that are being learned

    def __post_init__(self) -> None:
        self.by_names = {part.block.names: part for record in self.held for part in record.parts()}
        self.holders = {name: part for names, part in self.by_names.items() for name in names}

    @cached_property
    def seeds(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.locations)}

    def is_new(self, block: Block) -> bool:
        return self.holders.keys().isdisjoint(block.names)

    def is_faithful(self, block: Block) -> bool:
        """Whether the block's factor is exactly what the guide holds, if it holds anything."""
        if self.is_new(block) or block.family == CATEGORICAL or block.is_local:
            return True
        if carried_over(block, self.by_names.get(block.names), self.follows):
            return True
        parts = [self.holders.get(name) for name in block.names]
        return not block.bases and all(
            x
            and not x.block.bases
            and x.block.family == block.family
            and (x.block.structure == "diagonal" or x.block.size == 1)
            for x in parts
        )

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        if carried := carried_over(block, self.by_names.get(block.names), self.follows):
            return carried
        if block.family == CATEGORICAL:
            states = block.latents[0].states
            if block.pattern is None:
                return Categorical(self.space.real(1 / states).expand(block.free_size, states))
            return MarkovChain(
                self.space.ones(block.free_size, states, states) / states, block.pattern
            )
        pairs = (
            self._moments(each, block.bases.get(each.name), sd, jitter) for each in block.latents
        )
        mean, variance = map(torch.cat, zip(*pairs, strict=True))
        if block.family in SCALED:
            return FACTORS[block.tag].independent(mean, variance, block.pattern)
        if block.family in GAMMA_POWERS:
            return FACTORS[block.tag].near(mean, variance)
        value = block.latents[0].constrain(mean.reshape(block.latents[0].free_shape))
        if block.family == WISHART:
            matrices = value.reshape(-1, *value.shape[-2:])
            df = self.space.ones(len(matrices)) * (value.shape[-1] + _START_COUNTS)
            return FACTORS[block.tag](
                df, torch.linalg.cholesky(df[:, None, None] * matrices.inverse())
            )
        value = torch.stack([value, 1 - value], -1) if block.family == BETA else value
        return FACTORS[block.tag](
            _START_COUNTS * value.shape[-1] * value.reshape(-1, value.shape[-1])
        )

    def _moments(
        self, latent: Latent, basis: Basis | None, sd: float, jitter: float
    ) -> tuple[Tensor, Tensor]:
        part, variance, has_all_rows = self.holders.get(latent.name), None, True
        if part and isinstance(part.factor, (Gaussian, Gamma, Point, Student)):
            span = part.block.spans[latent.name]
            mean, jitter = part.posterior.mean[span], 0.0
            variance = None if basis else part.posterior.marginal_variance[span]
            has_all_rows = not is_subsampled(part.block)
        else:
            mean = self.space.real(self.locations[latent.name]).reshape(-1)
        mean = basis.inverse(self.space.real(mean)) if basis else mean
        variance = mean.new_full((), sd**2).expand(mean.shape) if variance is None else variance
        if jitter:
            generator = torch.Generator().manual_seed(self.seeds[latent.name])
            noise = torch.randn(len(mean), generator=generator, device="cpu", dtype=torch.float32)
            mean = mean + jitter * sd * self.space.real(noise)
        selects = has_all_rows and latent.subsamples
        rows = latent.positions(len(latent.free_shape)) if selects else slice(None)
        return self.space.real(mean[rows]), self.space.real(variance[rows])
