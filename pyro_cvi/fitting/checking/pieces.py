"""The value of a plan's pieces at one value of the latents."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.binding import Binder
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns, Predictor
from pyro_cvi.factors.designs.base import Design
from pyro_cvi.factors.designs.float32 import Float32Design
from pyro_cvi.factors.gaussian.mapped import mapped
from pyro_cvi.fitting.checking.graphs import graph_values
from pyro_cvi.tracing.trace import Trace


def coordinates_of(block: Block, point: Mapping[str, Tensor], trace: Trace) -> Tensor:
    """The block's ``(size,)`` coordinates, from the unconstrained value of each latent."""
    free = trace.workspace.real(torch.cat([point[name].reshape(-1) for name in block.names]))
    coordinates = block.family.coordinates_at(block.latents[0], free, block.pattern)
    return mapped(coordinates, block.based_spans, "inverse")


class _WithoutSavedData(torch.autograd.Function):
    """A design's product, for which autograd would keep a widened copy of all the data."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, design: Design) -> Tensor:
        ctx.design = design
        return design.apply(vector)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.design.transpose(gradient), None


class PieceValues:
    """``point`` has each latent's unconstrained value. Results are differentiable in it."""

    def __init__(self, trace: Trace, blocks: Sequence[Block], point: Mapping[str, Tensor]) -> None:
        self.trace, self.blocks, self.point = trace, blocks, point
        self._coordinates: dict[int, Tensor] = {}

    def coordinates(self, number: int) -> Tensor:
        if number not in self._coordinates:
            self._coordinates[number] = coordinates_of(self.blocks[number], self.point, self.trace)
        return self._coordinates[number]

    def _apply(self, number: int, design: Design) -> Tensor:
        if isinstance(design, Float32Design):
            return _WithoutSavedData.apply(self.coordinates(number), design)
        return design.apply(self.coordinates(number))

    def _predictor(self, predictor: Predictor) -> Tensor:
        shares = (self._apply(number, design) for number, design in predictor.designs.items())
        return sum(shares, predictor.offset)

    def rows(self, piece: BlockPiece) -> Tensor:
        """The ``(R,)`` log-densities of a piece's rows."""
        rows = piece.weight * self._body(piece)
        if piece.exponent:
            rows = rows * self._predictor(piece.exponent).exp()
        for number, design in piece.conditions:
            rows = torch.where(self._apply(number, design) > 0, rows, 0.0)
        return rows

    def _body(self, piece: BlockPiece) -> Tensor | float:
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

    def _quadratic(self, vectors: Tensor, number: int, which: Tensor) -> Tensor:
        order = vectors.shape[-1]
        count = self.blocks[number].size // (1 + 2 * order**2)
        entries = self.coordinates(number)[count : count * (1 + order**2)]
        matrices = entries.reshape(count, order, order)[which]
        if len(matrices) == 1:
            return (vectors @ matrices[0] * vectors).sum(-1)
        return ((vectors.unsqueeze(-1) * matrices).sum(-2) * vectors).sum(-1)

    def _cubature(self, piece: BlockPiece, columns: Columns) -> Tensor:
        predictors = columns.offset.clone()
        for number, design in columns.designs.items():
            elements = list(columns.elements[number])
            predictors[:, elements] += self._apply(number, design).reshape(-1, len(elements))
        if piece.function is None:
            return predictors[:, 0] ** columns.power * predictors[:, 1].exp()
        return piece.function(predictors.mT[None], slice(None))[0]

    def _conditional(self, piece: BlockPiece) -> Tensor:
        assert piece.conditional is not None
        space, binder = self.trace.workspace, Binder(self.blocks)
        given = {source: space.real(self.point[source.label]) for source in piece.conditional.given}
        split = piece.conditional.at(given)
        totals = (self.rows(binder.bind(piece.site, inner)).sum() for inner in split.pieces)
        return sum(totals, split.constant)
