"""The expectations of a plan's pieces under one q, each computed once and on demand.

A piece is Σ_rows weight · [conditions] · exp(exponent) · body. Its three random parts belong to
different factors of q, so their expectations multiply. The first two make up its ``scale``.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor
from typing_extensions import Self

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.compiler.planning.vector_tables import VectorTable
from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.messages import vectors
from pyro_cvi.messages.conditional import ConditionalTerm
from pyro_cvi.messages.conjugate import Moments, mean_of, square_moments, variance_of
from pyro_cvi.messages.edges import away_from_edges
from pyro_cvi.messages.expectation import Expectation, expectation_for
from pyro_cvi.messages.noise import Noise, draw_noise
from pyro_cvi.messages.opaque import Key
from pyro_cvi.messages.sampled import Averages, SampledTerms
from pyro_cvi.messages.scalar_quadrature import scalar_moments
from pyro_cvi.utils import work

# The roundings that a sampled term may lose, since it is computed in the model's own type.
_MODEL_ROUNDINGS = 4

_CALLS_PER_SUM = 8  # to weigh a piece's rows and add them up, as ``work`` counts them


class ExpectedRows(NamedTuple):
    """One piece's share of the expected log joint."""

    site: str
    values: Tensor  # (R,)
    errors: Tensor | None  # (R,), bounds from quadrature or from the model's own rounding


class PieceAverages:
    """Computes and caches the expectations of a plan's pieces, given a factor for each block.

    ``noise`` is behind the draws of the sampled terms, and ``redrawn`` provides it. ``sampled`` and
    ``expectation`` are made from the plan unless they are given. In shapes, R is the number of a
    piece's rows.
    """

    def __init__(
        self,
        plan: Plan,
        factors: Sequence[Factor],
        sampled: SampledTerms | None = None,
        noise: Noise | None = None,
        expectation: Expectation | None = None,
    ) -> None:
        self.plan = plan
        self.factors = tuple(factors)
        self.noise = noise
        if sampled is None and plan.sampled_blocks:
            sampled = SampledTerms(plan)
        self.sampled = sampled
        self.expectation = expectation_for(plan) if expectation is None else expectation
        self._bodies: dict[BlockPiece, Moments] = {}
        self._exponentials: dict[BlockPiece, Tensor] = {}
        self._tables: dict[VectorTable, vectors.Tabulated] = {}
        self._row_sums: dict[BlockPiece, vectors.Sums] = {}
        self._averages: Averages | None = None

    @property
    def is_noisy(self) -> bool:
        """Whether any expectation depends on random numbers."""
        return self.sampled is not None or self.expectation.is_noisy

    def under(self, plan: Plan) -> Self:
        """Return the same q and noise under another plan, with nothing computed yet."""
        sampled = self.sampled if plan is self.plan else None
        return type(self)(plan, self.factors, sampled, self.noise, self.expectation.under(plan))

    def _copy(self, factors: Sequence[Factor], noise: Noise | None) -> Self:
        """Return a copy with other factors and noise, keeping the bodies and the exponentials."""
        other = type(self)(self.plan, factors, self.sampled, noise, self.expectation)
        other._bodies = dict(self._bodies)
        other._exponentials = dict(self._exponentials)
        return other

    def redrawn(self, pairs: int | None = None) -> Self:
        """Return the same q on new noise, with this many antithetic pairs or the fewest allowed."""
        noise = self.noise
        if self.sampled:
            pairs = pairs or self.sampled.least_pairs
            noise = draw_noise(self.plan, pairs, self.sampled.joint, self.factors)
        expectation = self.expectation.redrawn()
        if expectation is not self.expectation:
            return type(self)(self.plan, self.factors, self.sampled, noise, expectation)
        return self._copy(self.factors, noise) if self.sampled else self

    def with_noise(self, noise: Noise) -> Self:
        """Return the same q on the given noise."""
        return self._copy(self.factors, noise)

    def over_pairs(self, pairs: int) -> Self:
        """Return the same q with the sampled terms averaged over new pairs, drawn one at a time."""
        totals: dict[Key, Tensor] = {}
        drawn = self
        for _ in range(pairs):
            drawn = drawn.redrawn(1)
            for key, values in drawn.sampled_averages().values.items():
                totals[key] = totals.get(key, 0) + values / pairs
        drawn._averages = Averages(totals)
        return drawn

    def replace(self, changed: Mapping[int, Factor]) -> Self:
        """Return a copy on the same noise, with the factors of some blocks changed.

        The bodies and the exponentials that do not depend on those blocks stay computed. A block
        whose guide has constant arguments changes only as far as the others allow.
        """
        factors = [changed.get(index, factor) for index, factor in enumerate(self.factors)]
        for block_index, factor in changed.items():
            factors[block_index] = away_from_edges(self.plan.blocks[block_index], factor)
        for block_index, constants in self.plan.constant_arguments.items():
            if block_index in changed:
                old = self.factors[block_index]
                factors[block_index] = old.restricted(changed[block_index], constants)
        other = self._copy(factors, self.noise)
        for block_index in changed:
            for piece in self.plan.touching[block_index]:
                if block_index in piece.body_blocks:
                    other._bodies.pop(piece, None)
                if block_index in piece.exponent_blocks:
                    other._exponentials.pop(piece, None)
        if self._averages and self.plan.sampled_blocks.isdisjoint(changed):
            other._averages = Averages(self._averages.values)
        return other

    def release(self) -> None:
        """Free what was computed for each row."""
        self._bodies = {}
        self._exponentials = {}

    def scale(self, piece: BlockPiece, without: int | None = None) -> Tensor:
        """Return the ``(R,)`` expectation of all that multiplies the piece's body.

        ``without`` is the position of one of its conditions, to be left out.
        """
        scale = piece.weight if piece.exponent is None else self._weighted_exponential(piece)
        for position, (block_index, design) in enumerate(piece.conditions):
            if position != without:
                chance = design.apply(self.factors[block_index].mean)
                is_one = scale is piece.weight and not piece.has_weight
                scale = chance if is_one else scale * chance
        return scale

    def _weighted_exponential(self, piece: BlockPiece) -> Tensor:
        """Return weight · E[exp(exponent)], with shape ``(R,)``."""
        if piece not in self._exponentials:
            work.add(piece.work)
            assert piece.exponent is not None
            logs = (
                self.expectation.log_mean_exp(piece, index, self.factors[index], design)
                for index, design in piece.exponent.designs.items()
            )
            self._exponentials[piece] = piece.weight * sum(logs, piece.exponent.offset).exp()
        return self._exponentials[piece]

    def body(self, piece: BlockPiece) -> Moments:
        """Return the expectation of the piece's body, and of its derivatives if it has any.

        They are ``(R,)``, with two exceptions. A body of one is a scalar, and an opaque body whose
        scale is not random is its ``(1,)`` weighted total.
        """
        if piece.body is Body.OPAQUE and self.sampled:
            return Moments(self.sampled_averages().values[piece])
        if piece.body is Body.ONE:
            return Moments(piece.weight.new_ones(()))
        if piece.body is Body.LINEAR and piece.predictor:
            # This is as quick to compute as to fetch, and there may be very many.
            return Moments(mean_of(piece.predictor, self.factors))
        if piece not in self._bodies:
            work.add(piece.work)
            table = self._tabulated(piece)
            if table:
                self._bodies |= table.bodies()
            else:
                self._bodies[piece] = self._integrate(piece)
        return self._bodies[piece]

    def _tabulated(self, piece: BlockPiece) -> vectors.Tabulated | None:
        """Return the table that the piece shares with others, if it has one that is exact at q."""
        table = self.plan.tables.get(piece)
        if table is None:
            return None
        if table not in self._tables:
            self._tables[table] = vectors.Tabulated(table, self.factors)
        return self._tables[table] if self._tables[table].is_exact else None

    def row_sums(self, piece: BlockPiece) -> vectors.Sums | None:
        """Return the weighted sums of a quadratic form's vectors, or None if it has no table."""
        if piece not in self._row_sums:
            tabulated = self._tabulated(piece)
            if tabulated:
                scales = list(map(self.scale, tabulated.table.pieces))
                self._row_sums |= tabulated.sums(scales)
        return self._row_sums.get(piece)

    def _integrate(self, piece: BlockPiece) -> Moments:
        """Compute the moments of a body by the closed form or the rule that suits its kind."""
        predictor = piece.predictor
        factors = self.factors
        if piece.conditional:
            return self.conditional_term(piece).moments()
        if predictor is None:
            return self.expectation.joint_moments(piece, factors)
        if piece.body is Body.QUADRATIC:
            return vectors.quadratic_moments(piece, factors)
        if piece.body is Body.PRODUCT:
            return vectors.product_moments(piece, factors)
        for block_index, design in predictor.designs.items():
            if self.plan.blocks[block_index].family.is_scalar:
                factor = factors[block_index]
                assert isinstance(factor, ScalarFamily) and isinstance(design, SparseDesign)
                assert piece.function is not None
                return scalar_moments(piece.function, predictor.offset, design, factor)
        mean = mean_of(predictor, factors)
        variance = variance_of(predictor, factors)
        if piece.function is None:
            return square_moments(mean, variance)
        return self.expectation.function_moments(piece, mean, variance)

    def conditional_term(self, piece: BlockPiece) -> ConditionalTerm:
        return ConditionalTerm(piece, self.plan, self.factors, type(self))

    def opaque_scales(self) -> dict[Key, Tensor]:
        """Return the scale of each sampled piece that has an exponent or a condition."""
        return {piece: self.scale(piece) for piece in self.plan.opaque if piece.has_random_scale}

    def sampled_averages(self, differentiate: bool = False) -> Averages:
        """Return the sampled terms over this noise, and if asked, their gradients at each draw."""
        assert self.sampled is not None and self.noise is not None
        if self._averages is None or (differentiate and self._averages.gradients is None):
            scales = self.opaque_scales() if differentiate else None
            self._averages = self.sampled.average(self.factors, self.noise, scales)
        return self._averages

    def expected_rows(self, pieces: Sequence[BlockPiece]) -> Iterator[ExpectedRows]:
        """Yield the expectation of each piece, and then of each site that could not be traced."""
        rounding = _MODEL_ROUNDINGS * self.sampled.terms.eps if self.sampled else 0.0
        for piece in pieces:
            work.add(_CALLS_PER_SUM, 4 * piece.weight.numel())
            body = self.body(piece)
            if piece.body is Body.OPAQUE:
                values = self.scale(piece) * body.value if piece.has_random_scale else body.value
                yield ExpectedRows(piece.site, values, rounding * values)
            else:
                scale = self.scale(piece)
                errors = None if body.error is None else scale * body.error
                yield ExpectedRows(piece.site, scale * body.value, errors)
        if self.plan.trace.escape:
            for key, values in self.sampled_averages().values.items():
                if isinstance(key, str):
                    yield ExpectedRows(key, values, rounding * values)
