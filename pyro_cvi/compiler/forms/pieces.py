"""The pieces into which a log-density is split, each with a known expectation.

log p = constant + Σ_pieces Σ_rows weight · [conditions hold] · exp(exponent) · body
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.expansion import Product
from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.forms.predictors import Cubature
from pyro_cvi.tracing.graph import Node
from pyro_cvi.utils.numerics import Shape, broadcast_shapes

# An impossible state's log-density, made finite so that its vanishing probability can multiply it.
IMPOSSIBLE = -1e30


class Body(Enum):
    """The kind of function that a piece's weight, conditions and exponent multiply."""

    ONE = auto()
    LINEAR = auto()  # the predictor
    SQUARE = auto()  # its square
    FUNCTION = auto()  # any function of it
    CUBATURE = auto()  # a smooth function of several predictors
    CONDITIONAL = auto()  # a sum of such bodies, given a few coordinates
    QUADRATIC = auto()  # pᵀ Λ p, for a vector predictor and a Wishart latent
    PRODUCT = auto()  # the square of the predictor plus an inner product
    OPAQUE = auto()  # elements of a node


NOT_CLOSED = (Body.FUNCTION, Body.CUBATURE, Body.CONDITIONAL, Body.OPAQUE)


@dataclass(frozen=True, eq=False)
class Condition:
    """The event that, in each row, one element of a discrete latent is in a given state."""

    latent: str
    elements: Tensor  # flat positions in the latent
    states: Tensor  # broadcastable against the elements

    @property
    def shape(self) -> Shape:
        return broadcast_shapes(self.elements.shape, self.states.shape)

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Condition":
        return Condition(self.latent, move(self.elements), move(self.states))


class ConditionalBody(Protocol):
    """A term that splits into tractable pieces once the ``given`` sources have values."""

    @property
    def latents(self) -> frozenset[str]: ...

    @property
    def given(self) -> tuple[Node, ...]: ...

    def at(self, values: Mapping[Node, Tensor]) -> "Split":
        """Return the term's pieces at these values of the ``given`` sources."""


@dataclass(frozen=True, eq=False)
class Piece:
    """One summand of a log-density: Σ_rows weight · [conditions hold] · exp(exponent) · body.

    ``body`` says which of the optional fields are set.
    """

    body: Body
    weight: Tensor  # (rows,); zero only in a row that repeats another
    exponent: Affine | None = None  # (rows,), of other latents than the body's
    conditions: tuple[Condition, ...] = ()  # (rows,)
    predictor: Affine | None = None  # (rows,), or (rows, D) for a quadratic
    function: RowFunction | None = None
    is_smooth: bool = False  # whether ``function`` is known to have no kink or jump
    cubature: Cubature | None = None
    conditional: ConditionalBody | None = None
    matrix: tuple[str, Tensor] | None = None  # a Wishart latent, and which matrix: (rows,) or (1,)
    product: Product | None = None  # (rows,)
    node: Node | None = None  # what an opaque body stands for
    positions: Tensor | None = None  # of its rows in that node; None for all
    # Latents of the exponent that scale the predictor itself, as in ``tau * z``.
    scales: frozenset[str] = frozenset()

    def body_forms(self) -> Iterator[Affine]:
        """Yield the affine forms that the body reads.

        Their latents must be independent of each other's, except in a cubature.
        """
        if self.predictor:
            yield self.predictor
        if self.cubature:
            yield from self.cubature.columns
        if self.product:
            yield from (self.product.left.table, self.product.right.table)

    @property
    def body_latents(self) -> frozenset[str]:
        """The latents on which the body depends."""
        whole = self.node or self.conditional
        if whole:
            return whole.latents
        matrix_latents = frozenset([self.matrix[0]] if self.matrix else [])
        return matrix_latents.union(*(form.latents for form in self.body_forms()))

    @property
    def exponent_latents(self) -> frozenset[str]:
        return self.exponent.latents if self.exponent else frozenset()


@dataclass
class Split:
    """A log-density written as a scalar constant plus a sum of pieces."""

    constant: Tensor
    pieces: list[Piece] = field(default_factory=list)
