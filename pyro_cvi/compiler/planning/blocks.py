"""Latents that share one factor of q, and the factor that each kind of block has."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import FACTORS, tag_of
from pyro_cvi.factors.family import Family
from pyro_cvi.factors.gaussian.bases import Basis
from pyro_cvi.factors.structure import Diagonal, Structure
from pyro_cvi.tracing.latents import Latent


def _end_to_end(sizes: dict[str, int]) -> dict[str, slice]:
    """Return the slice that each name takes when the sizes are laid end to end."""
    spans = {}
    start = 0
    for name, size in sizes.items():
        spans[name] = slice(start, start + size)
        start += size
    return spans


@dataclass(frozen=True, eq=False)
class Block:
    """The latents that share one factor of q, with that factor's family and structure.

    The latents lie end to end, in two layouts. ``spans`` is that of the factor's coordinates, which
    may be sufficient statistics. ``free_spans`` is that of a draw.
    """

    latents: tuple[Latent, ...]
    family: type[Family]
    structure: type[Structure] = Diagonal
    note: str = ""  # why the structure drops correlations that the model has
    pattern: Tensor | None = None  # a chain's previous units, or the members of Gaussian groups
    bases: Mapping[str, Basis] = field(default_factory=dict)  # of latents held in other coordinates

    @property
    def tag(self) -> str:
        """The name under which the catalogue has this family with this structure."""
        return tag_of(self.family, self.structure)

    @property
    def factor_class(self) -> Any:
        return FACTORS[self.tag]

    @property
    def is_point(self) -> bool:
        """Whether q is a single value, of any kind."""
        return self.family.is_point or self.structure.is_point

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(latent.name for latent in self.latents)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The slice of the factor's coordinates that belongs to each latent."""
        sizes = {latent.name: self.family.coordinate_count(latent) for latent in self.latents}
        return _end_to_end(sizes)

    @cached_property
    def free_spans(self) -> dict[str, slice]:
        """The slice of a draw's unconstrained values, or state numbers, for each latent."""
        return _end_to_end({latent.name: latent.size for latent in self.latents})

    @cached_property
    def based_spans(self) -> list[tuple[slice, Basis]]:
        """The span and the basis of each latent that is held in other coordinates."""
        return [(self.spans[name], self.bases[name]) for name in self.names if name in self.bases]

    @cached_property
    def has_one_dtype(self) -> bool:
        return len({latent.dtype for latent in self.latents}) == 1

    @property
    def free_size(self) -> int:
        """The number of unconstrained values, or state numbers, in one draw."""
        return self.free_spans[self.names[-1]].stop

    @property
    def size(self) -> int:
        """The number of the factor's coordinates, D."""
        size = self.spans[self.names[-1]].stop
        if self.structure.is_markov:
            # Each state's indicator comes with one for each state of the previous unit.
            return size * (1 + self.latents[0].states)
        return size

    @property
    def noise_size(self) -> int:
        """The number of standard normals that one draw takes."""
        return self.family.noise_size(self.size, self.free_size)

    @property
    def is_local(self) -> bool:
        return self.latents[0].is_local

    @property
    def is_sharded(self) -> bool:
        return self.latents[0].is_sharded

    @cached_property
    def weight(self) -> Tensor | float:
        """The weight of the block's entropy in the ELBO.

        If it differs between the U units of a discrete block, it is a ``(U,)`` tensor.
        """
        if any(latent.row_weights is not None for latent in self.latents):
            return torch.cat([latent.scale * latent.unit_weights() for latent in self.latents])
        first = self.latents[0]
        return first.scale if first.hidden_weight is None else first.hidden_weight

    def unpack(self, flat: Tensor) -> Iterator[tuple[Latent, Tensor]]:
        """Yield each latent with its ``(..., *free_shape)`` share of ``(..., free_size)`` draws."""
        for latent in self.latents:
            share = flat[..., self.free_spans[latent.name]]
            yield latent, share.reshape(flat.shape[:-1] + latent.free_shape)
