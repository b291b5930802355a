"""The result of planning: the factors of q, and the pieces of the log joint in their terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from pyro_cvi.design import Design
from pyro_cvi.families.factor import Factor
from pyro_cvi.families.gamma import Gamma
from pyro_cvi.forms.pieces import Body, Piece
from pyro_cvi.gaussian.dense import DenseGaussian
from pyro_cvi.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.gaussian.dual import DualGaussian
from pyro_cvi.gaussian.point import DensePoint, DiagonalPoint
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.trace import Trace

GAUSSIAN, GAMMA, POINT = "gaussian", "gamma", "point"

# Saved parameters are named by these tags, so none may change.
FACTORS: dict[str, type[Factor]] = {
    "gaussian-dense": DenseGaussian,
    "gaussian-dual": DualGaussian,
    "gaussian-diagonal": DiagonalGaussian,
    "point-dense": DensePoint,
    "point-diagonal": DiagonalPoint,
    "gamma-diagonal": Gamma,
}

# A dense factorization of this many coordinates takes about a second per step.
MAX_DENSE = 4096
# Sampled curvature between D coordinates takes 4 D draws per step.
MAX_SAMPLED_DENSE = 512


@dataclass(frozen=True)
class Options:
    families: Mapping[str, str] = field(default_factory=dict)
    covariance: str = "auto"
    expectation: str = "auto"


@dataclass(frozen=True)
class Block:
    """Latents that share one factor of q, laid end to end."""

    latents: tuple[Latent, ...]
    family: str
    structure: str
    note: str = ""  # why the structure drops correlations that the model has

    @property
    def tag(self) -> str:
        return f"{self.family}-{self.structure}"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(latent.name for latent in self.latents)

    @cached_property
    def spans(self) -> dict[str, slice]:
        spans, start = {}, 0
        for latent in self.latents:
            spans[latent.name] = slice(start, start + latent.size)
            start += latent.size
        return spans

    @cached_property
    def size(self) -> int:
        return sum(latent.size for latent in self.latents)

    def unpack(self, flat: Tensor) -> Iterator[tuple[Latent, Tensor]]:
        """Each latent's share of ``(..., D)`` coordinates, in its unconstrained shape."""
        for latent in self.latents:
            share = flat[..., self.spans[latent.name]]
            yield latent, share.reshape(flat.shape[:-1] + latent.free_shape)


@dataclass(frozen=True)
class Predictor:
    """offset + Σ_blocks A u, in R rows."""

    offset: Tensor
    designs: dict[int, Design]  # by block number


@dataclass(frozen=True, eq=False)
class BoundPiece:
    site: str
    piece: Piece
    exponent: Predictor | None
    predictor: Predictor | None
    body_blocks: frozenset[int]

    @property
    def exponent_blocks(self) -> frozenset[int]:
        return frozenset(self.exponent.designs if self.exponent else ())


@dataclass
class Plan:
    trace: Trace
    blocks: list[Block]  # in the order of their updates
    pieces: list[BoundPiece]
    constants: dict[str, Tensor]  # by site
    sampled_reasons: dict[str, str]  # by site

    @cached_property
    def opaque(self) -> list[BoundPiece]:
        return [bound for bound in self.pieces if bound.piece.body is Body.OPAQUE]

    @cached_property
    def sampled_blocks(self) -> frozenset[int]:
        if self.trace.escape:
            return frozenset(range(len(self.blocks)))
        return frozenset().union(*(bound.body_blocks for bound in self.opaque))

    @cached_property
    def touching(self) -> list[list[BoundPiece]]:
        """The pieces that depend on each block."""
        lists: list[list[BoundPiece]] = [[] for _ in self.blocks]
        for bound in self.pieces:
            for number in bound.body_blocks | bound.exponent_blocks:
                lists[number].append(bound)
        return lists

    def nonconjugate_blocks(self, bound: BoundPiece) -> set[int]:
        """The blocks in whose sufficient statistics the piece is not linear."""
        found = {number for number in bound.exponent_blocks if self.blocks[number].family != GAMMA}
        return (
            found | bound.body_blocks if bound.piece.body in (Body.KERNEL, Body.OPAQUE) else found
        )

    def is_conjugate(self, number: int) -> bool:
        """Whether a full step takes the block to its optimum given the others."""
        return number not in self.sampled_blocks and not any(
            number in self.nonconjugate_blocks(bound) for bound in self.touching[number]
        )
