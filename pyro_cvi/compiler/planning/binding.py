"""Turn affine forms of named latents into designs on the coordinates of blocks."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.compiler.forms.affine import Affine, Part
from pyro_cvi.compiler.forms.pieces import Body, Condition, Piece
from pyro_cvi.compiler.forms.predictors import Cubature
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns, Predictor, ProductSide
from pyro_cvi.compiler.planning.slots import bundles_of, shifted, side_by_side
from pyro_cvi.factors.designs.base import DenseDesign, Design, Selection, SparseDesign, VectorDesign
from pyro_cvi.factors.designs.bundles import BundledDesign
from pyro_cvi.factors.designs.float32 import Float32Design
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, compact

# A matrix product is faster than gathering pairs of slots until it has this many columns per slot.
_DENSE_COLUMNS_PER_SLOT = 6
# A design with no more entries than this stays sparse, so that it can be fused with others.
_FEW_ENTRIES = 16
_LONG_INDEX = 4096


def _columns(parts: Sequence[Part], rows: int) -> Tensor:
    """The ``(rows, size)`` matrix of the parts of one latent."""
    first, *rest = parts
    if not rest and first.slots == first.size == first.index.numel():
        every = torch.arange(first.size, device=first.index.device)
        if torch.equal(first.index.reshape(-1), every):
            return first.narrow_coef.expand(rows, first.size)
    total = sum((part.densified().coef for part in rest), first.densified().coef)
    return total.expand(rows, first.size)


def _joined(matrices: Sequence[Tensor]) -> Tensor:
    """In the narrowest of their types, if that holds the others exactly, such as a bias's ones."""
    if len(matrices) == 1:
        return matrices[0]
    dtype = min((matrix.dtype for matrix in matrices), key=lambda each: each.itemsize)
    wide = [compact(matrix) for matrix in matrices if matrix.dtype != dtype]
    if all(not x.requires_grad and torch.equal(x.to(dtype).to(x.dtype), x) for x in wide):
        matrices = [compact(x).to(dtype).expand(x.shape) for x in matrices]
    return torch.cat(list(matrices), -1)


def _design(parts: Sequence[Part], rows: int, block: Block, body: Body | None) -> Design:
    slots = sum(part.slots for part in parts)
    names = sorted({part.latent for part in parts}, key=lambda name: block.spans[name].start)
    spans = [block.spans[name] for name in names]
    width = sum(span.stop - span.start for span in spans)
    needs_slots = body is Body.FUNCTION and not block.family.has_normal_predictors
    if needs_slots or slots == 1 or rows * slots <= _FEW_ENTRIES:
        return SparseDesign(*side_by_side(parts, [rows], block), block.size)
    if block.pattern is not None or width > _DENSE_COLUMNS_PER_SLOT * slots:
        first, *others = bundles = bundles_of(parts, rows, block)
        if not others and not first.is_common:
            return SparseDesign(first.coef, first.index, block.size)
        return BundledDesign(bundles, block.size)
    matrices = [_columns([part for part in parts if part.latent == name], rows) for name in names]
    matrix = _joined(matrices)
    ranges = (torch.arange(span.start, span.stop, device=matrix.device) for span in spans)
    return DenseDesign(matrix, None if width == block.size else torch.cat(list(ranges)), block.size)


def _vector_design(parts: Sequence[Part], block: Block) -> Design:
    shape = broadcast_shapes(*(t.shape[:-1] for part in parts for t in (part.coef, part.index)))
    return VectorDesign(*side_by_side(parts, shape, block), block.size)


def _stacked_design(columns: Sequence[Sequence[Part]], rows: int, block: Block) -> Design:
    width = max(sum(part.slots for part in parts) for parts in columns)
    if width > 1 and rows > 1:
        each = (bundles_of(parts, rows, block, number) for number, parts in enumerate(columns))
        return BundledDesign([x for bundles in each for x in bundles], block.size, len(columns))
    tables = zip(*(side_by_side(parts, [rows], block) for parts in columns), strict=True)
    coef, index = (
        torch.stack([functional.pad(x, (0, width - x.shape[-1])) for x in table], 1)
        for table in tables
    )
    return VectorDesign(coef, index, block.size)


class Binder:
    def __init__(self, blocks: Sequence[Block], most_condition: float = 0.0) -> None:
        self.blocks, self.most_condition = blocks, most_condition
        self.narrow: set[int] = set()  # the blocks that have been given a narrow design
        self._indices: list[Tensor] = []
        # By address. Each entry keeps its tensor alive, so that the address is not reused.
        self._seen: dict[Hashable, tuple[Tensor, Tensor | None, int]] = {}
        self._offsets: dict[Hashable, tuple[Tensor, Tensor]] = {}
        self.numbers = {name: number for number, block in enumerate(blocks) for name in block.names}

    def design(self, parts: Sequence[Part], rows: int, block: Block, body: Body | None) -> Design:
        (part, *others) = parts
        if (
            body is Body.LINEAR
            and not others
            and part.slots == 1
            and (compact(part.coef) == 1).all()
        ):
            return self.selection(
                part.index.expand(rows, 1)[:, 0], block.size, block.spans[part.latent].start
            )
        design = _design(parts, rows, block, body)
        if not isinstance(design, DenseDesign):
            return design
        if (dtype := Workspace(design.matrix.device).dtype) == design.matrix.dtype:
            return design
        self.narrow.add(self.numbers[part.latent])
        return Float32Design(design.matrix, design.columns, design.size, dtype, self.most_condition)

    def vector_offset(self, offset: Tensor) -> Tensor:
        """Stored by columns, where sums over a short axis are quick; and once for all states."""
        if (key := (offset.data_ptr(), offset.stride(), offset.shape)) not in self._offsets:
            self._offsets[key] = offset, offset.mT.contiguous().mT
        return self._offsets[key][1]

    def predictor(self, form: Affine, body: Body | None = None) -> Predictor:
        by_block: dict[int, list[Part]] = {}
        for part in form.parts:
            by_block.setdefault(self.numbers[part.latent], []).append(part)
        if len(form.shape) == 2:
            return Predictor(
                self.vector_offset(form.offset),
                {n: _vector_design(p, self.blocks[n]) for n, p in by_block.items()},
            )
        designs = {
            n: self.design(parts, form.shape[0], self.blocks[n], body)
            for n, parts in by_block.items()
        }
        return Predictor(form.offset.expand(form.shape), designs)

    def columns(self, cubature: Cubature, rows: int) -> Columns:
        by_block: dict[int, dict[int, list[Part]]] = {}
        for element, form in enumerate(cubature.columns):
            for part in form.parts:
                by_block.setdefault(self.numbers[part.latent], {}).setdefault(element, []).append(
                    part
                )
        designs = {
            n: self.design(own[min(own)], rows, self.blocks[n], None)
            if len(own) == 1
            else _stacked_design(list(own.values()), rows, self.blocks[n])
            for n, own in by_block.items()
        }
        offset = torch.stack([form.offset.expand(rows) for form in cubature.columns], -1)
        elements = {number: tuple(own) for number, own in by_block.items()}
        return Columns(offset, designs, elements, cubature.shared, cubature.width, cubature.power)

    def selection(self, index: Tensor, size: int, start: int = 0) -> Selection:
        """A long index is dropped if it only counts, or shared with one that is a shift of it."""
        if len(compact(index)) <= _LONG_INDEX:
            return Selection(shifted(compact(index), start).expand(index.shape), size)
        if (key := (index.data_ptr(), index.stride(), len(index))) not in self._seen:
            lowest = int(index.min())
            own = (index - lowest).contiguous()
            counts = lowest == index[0] and torch.equal(
                own, torch.arange(len(own), device=own.device)
            )
            known = None if counts else next((x for x in self._indices if torch.equal(x, own)), own)
            self._indices += [own] if known is own else []
            self._seen[key] = index, known, lowest
        _, known, lowest = self._seen[key]
        return Selection(known, size, start + lowest, len(index))

    def conditions(self, conditions: Sequence[Condition]) -> tuple[tuple[int, Selection], ...]:
        numbers = [self.numbers[each.latent] for each in conditions]
        if len(numbers) == 2 and (block := self.blocks[numbers[0]]).structure.is_markov:
            first, second = (
                each.elements + block.free_spans[each.latent].start for each in conditions
            )
            states, (own, other) = block.latents[0].states, (each.states for each in conditions)
            pair = torch.where(first < second, own * states + other, other * states + own)
            index = torch.maximum(first, second) * states**2 + pair
            return ((numbers[0], self.selection(index, block.size, block.free_size * states)),)
        return tuple(
            (number, self._state(each, self.blocks[number]))
            for number, each in zip(numbers, conditions, strict=True)
        )

    def _state(self, condition: Condition, block: Block) -> Selection:
        start = block.free_spans[condition.latent].start
        if len(condition.elements) > _LONG_INDEX and len(compact(condition.states)) == 1:
            return self.selection(
                condition.elements, block.size, start + int(condition.states[0]) * block.free_size
            )
        return self.selection(
            condition.states * block.free_size + condition.elements, block.size, start
        )

    def bind(self, site: str, piece: Piece) -> BlockPiece:
        product = None
        if piece.product:
            sides = (piece.product.left, piece.product.right)
            left, right = (ProductSide(self.predictor(side.table), side.row) for side in sides)
            product = piece.product.coef, left, right
        return BlockPiece(
            site=site,
            body=piece.body,
            weight=piece.weight,
            body_blocks=frozenset(self.numbers[name] for name in piece.body_latents),
            exponent=self.predictor(piece.exponent) if piece.exponent else None,
            conditions=self.conditions(piece.conditions),
            predictor=self.predictor(piece.predictor, piece.body) if piece.predictor else None,
            function=piece.cubature.function if piece.cubature else piece.function,
            is_smooth=piece.is_smooth,
            columns=self.columns(piece.cubature, len(piece.weight)) if piece.cubature else None,
            matrix=piece.matrix and (self.numbers[piece.matrix[0]], piece.matrix[1]),
            product=product,
            conditional=piece.conditional,
            node=piece.node,
            positions=piece.positions,
        )
