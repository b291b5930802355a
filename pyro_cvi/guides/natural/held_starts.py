"""Make the factor for a block from what ``AutoNatural`` holds, or from its starting locations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import (
    Block,
)
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.bases import Basis
from pyro_cvi.fitting.initialization.start import START_SD
from pyro_cvi.guides.natural.carrying import carried_over
from pyro_cvi.guides.natural.rows import is_subsampled
from pyro_cvi.posterior.layout import Record
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.utils.numerics import Workspace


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
        if self.is_new(block) or block.family.is_discrete or block.is_local:
            return True
        if carried_over(block, self.by_names.get(block.names), self.follows):
            return True
        parts = [self.holders.get(name) for name in block.names]
        return not block.bases and all(
            x
            and not x.block.bases
            and x.block.family is block.family
            and (x.block.structure.is_independent or x.block.size == 1)
            for x in parts
        )

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        if carried := carried_over(block, self.by_names.get(block.names), self.follows):
            return carried
        if block.family.is_discrete:
            mean = variance = self.space.zeros().expand(block.free_size)
        else:
            moments = [
                self._moments(latent, block.bases.get(latent.name), sd, jitter)
                for latent in block.latents
            ]
            mean, variance = map(torch.cat, zip(*moments, strict=True))
        return block.factor_class.starting_at(block.latents[0], mean, variance, block.pattern)

    def _moments(
        self, latent: Latent, basis: Basis | None, sd: float, jitter: float
    ) -> tuple[Tensor, Tensor]:
        part, variance, has_all_rows = self.holders.get(latent.name), None, True
        if part and not part.block.family.has_statistics:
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
