"""Latents that share one factor of q, and the factor that each kind of block has."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.factors.families.catalogue import FAMILIES, derived_from
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.gamma import Gamma
from pyro_cvi.factors.families.markov_chain import MarkovChain
from pyro_cvi.factors.families.matrix_point import MatrixPoint
from pyro_cvi.factors.families.simplex_point import BetaPoint, SimplexPoint
from pyro_cvi.factors.gaussian.bases import Basis
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.bordered import ArrowGaussian, ChainGaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.dual import DualGaussian
from pyro_cvi.factors.gaussian.point import (
    ArrowPoint,
    BlockPoint,
    ChainPoint,
    DensePoint,
    DiagonalPoint,
)
from pyro_cvi.factors.gaussian.student import DenseStudent, DiagonalStudent
from pyro_cvi.tracing.latents import Latent

GAUSSIAN, POINT, STUDENT = "gaussian", "point", "studentt"
GAMMA, BETA, DIRICHLET = "gamma", "beta", "dirichlet"
WISHART, CATEGORICAL = "wishart", "categorical"
UNCONSTRAINED = (GAUSSIAN, POINT)
SCALED = (*UNCONSTRAINED, STUDENT)  # a location and a scale matrix, which latents can share
GAMMA_POWERS = {key: own.factor.power for key, own in derived_from(Gamma).items()}
INDUCING = "inducing"  # the structure of a sparse GP's values, whose q is held by the GP itself

# Saved parameters are named by these tags, so none may change.
FACTORS: dict[str, Any] = {
    "gaussian-dense": DenseGaussian,
    "gaussian-dual": DualGaussian,
    "gaussian-blocks": BlockGaussian,
    "gaussian-chain": ChainGaussian,
    "gaussian-arrow": ArrowGaussian,
    "gaussian-diagonal": DiagonalGaussian,
    "point-dense": DensePoint,
    "point-blocks": BlockPoint,
    "point-chain": ChainPoint,
    "point-arrow": ArrowPoint,
    "point-diagonal": DiagonalPoint,
    "studentt-dense": DenseStudent,
    "studentt-diagonal": DiagonalStudent,
    "beta-point": BetaPoint,
    "dirichlet-point": SimplexPoint,
    "wishart-point": MatrixPoint,
    **{f"{key}-diagonal": own.factor for key, own in FAMILIES.items()},
    "categorical-diagonal": Categorical,
    "categorical-chain": MarkovChain,
}


def coordinate_count(latent: Latent, family: str) -> int:
    elements = math.prod(latent.shape)
    if family == WISHART:
        return math.prod(latent.shape[:-2]) + 2 * elements
    counts = {BETA: 2 * elements, DIRICHLET: elements, CATEGORICAL: latent.size * latent.states}
    return counts.get(family, latent.size)


def _end_to_end(sizes: dict[str, int]) -> dict[str, slice]:
    spans, start = {}, 0
    for name, size in sizes.items():
        spans[name] = slice(start, start + size)
        start += size
    return spans


@dataclass(frozen=True, eq=False)
class Block:
    latents: tuple[Latent, ...]
    family: str
    structure: str
    note: str = ""  # why the structure drops correlations that the model has
    pattern: Tensor | None = None  # a chain's previous units, or the members of Gaussian groups
    bases: Mapping[str, Basis] = field(default_factory=dict)  # of latents held in other coordinates

    @property
    def tag(self) -> str:
        return f"{self.family}-{self.structure}"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(latent.name for latent in self.latents)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Of each latent among the factor's coordinates."""
        return _end_to_end(
            {each.name: coordinate_count(each, self.family) for each in self.latents}
        )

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
        return own * (1 + self.latents[0].states) if self.is_markov_chain else own

    @property
    def is_markov_chain(self) -> bool:
        return self.family == CATEGORICAL and self.structure == "chain"

    @property
    def noise_size(self) -> int:
        if self.family == STUDENT:
            return 3 * self.size
        return self.free_size if self.family in (*UNCONSTRAINED, CATEGORICAL) else 2 * self.size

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
