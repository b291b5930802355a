"""Turn affine forms of named latents into designs on the coordinates of blocks."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.design import DenseDesign, Design, SparseDesign
from pyro_cvi.forms.affine import Affine, Part
from pyro_cvi.forms.pieces import Body, Piece
from pyro_cvi.planning.plan import Block, BoundPiece, Predictor

# A matrix product is faster than gathering pairs of slots until it has this many columns per slot.
_DENSE_COLUMNS_PER_SLOT = 6


def _columns(parts: Sequence[Part], rows: int) -> Tensor:
    """The ``(rows, size)`` matrix of the parts of one latent."""
    first, *rest = parts
    every = torch.arange(first.size, device=first.index.device)
    if not rest and torch.equal(first.index.reshape(-1), every) and first.slots == first.size:
        return first.coef.expand(rows, first.size)
    total = sum((part.densified().coef for part in rest), first.densified().coef)
    return total.expand(rows, first.size)


def _design(parts: Sequence[Part], rows: int, block: Block) -> Design:
    slots = sum(part.slots for part in parts)
    names = sorted({part.latent for part in parts}, key=lambda name: block.spans[name].start)
    spans = [block.spans[name] for name in names]
    width = sum(span.stop - span.start for span in spans)
    if slots == 1 or width > _DENSE_COLUMNS_PER_SLOT * slots:
        coef = torch.cat([part.coef.expand(rows, part.slots) for part in parts], -1)
        index = [(part.index + block.spans[part.latent].start).expand(rows, -1) for part in parts]
        return SparseDesign.coalesced(coef, torch.cat(index, -1), block.size)
    matrices = [_columns([part for part in parts if part.latent == name], rows) for name in names]
    matrix = matrices[0] if len(matrices) == 1 else torch.cat(matrices, -1)
    ranges = (torch.arange(span.start, span.stop, device=matrix.device) for span in spans)
    return DenseDesign(matrix, None if width == block.size else torch.cat(list(ranges)), block.size)


def bind(
    site: str, piece: Piece, blocks: Sequence[Block], numbers: Mapping[str, int]
) -> BoundPiece:
    """``numbers`` gives the position in ``blocks`` of each latent's block."""
    rows = len(piece.weight)

    def predictor(form: Affine | None) -> Predictor | None:
        if form is None:
            return None
        by_block: dict[int, list[Part]] = {}
        for part in form.parts:
            by_block.setdefault(numbers[part.latent], []).append(part)
        designs = {n: _design(parts, rows, blocks[n]) for n, parts in by_block.items()}
        return Predictor(form.offset.expand(rows), designs)

    body = piece.node if piece.body is Body.OPAQUE else piece.predictor
    body_blocks = frozenset(numbers[name] for name in body.latents) if body else frozenset()
    return BoundPiece(
        site, piece, predictor(piece.exponent), predictor(piece.predictor), body_blocks
    )
