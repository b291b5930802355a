"""The result of planning: the factors of q, and the pieces of the log joint in their terms.

In shapes, R is the number of a piece's rows, D that of a block's coordinates, and E the length of
a vector in one row. A block is referred to by its index in ``Plan.blocks``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from torch import Tensor

from pyro_cvi.compiler.forms.integrands import RowFunction
from pyro_cvi.compiler.forms.nesting import Nesting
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
from pyro_cvi.utils.work import operations

# The most coordinates of a dense matrix. Factorizing one this large takes about a second per step.
MAX_DENSE = 4096
# The most coordinates between which a full curvature is estimated from draws. That takes 4 D draws
# per step for D coordinates. The limit decides:
#   - how far latents are joined where that is optional (joining.py);
#   - whether latents that meet a Gaussian in a sampled term become Gaussian too (grouping.py);
#   - whether a sampled block, or one that a user's guide projects, is dense (structures.py);
#   - whether the curvature of several sampled blocks is estimated together (messages/noise.py);
#   - whether a sampled model counts as large, and so may get normalized steps, momentum, a
#     multiplicative start and a looser tolerance (fitting).
# One limit serves them because they follow from each other. Below it, latents are gathered so that
# one dense Gaussian can hold their correlations. Above it, that Gaussian is unaffordable, and the
# aids in ``fitting`` make up for the slow and noisy steps of independent coordinates.
MAX_SAMPLED_DENSE = 512
# For counting work: the calls for a piece beside its designs', and for a step of one factor.
_CALLS_PER_PIECE, CALLS_PER_STEP = 6, 70
# From this many rows, it pays to find out that adding or multiplying would change nothing.
_MANY_ROWS = 4096


@dataclass(frozen=True)
class Options:
    """The choices of the user and of the guide that a plan must respect."""

    families: Mapping[str, str] = field(default_factory=dict)  # each family's key, by site
    covariance: str = "auto"
    method: Method = Method()
    points: frozenset[str] = frozenset()  # the sites that get a point estimate
    # The remaining fields describe a guide of the user's. This is the structure of each site.
    structures: Mapping[str, type[Structure]] = field(default_factory=dict)
    shared: frozenset[str] = frozenset()  # the sites that will get a message from outside the plan


class FactorTerms(Protocol):
    """Terms of the ELBO that are functions of a Gaussian factor itself, and not of its latents."""

    @property
    def is_traced(self) -> bool:
        """Whether the trace has the terms too, as constants at the factor with which it ran."""

    @property
    def most_rate(self) -> float:
        """The most that an adaptive rate may be, given the noise in the terms' message."""

    def message(self, factor: Factor) -> SampledMessage:
        """Return the gradient and the curvature that the terms send to the factor."""

    def value(self, factor: Factor) -> Tensor:
        """Return the scalar sum of the terms at the factor."""


@dataclass(frozen=True)
class Predictor:
    """An affine function of the blocks' coordinates u: offset + Σ_blocks A u.

    Each row is a number or a vector. Vectors that are the same in all rows may have just one row.
    """

    offset: Tensor  # (R,), or (R, E) for vectors
    designs: dict[int, Design]  # A, by block index

    @cached_property
    def has_offset(self) -> bool:
        """Whether the offset must be added. Only a long one beside a design is tested for zeros."""
        return not self.designs or len(self.offset) < _MANY_ROWS or bool(compact(self.offset).any())


@dataclass(frozen=True)
class Columns:
    """The E predictors that each row of a cubature reads.

    A block's design gives only those predictors in which the block has a share.
    """

    offset: Tensor  # (R, E)
    designs: dict[int, Design]  # by block index
    elements: dict[int, tuple[int, ...]]  # by block index, which predictors its design gives
    # These three are as in ``Cubature``.
    shared: int
    width: int
    power: int
    is_frugal: bool = False  # as in ``Method``
    nesting: Nesting | None = None
    # The same columns for a single row, if all rows have them alike and differ only in their data.
    common: "Columns | None" = None


@dataclass(frozen=True)
class ProductSide:
    """One operand of an inner product: a table of V vectors, and an index into it."""

    vectors: Predictor  # (V, E)
    row: Tensor  # (R,), which vector each row uses


@dataclass(frozen=True, eq=False)
class BlockPiece:
    """A piece whose latents are coordinates of blocks. The other fields are as in ``Piece``."""

    site: str
    body: Body
    weight: Tensor  # (R,)
    body_blocks: frozenset[int]  # the blocks on which the body depends
    exponent: Predictor | None = None
    # For each condition, a discrete block and the state indicator that each row selects in it.
    conditions: tuple[tuple[int, Selection], ...] = ()
    predictor: Predictor | None = None
    function: RowFunction | None = None  # of the predictor, or of the columns
    is_smooth: bool = False
    columns: Columns | None = None
    conditional: ConditionalBody | None = None
    matrix: tuple[int, Tensor] | None = None  # a Wishart block, and which of its matrices
    product: tuple[Tensor, ProductSide, ProductSide] | None = None  # c, l and r of c ⟨l, r⟩
    node: Node | None = None
    positions: Tensor | None = None

    @property
    def exponent_blocks(self) -> frozenset[int]:
        return frozenset(self.exponent.designs if self.exponent else ())

    @cached_property
    def work(self) -> float:
        """The operations of the moments of its predictors, or of its message to one block."""
        maps = [self.exponent, self.predictor, self.columns]
        if self.product:
            maps += [side.vectors for side in self.product[1:]]
        designs = (design for each in maps if each for design in each.designs.values())
        return operations(_CALLS_PER_PIECE, 4 * self.weight.numel()) + sum(x.work for x in designs)

    @cached_property
    def has_weight(self) -> bool:
        """Whether the weight must be applied. Only a long one is tested for being all ones."""
        return len(self.weight) < _MANY_ROWS or bool((compact(self.weight) != 1).any())

    @property
    def has_random_scale(self) -> bool:
        """Whether an exponent or a condition multiplies the body."""
        return bool(self.exponent or self.conditions)


@dataclass(frozen=True)
class ConjugatePair:
    """The Gamma or Wishart block that scales a Gaussian block, which is conditional on it in q."""

    precision: int  # the index of that block
    owner: Tensor | None  # (D,), the Gamma's element that scales each coordinate; None if a Wishart


Multipliers = tuple[tuple[Node, int], ...]  # functions of a few scalars, each to the power 1 or -1


@dataclass(frozen=True)
class Scalings:
    """The latents that the model multiplies by scales, as in ``sigma * z``."""

    multipliers: Mapping[str, Multipliers]  # by latent, to whose shape they broadcast
    sites: frozenset[str]  # that read those products

    @property
    def scalars(self) -> frozenset[str]:
        """The latents of which the multipliers are functions."""
        nodes = (node for nodes in self.multipliers.values() for node, _ in nodes)
        return frozenset().union(*(node.latents for node in nodes))


@dataclass
class Plan:
    """The blocks of q for one trace, and the log joint as constants plus pieces in those blocks.

    A plan holds the trace's data, but no parameters of q.
    """

    trace: Trace
    blocks: list[Block]  # in the order of their updates
    pieces: list[BlockPiece]  # with the many small pieces of a loop fused
    site_pieces: list[BlockPiece]  # the same pieces before fusion, as each site gave them
    constants: dict[str, Tensor]  # by site
    handling: dict[str, tuple[str, str]]  # the kind of each site, and the reason for it
    ties: dict[int, ConjugatePair]  # by the index of the Gaussian block
    method: Method = Method()
    placeholders: frozenset[str] = frozenset()  # the sites whose masked elements get a placeholder
    outside: Mapping[int, FactorTerms] = field(default_factory=dict)  # by block index
    rough: frozenset[str] = frozenset()  # with draws by row, the sites that have a kink or a jump
    # The free sizes over all ranks, of the blocks in which each rank has its own rows.
    totals: Mapping[int, int] = field(default_factory=dict)
    narrow: frozenset[int] = frozenset()  # the blocks that have a float32 design, on any rank
    terms: Sequence[Term] = ()  # what the pieces and the constants add up to
    # The sites that are large products. With any, each sampled term is whole, and each latent has
    # a block to itself. See ``products.py``.
    products: frozenset[str] = frozenset()
    scalings: Scalings | None = None
    svi_work: float = 0.0  # the operations of SVI's step, as ``costs.py`` estimates them
    # By block index, the arguments of a user's guide that are constants. See ``Factor.restricted``.
    constant_arguments: Mapping[int, Mapping[str, Tensor]] = field(default_factory=dict)
    is_checked: bool = False  # it has been compared with a plain run of the program
    is_checked_at_optimum: bool = False
    is_confirmed: bool = False  # that check reached every site, and found each as it was traced

    def allows_float32(self, block_index: int, factor: Factor) -> bool:
        """Return whether the block has a float32 design whose products serve this factor."""
        return (
            block_index in self.narrow and factor.condition_estimate <= self.method.most_condition
        )

    @property
    def ranks(self) -> Ranks:
        return self.trace.program.ranks

    def share(self, block_index: int) -> float:
        """Return the weight of this rank's quantity for a block, in a sum over the ranks.

        Every rank holds the whole of a block that is not sharded, so each counts a fraction of it.
        """
        return 1.0 if self.blocks[block_index].is_sharded else 1 / self.ranks.count

    def total(self, block_index: int, value: float) -> float:
        """Return a quantity of one block over the rows of all ranks, given this rank's value."""
        return self.ranks.total(self.share(block_index) * value)

    def free_size(self, block_index: int) -> int:
        """Return the number of a block's unconstrained values, over the rows of all ranks."""
        return self.totals.get(block_index, self.blocks[block_index].free_size)

    @property
    def sweep_work(self) -> float:
        """About the operations of one step of each block, without those of any draws or rules."""
        return 3 * sum(piece.work for piece in self.pieces) + CALLS_PER_STEP * len(self.blocks)

    @cached_property
    def is_one_step(self) -> bool:
        """Whether one full step takes q to its optimum."""
        is_approximate = any(block.note or block.structure.is_projected for block in self.blocks)
        if len(self.blocks) - len(self.ties) > 1 or is_approximate:
            return False
        return all(map(self.is_conjugate, range(len(self.blocks))))

    @property
    def has_products(self) -> bool:
        return bool(self.products)

    @property
    def steps_by_rows(self) -> bool:
        """Whether the sampled blocks take Newton steps by row, which need all of q to be free."""
        return self.has_products and self.sampled_blocks.isdisjoint(self.constant_arguments)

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
        """A number for each piece, by which its counterpart in a similar plan can be found."""
        return {piece: place for place, piece in enumerate((*self.site_pieces, *self.pieces))}

    @cached_property
    def parts(self) -> dict[frozenset[str], "Plan"]:
        """A cache of the plans without some sites, by those sites."""
        return {}

    @cached_property
    def tables(self) -> dict[BlockPiece, VectorTable]:
        """The table of the data's statistics, for each quadratic form that shares one."""
        return vector_tables(self.pieces)

    @cached_property
    def with_tied_sites(self) -> list[int]:
        """The indices of the blocks whose structure has tied sites, as a sparse GP's does."""
        return [index for index, block in enumerate(self.blocks) if block.structure.has_tied_sites]

    @cached_property
    def opaque(self) -> list[BlockPiece]:
        """The pieces whose body can only be evaluated by replaying the traced graph."""
        return [piece for piece in self.pieces if piece.body is Body.OPAQUE]

    @cached_property
    def sampled_blocks(self) -> frozenset[int]:
        """The indices of the blocks that are drawn, to average opaque pieces or untraced sites."""
        if self.method.expands:
            return frozenset()
        if self.trace.escape:
            return frozenset(
                index for index, block in enumerate(self.blocks) if not block.latents[0].is_hidden
            )
        return frozenset().union(*(piece.body_blocks for piece in self.opaque))

    @cached_property
    def tied_precisions(self) -> dict[int, int]:
        """The index of the Gaussian block with which each tied precision is stepped and saved."""
        return {tie.precision: gaussian_index for gaussian_index, tie in self.ties.items()}

    @cached_property
    def touching(self) -> list[list[BlockPiece]]:
        """The pieces that depend on each block."""
        by_block: list[list[BlockPiece]] = [[] for _ in self.blocks]
        for piece in self.pieces:
            conditioned = (block_index for block_index, _ in piece.conditions)
            for block_index in piece.body_blocks.union(piece.exponent_blocks, conditioned):
                by_block[block_index].append(piece)
        return by_block

    def is_linear(self, piece: BlockPiece, block_index: int) -> bool:
        """Return whether the piece is linear in the block's sufficient statistics."""
        if block_index in piece.exponent_blocks:
            return bool(self.blocks[block_index].family.power)
        if block_index in piece.body_blocks:
            return piece.body not in NOT_CLOSED
        return sum(conditioned == block_index for conditioned, _ in piece.conditions) <= 1

    def by_gradient(self, block_index: int) -> bool:
        """Return whether the block moves by its plain gradient, and not by a natural step."""
        family = self.blocks[block_index].family
        return not family.has_natural_step or (family.is_gaussian and self.method.follows_gradient)

    def is_conjugate(self, block_index: int) -> bool:
        """Return whether a full step takes the block to its optimum given the others."""
        if (
            block_index in self.sampled_blocks
            or block_index in self.outside
            or block_index in self.constant_arguments
            or self.by_gradient(block_index)
        ):
            return False
        return all(self.is_linear(piece, block_index) for piece in self.touching[block_index])
