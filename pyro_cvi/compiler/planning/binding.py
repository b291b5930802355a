"""Turn affine forms of named latents into designs on the coordinates of blocks."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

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
from pyro_cvi.factors.designs.wide import is_wide
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, compact

# A matrix product is faster than gathering pairs of slots until it has this many columns per slot.
_DENSE_COLUMNS_PER_SLOT = 6
# A design with no more entries than this stays sparse, so that it can be fused with others.
_FEW_ENTRIES = 16
# Beyond this length, the memory that an index takes is worth the search for an equal one.
_LONG_INDEX = 4096
# From this many rows, a cubature saves more by sharing its nodes than it could by being fused.
_MANY_ROWS = 64


def _dense_matrix(parts: Sequence[Part], rows: int) -> Tensor:
    """Return the ``(rows, size)`` matrix of the parts of one latent, without a copy if possible."""
    first, *rest = parts
    if not rest and first.slots == first.size == first.index.numel():
        coordinates = torch.arange(first.size, device=first.index.device)
        if torch.equal(first.index.reshape(-1), coordinates):
            return first.narrow_coef.expand(rows, first.size)
    total = sum((part.densified().coef for part in rest), first.densified().coef)
    return total.expand(rows, first.size)


def _joined(matrices: Sequence[Tensor]) -> Tensor:
    """Concatenate the columns of several matrices.

    The result has the narrowest of their types if that holds all values exactly, as it does the
    ones of a bias.
    """
    if len(matrices) == 1:
        return matrices[0]
    narrowest = min((matrix.dtype for matrix in matrices), key=lambda dtype: dtype.itemsize)
    wider = [compact(matrix) for matrix in matrices if matrix.dtype != narrowest]
    if all(
        not matrix.requires_grad and torch.equal(matrix.to(narrowest).to(matrix.dtype), matrix)
        for matrix in wider
    ):
        matrices = [compact(matrix).to(narrowest).expand(matrix.shape) for matrix in matrices]
    return torch.cat(list(matrices), -1)


def _scalar_design(parts: Sequence[Part], rows: int, block: Block, body: Body | None) -> Design:
    """Return a sparse, bundled or dense design for the parts of one block, as suits their slots."""
    slots = sum(part.slots for part in parts)
    names = sorted({part.latent for part in parts}, key=lambda name: block.spans[name].start)
    spans = [block.spans[name] for name in names]
    width = sum(span.stop - span.start for span in spans)
    # The quadrature of a Gamma or a Beta finds each row's element in the slots.
    needs_slots = body is Body.FUNCTION and not block.family.has_normal_predictors
    is_kept_apart = block.structure.keeps_wide_rows and is_wide(rows, slots)
    if needs_slots or slots == 1 or rows * slots <= _FEW_ENTRIES:
        return SparseDesign(*side_by_side(parts, [rows], block), block.size)
    is_sparse = block.pattern is not None or width > _DENSE_COLUMNS_PER_SLOT * slots
    if is_sparse and not is_kept_apart:
        bundles = bundles_of(parts, rows, block)
        if len(bundles) == 1 and not bundles[0].is_common:
            return SparseDesign(bundles[0].coef, bundles[0].index, block.size)
        return BundledDesign(bundles, block.size)
    matrix = _joined(
        [_dense_matrix([part for part in parts if part.latent == name], rows) for name in names]
    )
    if width == block.size:
        return DenseDesign(matrix, None, block.size)
    ranges = [torch.arange(span.start, span.stop, device=matrix.device) for span in spans]
    return DenseDesign(matrix, torch.cat(ranges), block.size)


def _vector_design(parts: Sequence[Part], block: Block) -> Design:
    """Return the design for the parts of one block in an ``(R, E)`` form."""
    shapes = (tensor.shape[:-1] for part in parts for tensor in (part.coef, part.index))
    return VectorDesign(*side_by_side(parts, broadcast_shapes(*shapes), block), block.size)


def _stacked_design(columns: Sequence[Sequence[Part]], rows: int, block: Block) -> Design:
    """Return a design whose rows are vectors, with an element for each column's parts."""
    width = max(sum(part.slots for part in parts) for parts in columns)
    if width > 1 and rows > 1:
        bundles = []
        for element, parts in enumerate(columns):
            bundles += bundles_of(parts, rows, block, element)
        return BundledDesign(bundles, block.size, len(columns))

    def stacked(tensors: Sequence[Tensor]) -> Tensor:
        padded = [functional.pad(tensor, (0, width - tensor.shape[-1])) for tensor in tensors]
        return torch.stack(padded, 1)

    coefs, indices = zip(*(side_by_side(parts, [rows], block) for parts in columns), strict=True)
    return VectorDesign(stacked(coefs), stacked(indices), block.size)


class Binder:
    """Rewrites pieces in the coordinates of the given blocks, and lets them share large tensors.

    ``most_condition`` is the largest condition estimate of q at which a float32 design may still
    take its costly products in float32. ``is_frugal`` gives cubatures fewer points.
    """

    def __init__(
        self, blocks: Sequence[Block], most_condition: float = 0.0, is_frugal: bool = False
    ) -> None:
        self.blocks = blocks
        self.is_frugal = is_frugal
        self.most_condition = most_condition
        self.narrow: set[int] = set()  # the blocks that have been given a float32 design
        self._indices: list[Tensor] = []  # the distinct long indices, each shifted to a least of 0
        # By address. Each entry keeps its tensor alive, so that the address is not reused.
        self._seen: dict[Hashable, tuple[Tensor, Tensor | None, int]] = {}
        self._offsets: dict[Hashable, tuple[Tensor, Tensor]] = {}
        # The index of each latent's block.
        self.numbers = {name: index for index, block in enumerate(blocks) for name in block.names}

    def design(self, parts: Sequence[Part], rows: int, block: Block, body: Body | None) -> Design:
        """Return the map from a block's coordinates to the ``(rows,)`` sum of its parts.

        ``body`` is the kind of body that reads the result as its predictor, if one does.
        """
        part = parts[0]
        is_one_slot = len(parts) == 1 and part.slots == 1
        if body is Body.LINEAR and is_one_slot and (compact(part.coef) == 1).all():
            index = part.index.expand(rows, 1)[:, 0]
            return self.selection(index, block.size, block.spans[part.latent].start)
        design = _scalar_design(parts, rows, block, body)
        if not isinstance(design, DenseDesign):
            return design
        dtype = Workspace(design.matrix.device).dtype
        if dtype == design.matrix.dtype:
            return design
        self.narrow.add(self.numbers[part.latent])
        return Float32Design(design.matrix, design.columns, design.size, dtype, self.most_condition)

    def vector_offset(self, offset: Tensor) -> Tensor:
        """Return an ``(R, E)`` offset stored by columns, where sums over the short axis are quick.

        Pieces with the same offset, such as the states of a mixture, get the same copy.
        """
        key = offset.data_ptr(), offset.stride(), offset.shape
        if key not in self._offsets:
            self._offsets[key] = offset, offset.mT.contiguous().mT
        return self._offsets[key][1]

    def predictor(self, form: Affine, body: Body | None = None) -> Predictor:
        """Return an ``(R,)`` or ``(R, E)`` form as an offset and a design for each block."""
        by_block: dict[int, list[Part]] = {}
        for part in form.parts:
            by_block.setdefault(self.numbers[part.latent], []).append(part)
        if len(form.shape) == 2:
            offset = self.vector_offset(form.offset)
            designs = {
                block_index: _vector_design(parts, self.blocks[block_index])
                for block_index, parts in by_block.items()
            }
            return Predictor(offset, designs)
        designs = {
            block_index: self.design(parts, form.shape[0], self.blocks[block_index], body)
            for block_index, parts in by_block.items()
        }
        return Predictor(form.offset.expand(form.shape), designs)

    def columns(self, cubature: Cubature, rows: int) -> Columns:
        """Return a cubature's E predictors as a ``(rows, E)`` offset and each block's design."""
        by_block: dict[int, dict[int, list[Part]]] = {}
        for element, form in enumerate(cubature.columns):
            for part in form.parts:
                by_element = by_block.setdefault(self.numbers[part.latent], {})
                by_element.setdefault(element, []).append(part)
        designs = {}
        for block_index, by_element in by_block.items():
            block = self.blocks[block_index]
            columns = list(by_element.values())
            if len(columns) == 1:
                designs[block_index] = self.design(columns[0], rows, block, None)
            else:
                designs[block_index] = _stacked_design(columns, rows, block)
        offset = torch.stack([form.offset.expand(rows) for form in cubature.columns], -1)
        elements = {block_index: tuple(by_element) for block_index, by_element in by_block.items()}
        return Columns(
            offset,
            designs,
            elements,
            cubature.shared,
            cubature.width,
            cubature.power,
            self.is_frugal,
            cubature.nesting,
            self._common_columns(cubature, rows),
        )

    def _common_columns(self, cubature: Cubature, rows: int) -> Columns | None:
        """Return the columns of the first row if many rows all have them, and else None."""
        if rows < _MANY_ROWS or not cubature.reads_alike or cubature.nesting:
            return None
        first = torch.zeros(1, dtype=torch.long, device=cubature.columns[0].offset.device)
        columns = tuple(column.column(first) for column in cubature.columns)
        return self.columns(replace(cubature, columns=columns), 1)

    def selection(self, index: Tensor, size: int, start: int = 0) -> Selection:
        """Return the design whose row r is coordinate ``start + index[r]`` of a block of ``size``.

        A long index is not stored if it counts up by one. Otherwise it is shared with the indices
        that differ from it only by a shift.
        """
        if len(compact(index)) <= _LONG_INDEX:
            return Selection(shifted(compact(index), start).expand(index.shape), size)
        key = index.data_ptr(), index.stride(), len(index)
        if key not in self._seen:
            lowest = int(index.min())
            from_zero = (index - lowest).contiguous()
            counts_up = lowest == index[0] and torch.equal(
                from_zero, torch.arange(len(from_zero), device=from_zero.device)
            )
            stored = None if counts_up else self._shared_index(from_zero)
            self._seen[key] = index, stored, lowest
        _, stored, lowest = self._seen[key]
        return Selection(stored, size, start + lowest, len(index))

    def _shared_index(self, index: Tensor) -> Tensor:
        """Return an earlier index with the same values, or else remember this one and return it."""
        for earlier in self._indices:
            if torch.equal(earlier, index):
                return earlier
        self._indices.append(index)
        return index

    def conditions(self, conditions: Sequence[Condition]) -> tuple[tuple[int, Selection], ...]:
        """Return the block of each condition, and the selection of its states' indicators.

        Two conditions on neighbours in a Markov chain become one, on the indicator of their pair.
        """
        block_indices = [self.numbers[condition.latent] for condition in conditions]
        if len(conditions) == 2 and self.blocks[block_indices[0]].structure.is_markov:
            chain_index = block_indices[0]
            pair = self._pair_of_states(conditions[0], conditions[1], self.blocks[chain_index])
            return ((chain_index, pair),)
        return tuple(
            (block_index, self._state(condition, self.blocks[block_index]))
            for block_index, condition in zip(block_indices, conditions, strict=True)
        )

    def _pair_of_states(self, first: Condition, second: Condition, block: Block) -> Selection:
        """Select the indicators that two neighbours in a Markov chain are in the given states.

        They follow the indicators of single states, by later unit, earlier state and later state.
        """
        first_units = first.elements + block.free_spans[first.latent].start
        second_units = second.elements + block.free_spans[second.latent].start
        states = block.latents[0].states
        pair = torch.where(
            first_units < second_units,
            first.states * states + second.states,
            second.states * states + first.states,
        )
        index = torch.maximum(first_units, second_units) * states**2 + pair
        return self.selection(index, block.size, block.free_size * states)

    def _state(self, condition: Condition, block: Block) -> Selection:
        """Select the condition's indicators. That of state k of unit i is coordinate k U + i."""
        start = block.free_spans[condition.latent].start
        if len(condition.elements) > _LONG_INDEX and len(compact(condition.states)) == 1:
            # With the state in the start, all the states can share one index.
            state_start = start + int(condition.states[0]) * block.free_size
            return self.selection(condition.elements, block.size, state_start)
        index = condition.states * block.free_size + condition.elements
        return self.selection(index, block.size, start)

    def bind(self, site: str, piece: Piece) -> BlockPiece:
        """Return a site's piece with block indices for its latents, and designs for its forms."""
        product = None
        if piece.product:
            sides = (piece.product.left, piece.product.right)
            left, right = (ProductSide(self.predictor(side.table), side.row) for side in sides)
            product = piece.product.coef, left, right
        matrix = None
        if piece.matrix:
            wishart_name, which = piece.matrix
            matrix = self.numbers[wishart_name], which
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
            matrix=matrix,
            product=product,
            conditional=piece.conditional,
            node=piece.node,
            positions=piece.positions,
        )
