"""The result of planning: the factors of q, and the pieces of the log joint in their terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, ConditionalBody
from pyro_cvi.compiler.forms.ranges import unproven_bounds
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.vector_tables import VectorTable, vector_tables
from pyro_cvi.factors.designs.base import Design, Selection
from pyro_cvi.factors.factor import Factor, SampledMessage
from pyro_cvi.factors.structure import Structure
from pyro_cvi.tracing.bounds import Bound
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.trace import Term, Trace
from pyro_cvi.utils.numerics import compact
from pyro_cvi.utils.ranks.base import Ranks

# A dense factorization of this many coordinates takes about a second per step.
MAX_DENSE = 4096
# Sampled curvature between D coordinates takes 4 D draws per step.
MAX_SAMPLED_DENSE = 512
# From this many rows, it pays to find out that adding or multiplying would change nothing.
_MANY_ROWS = 4096


@dataclass(frozen=True)
class Options:
    families: Mapping[str, str] = field(default_factory=dict)  # their keys, by site
    covariance: str = "auto"
    method: Method = Method()
    points: frozenset[str] = frozenset()  # the sites that get a point estimate
    # For a guide of the user's: the structure that it gives each site.
    structures: Mapping[str, type[Structure]] = field(default_factory=dict)
    shared: frozenset[str] = frozenset()  # its sites that will get a message from outside the plan
    masked: frozenset[str] = frozenset()  # its sites that it masks


class FactorTerms(Protocol):
    """Terms that are functions of a Gaussian factor, and not of its latents."""

    @property
    def is_traced(self) -> bool:
        """Whether the trace has them too, as constants at the factor with which it ran."""

    def message(self, factor: Factor) -> SampledMessage: ...

    @property
    def most_rate(self) -> float: ...

    def value(self, factor: Factor) -> Tensor: ...


@dataclass(frozen=True)
class Predictor:
    """offset + Σ_blocks A u. Vectors that are the same in all rows may have just one."""

    offset: Tensor
    designs: dict[int, Design]  # by block number

    @cached_property
    def has_offset(self) -> bool:
        return not self.designs or len(self.offset) < _MANY_ROWS or bool(compact(self.offset).any())


@dataclass(frozen=True)
class Columns:
    """The E predictors of a cubature. A block's design gives those that it has a share in."""

    offset: Tensor  # (R, E)
    designs: dict[int, Design]
    elements: dict[int, tuple[int, ...]]
    shared: int
    width: int
    power: int


@dataclass(frozen=True)
class ProductSide:
    vectors: Predictor  # (V, E)
    row: Tensor  # (R,), which vector each row uses


@dataclass(frozen=True, eq=False)
class BlockPiece:
    """A piece whose latents are coordinates of blocks. The other fields are as in ``Piece``."""

    site: str
    body: Body
    weight: Tensor
    body_blocks: frozenset[int]
    exponent: Predictor | None = None
    conditions: tuple[tuple[int, Selection], ...] = ()
    predictor: Predictor | None = None
    function: RowFunction | None = None
    is_smooth: bool = False
    columns: Columns | None = None
    conditional: ConditionalBody | None = None
    matrix: tuple[int, Tensor] | None = None
    product: tuple[Tensor, ProductSide, ProductSide] | None = None
    node: Node | None = None
    positions: Tensor | None = None

    @property
    def exponent_blocks(self) -> frozenset[int]:
        return frozenset(self.exponent.designs if self.exponent else ())

    @cached_property
    def has_weight(self) -> bool:
        return len(self.weight) < _MANY_ROWS or bool((compact(self.weight) != 1).any())

    @property
    def has_random_scale(self) -> bool:
        return bool(self.exponent or self.conditions)


@dataclass(frozen=True)
class ConjugatePair:
    """A Gaussian block is conditional on this Gamma or Wishart block, which scales it."""

    precision: int
    owner: Tensor | None  # which element of a Gamma scales each coordinate


@dataclass
class Plan:
    trace: Trace
    blocks: list[Block]  # in the order of their updates
    pieces: list[BlockPiece]  # with the many small pieces of a loop fused
    site_pieces: list[BlockPiece]  # and as each site gave them
    constants: dict[str, Tensor]  # by site
    handling: dict[str, tuple[str, str]]  # the kind of each site, and the reason for it
    ties: dict[int, ConjugatePair]  # by the number of the Gaussian block
    method: Method = Method()
    placeholders: frozenset[str] = frozenset()  # the sites whose masked elements have one
    outside: Mapping[int, FactorTerms] = field(default_factory=dict)  # by block
    rough: frozenset[str] = frozenset()  # with draws by row, the sites that have a kink or a jump
    totals: Mapping[int, int] = field(default_factory=dict)  # free sizes of the sharded blocks
    narrow: frozenset[int] = frozenset()  # the blocks that have a narrow design, on any rank
    terms: Sequence[Term] = ()  # that the pieces and the constants add up to
    is_checked: bool = False  # against a plain run of the program
    is_checked_at_optimum: bool = False
    is_confirmed: bool = False  # that check reached every site, and found each as it was traced

    def allows_float32(self, number: int, factor: Factor) -> bool:
        """Whether products in float32 serve this q."""
        return number in self.narrow and factor.condition_estimate <= self.method.most_condition

    @property
    def ranks(self) -> Ranks:
        return self.trace.program.ranks

    def share(self, number: int) -> float:
        """With which a quantity of one block counts, in a sum over the ranks."""
        return 1.0 if self.blocks[number].is_sharded else 1 / self.ranks.count

    def total(self, number: int, value: float) -> float:
        """A quantity of one block, over the rows of all ranks."""
        return self.ranks.total(self.share(number) * value)

    def free_size(self, number: int) -> int:
        """Over the rows of all ranks."""
        return self.totals.get(number, self.blocks[number].free_size)

    @cached_property
    def is_one_step(self) -> bool:
        """Whether one full step takes q to its optimum."""
        if len(self.blocks) - len(self.ties) > 1 or any(block.note for block in self.blocks):
            return False
        return all(map(self.is_conjugate, range(len(self.blocks))))

    @cached_property
    def has_local_optima(self) -> bool:
        """Whether the model is a mixture or a factorization."""
        return any(piece.conditions or piece.product for piece in self.pieces)

    @cached_property
    def bounds(self) -> list[Bound]:
        """The supports and the arguments' ranges that some values of the latents may break."""
        return unproven_bounds(self.trace)

    @cached_property
    def places(self) -> dict[BlockPiece, int]:
        return {bound: place for place, bound in enumerate((*self.site_pieces, *self.pieces))}

    @cached_property
    def conjugate_parts(self) -> dict[int, "Plan"]:
        """By block, the plan without the sites that are not conjugate in it, once it is needed."""
        return {}

    @cached_property
    def tables(self) -> dict[BlockPiece, VectorTable]:
        return vector_tables(self.pieces)

    @cached_property
    def with_tied_sites(self) -> list[int]:
        return [n for n, block in enumerate(self.blocks) if block.structure.has_tied_sites]

    @cached_property
    def opaque(self) -> list[BlockPiece]:
        return [bound for bound in self.pieces if bound.body is Body.OPAQUE]

    @cached_property
    def sampled_blocks(self) -> frozenset[int]:
        if self.method.expands:
            return frozenset()
        if self.trace.escape:
            return frozenset(
                n for n, block in enumerate(self.blocks) if not block.latents[0].is_hidden
            )
        return frozenset().union(*(bound.body_blocks for bound in self.opaque))

    @cached_property
    def tied_precisions(self) -> dict[int, int]:
        """For each precision's block that is stepped and saved with a Gaussian, that Gaussian's."""
        return {tie.precision: number for number, tie in self.ties.items()}

    @cached_property
    def touching(self) -> list[list[BlockPiece]]:
        """The pieces that depend on each block."""
        lists: list[list[BlockPiece]] = [[] for _ in self.blocks]
        for bound in self.pieces:
            conditioned = (number for number, _ in bound.conditions)
            for number in bound.body_blocks.union(bound.exponent_blocks, conditioned):
                lists[number].append(bound)
        return lists

    def is_linear(self, bound: BlockPiece, number: int) -> bool:
        """Whether the piece is linear in the block's sufficient statistics."""
        if number in bound.exponent_blocks:
            return bool(self.blocks[number].family.power)
        if number in bound.body_blocks:
            return bound.body not in NOT_CLOSED
        return sum(other == number for other, _ in bound.conditions) <= 1

    def by_gradient(self, number: int) -> bool:
        family = self.blocks[number].family
        return not family.has_natural_step or (family.is_gaussian and self.method.follows_gradient)

    def is_conjugate(self, number: int) -> bool:
        """Whether a full step takes the block to its optimum given the others."""
        if number in self.sampled_blocks or number in self.outside or self.by_gradient(number):
            return False
        return all(self.is_linear(bound, number) for bound in self.touching[number])
