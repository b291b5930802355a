"""The value of a plan's pieces at one value of the latents."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.cuts import cut_term
from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.binding import Binder
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns, Predictor
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.designs.float32 import Float32Design
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.fitting.checking.graphs import graph_values
from pyro_cvi.messages.products.term import ProductTerm
from pyro_cvi.tracing.trace import Trace


def coordinates_of(block: Block, point: Mapping[str, Tensor], trace: Trace) -> Tensor:
    """Return the block's ``(D,)`` coordinates, given the unconstrained value of each latent."""
    free = trace.workspace.real(torch.cat([point[name].reshape(-1) for name in block.names]))
    coordinates = block.family.coordinates_at(block.latents[0], free, block.pattern)
    return mapped(coordinates, block.based_spans, "inverse")


class _WithoutSavedData(torch.autograd.Function):
    """Applies a design without letting autograd keep a widened copy of all the data."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, design: Design) -> Tensor:
        ctx.design = design
        return design.apply(vector)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.design.transpose(gradient), None


class PieceValues:
    """Evaluates pieces at one point, with no expectation taken.

    ``point`` has each latent's unconstrained value. The results are differentiable in it.
    """

    def __init__(
        self,
        trace: Trace,
        blocks: Sequence[Block],
        point: Mapping[str, Tensor],
        has_products: bool = False,
    ) -> None:
        self.has_products = has_products
        self.trace = trace
        self.blocks = blocks
        self.point = point
        self._coordinates: dict[int, Tensor] = {}

    def coordinates(self, block_index: int) -> Tensor:
        """Return the block's ``(D,)`` coordinates u, which are computed once."""
        if block_index not in self._coordinates:
            block = self.blocks[block_index]
            self._coordinates[block_index] = coordinates_of(block, self.point, self.trace)
        return self._coordinates[block_index]

    def _apply(self, block_index: int, design: Design) -> Tensor:
        """Return A u, for a design A and the block's coordinates u."""
        if isinstance(design, Float32Design):
            return _WithoutSavedData.apply(self.coordinates(block_index), design)
        return design.apply(self.coordinates(block_index))

    def _predictor(self, predictor: Predictor) -> Tensor:
        """Return offset + Σ_blocks A u, of shape ``(R,)``, or ``(R, E)`` for vectors."""
        shares = (
            self._apply(block_index, design) for block_index, design in predictor.designs.items()
        )
        return sum(shares, predictor.offset)

    def rows(self, piece: BlockPiece) -> Tensor:
        """Return the ``(R,)`` log-densities weight · body · exp(exponent) of a piece's rows.

        A row is zero if one of its conditions does not hold. Of a sampled term beside large
        products, only the total is returned.
        """
        if piece.node and self.has_products:  # from its cut, as the steps evaluate it
            term = ProductTerm(cut_term(piece.node), piece.weight[0], self.trace.workspace)
            return term.total(graph_values(self.trace, term.sides, self.point))
        rows = self.unconditional_rows(piece)
        for block_index, design in piece.conditions:
            rows = torch.where(self._apply(block_index, design) > 0, rows, 0.0)
        return rows

    def unconditional_rows(self, piece: BlockPiece) -> Tensor:
        """Return the ``(R,)`` log-densities that the rows have where their conditions hold."""
        rows = piece.weight * self._body(piece)
        return rows * self._predictor(piece.exponent).exp() if piece.exponent else rows

    def _body(self, piece: BlockPiece) -> Tensor | float:
        """Return the piece's body in each row, or a scalar if it has only one value."""
        if piece.node:
            cuts = piece.site in self.trace.cut_sites
            rows = graph_values(self.trace, [piece.node], self.point, cuts=cuts)[piece.node]
            rows = rows.reshape(-1)
            return rows if piece.positions is None else rows[piece.positions]
        if piece.conditional:
            return self._conditional(piece)
        if piece.columns:
            return self._cubature(piece, piece.columns)
        if piece.predictor is None:
            return 1.0
        predictor = self._predictor(piece.predictor)
        if piece.matrix:
            return self._quadratic(predictor, *piece.matrix)
        if piece.product:
            coef, left, right = piece.product
            vectors = [self._predictor(side.vectors)[side.row] for side in (left, right)]
            predictor = predictor + coef * torch.linalg.vecdot(*vectors)
        if piece.function:
            return piece.function(predictor[None], slice(None))[0]
        return predictor if piece.body is Body.LINEAR else predictor.square()

    def _quadratic(self, vectors: Tensor, block_index: int, which: Tensor) -> Tensor:
        """Return vᵀ M v for each of the ``(R, E)`` vectors, with the matrices of a Wishart block.

        ``which`` selects each row's matrix M.
        """
        order = vectors.shape[-1]
        # The coordinates are all the log-determinants, then the matrices, then their inverses.
        count = self.blocks[block_index].size // (1 + 2 * order**2)
        entries = self.coordinates(block_index)[count : count * (1 + order**2)]
        matrices = entries.reshape(count, order, order)[which]
        if len(matrices) == 1:
            return (vectors @ matrices[0] * vectors).sum(-1)
        return ((vectors.unsqueeze(-1) * matrices).sum(-2) * vectors).sum(-1)

    def _cubature(self, piece: BlockPiece, columns: Columns) -> Tensor:
        """Return the ``(R,)`` values of the piece's function at its ``(R, E)`` predictors.

        Without a function there are two predictors a and b, and the value is a^power · exp(b).
        """
        predictors = columns.offset
        for block_index, design in columns.designs.items():
            elements = predictors.new_tensor(columns.elements[block_index], dtype=torch.long)
            share = self._apply(block_index, design).reshape(-1, len(elements))
            predictors = predictors.index_add(1, elements, share.expand(len(predictors), -1))
        if piece.function is None:
            return predictors[:, 0] ** columns.power * predictors[:, 1].exp()
        return piece.function(predictors.mT[None], slice(None))[0]

    def _conditional(self, piece: BlockPiece) -> Tensor:
        """Return the scalar total of the pieces that the body splits into, given some latents."""
        assert piece.conditional is not None
        space = self.trace.workspace
        binder = Binder(self.blocks)
        given = {source: space.real(self.point[source.label]) for source in piece.conditional.given}
        split = piece.conditional.at(given)
        totals = (self.rows(binder.bind(piece.site, inner)).sum() for inner in split.pieces)
        return sum(totals, split.constant)
