"""Turn affine forms of named latents into designs on the coordinates of blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_cvi.design import DenseDesign, Design, Selection, SparseDesign, VectorDesign
from pyro_cvi.forms.affine import Affine, Part
from pyro_cvi.forms.pieces import Body, Condition, Piece
from pyro_cvi.numerics import broadcast_shapes, compact
from pyro_cvi.planning.blocks import UNCONSTRAINED, Block
from pyro_cvi.planning.plan import BoundPiece, BoundSide, Predictor

# A matrix product is faster than gathering pairs of slots until it has this many columns per slot.
_DENSE_COLUMNS_PER_SLOT = 6
# A design with no more entries than this stays sparse, so that it can be fused with others.
_FEW_ENTRIES = 16


def _columns(parts: Sequence[Part], rows: int) -> Tensor:
    """The ``(rows, size)`` matrix of the parts of one latent."""
    first, *rest = parts
    if not rest and first.slots == first.size == first.index.numel():
        every = torch.arange(first.size, device=first.index.device)
        if torch.equal(first.index.reshape(-1), every):
            return first.coef.expand(rows, first.size)
    total = sum((part.densified().coef for part in rest), first.densified().coef)
    return total.expand(rows, first.size)


def _shifted(index: Tensor, start: int) -> Tensor:
    return index + start if start else index


def _slots(parts: Sequence[Part], shape: Sequence[int], block: Block) -> tuple[Tensor, Tensor]:
    """The coefficients and coordinates of all parts, side by side."""
    coefs = [part.coef.expand(*shape, part.slots) for part in parts]
    indices = [
        _shifted(p.index, block.spans[p.latent].start).expand(*shape, p.slots) for p in parts
    ]
    if len(parts) == 1:
        return coefs[0], indices[0]
    return torch.cat(coefs, -1), torch.cat(indices, -1)


def _design(parts: Sequence[Part], rows: int, block: Block, body: Body | None) -> Design:
    slots = sum(part.slots for part in parts)
    if body is Body.LINEAR and slots == 1 and (compact(parts[0].coef) == 1).all():
        return Selection.of(_slots(parts, [rows], block)[1][:, 0], block.size)
    names = sorted({part.latent for part in parts}, key=lambda name: block.spans[name].start)
    spans = [block.spans[name] for name in names]
    width = sum(span.stop - span.start for span in spans)
    needs_slots = block.structure == "blocks" or (
        body is Body.KERNEL and block.family not in UNCONSTRAINED
    )
    if (
        needs_slots
        or slots == 1
        or width > _DENSE_COLUMNS_PER_SLOT * slots
        or rows * slots <= _FEW_ENTRIES
    ):
        return SparseDesign(*_slots(parts, [rows], block), block.size)
    matrices = [_columns([part for part in parts if part.latent == name], rows) for name in names]
    matrix = matrices[0] if len(matrices) == 1 else torch.cat(matrices, -1)
    ranges = (torch.arange(span.start, span.stop, device=matrix.device) for span in spans)
    return DenseDesign(matrix, None if width == block.size else torch.cat(list(ranges)), block.size)


def _vector_design(parts: Sequence[Part], block: Block) -> Design:
    shape = broadcast_shapes(*(t.shape[:-1] for part in parts for t in (part.coef, part.index)))
    return VectorDesign(*_slots(parts, shape, block), block.size)


class Binder:
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        self.numbers = {name: number for number, block in enumerate(blocks) for name in block.names}

    def predictor(self, form: Affine, body: Body | None = None) -> Predictor:
        by_block: dict[int, list[Part]] = {}
        for part in form.parts:
            by_block.setdefault(self.numbers[part.latent], []).append(part)
        if len(form.shape) == 2:
            return Predictor(
                form.offset, {n: _vector_design(p, self.blocks[n]) for n, p in by_block.items()}
            )
        designs = {
            n: _design(parts, form.shape[0], self.blocks[n], body) for n, parts in by_block.items()
        }
        return Predictor(form.offset.expand(form.shape), designs)

    def conditions(self, conditions: Sequence[Condition]) -> tuple[tuple[int, Selection], ...]:
        found = [
            (number, _shifted(each.index, self.blocks[number].spans[each.latent].start))
            for each in conditions
            for number in [self.numbers[each.latent]]
        ]
        if len(found) == 2 and (block := self.blocks[found[0][0]]).structure == "chain":
            states = block.latents[0].states
            earlier, later = (
                extreme(found[0][1], found[1][1]) for extreme in (torch.minimum, torch.maximum)
            )
            pair = (later // states * states + earlier % states) * states + later % states
            found = [(found[0][0], block.free_size * states + pair)]
        return tuple(
            (number, Selection.of(index, self.blocks[number].size)) for number, index in found
        )

    def bind(self, site: str, piece: Piece) -> BoundPiece:
        product = None
        if piece.product:
            sides = (piece.product.left, piece.product.right)
            left, right = (BoundSide(self.predictor(side.table), side.row) for side in sides)
            product = piece.product.coef, left, right
        return BoundPiece(
            site=site,
            body=piece.body,
            weight=piece.weight,
            body_blocks=frozenset(self.numbers[name] for name in piece.body_latents),
            exponent=piece.exponent and self.predictor(piece.exponent),
            conditions=self.conditions(piece.conditions),
            predictor=piece.predictor and self.predictor(piece.predictor, piece.body),
            function=piece.function,
            matrix=piece.matrix and (self.numbers[piece.matrix[0]], piece.matrix[1]),
            product=product,
            node=piece.node,
            positions=piece.positions,
        )
