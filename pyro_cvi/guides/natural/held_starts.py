"""Make the factor for a block from what ``AutoNatural`` holds, or from its starting locations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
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
        """The seed of each latent's jitter, which is its position among the ``locations``."""
        return {name: position for position, name in enumerate(self.locations)}

    def is_new(self, block: Block) -> bool:
        """Return whether the guide holds none of the block's latents."""
        return self.holders.keys().isdisjoint(block.names)

    def is_faithful(self, block: Block) -> bool:
        """Return whether the block's factor is exactly what the guide holds, if it holds anything.

        Discrete and local blocks always pass.
        """
        if self.is_new(block) or block.family.is_discrete or block.is_local:
            return True
        if carried_over(block, self.by_names.get(block.names), self.follows):
            return True
        if block.bases:
            return False
        # The factor is rebuilt from marginals, which loses nothing only if they are independent.
        holders = [self.holders.get(name) for name in block.names]
        return all(
            holder
            and not holder.block.bases
            and holder.block.family is block.family
            and (holder.block.structure.is_independent or holder.block.size == 1)
            for holder in holders
        )

    def factor(self, block: Block, sd: float = START_SD, jitter: float = 0.0) -> Factor:
        """Return the held factor if it can serve the block, and otherwise one made from marginals.

        A latent without a held marginal starts at its location, with the standard deviation ``sd``.
        Its mean is moved by fixed noise on the scale of ``jitter * sd``.
        """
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
        """Return the ``(size,)`` mean and variance at which a latent starts, in its batch's rows.

        They are in the coordinates of the ``basis``, if there is one. A held variance does not
        carry over to those, so ``sd`` takes its place.
        """
        holder = self.holders.get(latent.name)
        variance = None
        has_all_rows = True
        if holder and not holder.block.family.has_statistics:
            span = holder.block.spans[latent.name]
            mean = holder.posterior.mean[span]
            if not basis:
                variance = holder.posterior.marginal_variance[span]
            jitter = 0.0
            has_all_rows = not is_subsampled(holder.block)
        else:
            mean = self.space.real(self.locations[latent.name]).reshape(-1)
        if basis:
            mean = basis.inverse(self.space.real(mean))
        if variance is None:
            variance = mean.new_full((), sd**2).expand(mean.shape)
        if jitter:
            generator = torch.Generator().manual_seed(self.seeds[latent.name])
            noise = torch.randn(len(mean), generator=generator, device="cpu", dtype=torch.float32)
            mean = mean + jitter * sd * self.space.real(noise)
        needs_selection = has_all_rows and latent.subsamples
        rows = latent.positions(len(latent.free_shape)) if needs_selection else slice(None)
        return self.space.real(mean[rows]), self.space.real(variance[rows])
