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
    spans, start = {}, 0
    for name, size in sizes.items():
        spans[name] = slice(start, start + size)
        start += size
    return spans


@dataclass(frozen=True, eq=False)
class Block:
    latents: tuple[Latent, ...]
    family: type[Family]
    structure: type[Structure] = Diagonal
    note: str = ""  # why the structure drops correlations that the model has
    pattern: Tensor | None = None  # a chain's previous units, or the members of Gaussian groups
    bases: Mapping[str, Basis] = field(default_factory=dict)  # of latents held in other coordinates

    @property
    def tag(self) -> str:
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
        """Of each latent among the factor's coordinates."""
        return _end_to_end({each.name: self.family.coordinate_count(each) for each in self.latents})

    @cached_property
    def free_spans(self) -> dict[str, slice]:
        """Of each latent among the unconstrained values, or state numbers, of a draw."""
        return _end_to_end({latent.name: latent.size for latent in self.latents})

    @cached_property
    def based_spans(self) -> list[tuple[slice, Basis]]:
        return [(self.spans[name], self.bases[name]) for name in self.names if name in self.bases]

    @cached_property
    def has_one_dtype(self) -> bool:
        return len({latent.dtype for latent in self.latents}) == 1

    @property
    def free_size(self) -> int:
        return self.free_spans[self.names[-1]].stop

    @property
    def size(self) -> int:
        own = self.spans[self.names[-1]].stop
        return own * (1 + self.latents[0].states) if self.structure.is_markov else own

    @property
    def noise_size(self) -> int:
        return self.family.noise_size(self.size, self.free_size)

    @property
    def is_local(self) -> bool:
        return self.latents[0].is_local

    @property
    def is_sharded(self) -> bool:
        return self.latents[0].is_sharded

    @cached_property
    def weight(self) -> Tensor | float:
        """Of its entropy in the ELBO; for discrete latents, perhaps ``(U,)``, of each unit's."""
        latent = self.latents[0]
        if any(each.row_weights is not None for each in self.latents):
            return torch.cat([each.scale * each.unit_weights() for each in self.latents])
        return latent.scale if latent.hidden_weight is None else latent.hidden_weight

    def unpack(self, flat: Tensor) -> Iterator[tuple[Latent, Tensor]]:
        """Each latent's share of a draw, in its unconstrained shape."""
        for latent in self.latents:
            share = flat[..., self.free_spans[latent.name]]
            yield latent, share.reshape(flat.shape[:-1] + latent.free_shape)
