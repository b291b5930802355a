"""Lay the small pieces of a Python loop end to end, so that a step costs as a plate's would."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.forms.row_program import RowProgram
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns, Plan, Predictor
from pyro_cvi.factors.designs.base import Selection, SparseDesign, VectorDesign

# A piece with more rows is left alone, since its arithmetic outweighs the overhead of its calls.
_MAX_ROWS = 2048
# The bodies that hold no function, and the designs whose rows can be concatenated.
_PLAIN_BODIES = (Body.ONE, Body.LINEAR, Body.SQUARE)
_FUSIBLE_DESIGNS = (Selection, SparseDesign, VectorDesign)


def _layout(predictor: Predictor | Columns | None) -> Hashable:
    """Return a key that is equal for predictors whose rows can be concatenated."""
    if predictor is None:
        return None
    designs: Any = sorted(predictor.designs.items())
    design_layouts: list[Any] = []
    for block_index, design in designs:
        row_shape = None if isinstance(design, Selection) else design.index.shape[1:]
        design_layouts.append((block_index, type(design), row_shape))
    elements = sorted(predictor.elements.items()) if isinstance(predictor, Columns) else []
    return tuple(design_layouts), tuple(elements)


def _signature(piece: BlockPiece) -> Hashable:
    """Return a key that is equal for pieces that can be fused, or the piece if it cannot be."""
    predictors = (piece.exponent, piece.predictor, piece.columns)
    program = piece.function if isinstance(piece.function, RowProgram) else None
    power = piece.columns.power if piece.columns else 0
    if not (piece.body in _PLAIN_BODIES or program or power) or len(piece.weight) > _MAX_ROWS:
        return piece
    if piece.columns and (piece.columns.nesting or piece.columns.common):
        return piece
    designs = (
        design for predictor in predictors if predictor for design in predictor.designs.values()
    )
    if not all(isinstance(design, _FUSIBLE_DESIGNS) for design in designs):
        return piece
    program_signature = program.signature if program else None
    conditioned = (block_index for block_index, _ in piece.conditions)
    return piece.body, power, program_signature, *map(_layout, predictors), *conditioned


def _fused_design(designs: Sequence[Any]) -> Any:
    """Concatenate the rows of designs of one type, on one block."""
    index = torch.cat([design.index for design in designs])
    if isinstance(designs[0], Selection):
        return Selection(index, designs[0].size)
    return type(designs[0])(torch.cat([design.coef for design in designs]), index, designs[0].size)


def _fused_predictor(predictors: Sequence[Any]) -> Any:
    """Concatenate the rows of predictors or columns of one layout. They may all be None."""
    if predictors[0] is None:
        return None
    designs = {
        block_index: _fused_design([predictor.designs[block_index] for predictor in predictors])
        for block_index in predictors[0].designs
    }
    offset = torch.cat([predictor.offset for predictor in predictors])
    return replace(predictors[0], offset=offset, designs=designs)


def _fused_function(pieces: Sequence[BlockPiece]) -> RowProgram | None:
    """Return one program for the rows of all the pieces, or None if they have no function."""
    programs = [piece.function for piece in pieces if isinstance(piece.function, RowProgram)]
    if not programs:
        return None
    return RowProgram.joined(programs, [len(piece.weight) for piece in pieces])


def _fused_conditions(pieces: Sequence[BlockPiece]) -> tuple[tuple[int, Selection], ...]:
    """Concatenate the rows of the pieces' first conditions, of their second ones, and so on."""
    fused = []
    for conditions in zip(*(piece.conditions for piece in pieces), strict=True):
        block_indices, selections = zip(*conditions, strict=True)
        fused.append((block_indices[0], _fused_design(selections)))
    return tuple(fused)


def _fused(pieces: Sequence[BlockPiece]) -> BlockPiece:
    """Concatenate the rows of pieces with one signature. The result has the first one's site."""
    return replace(
        pieces[0],
        weight=torch.cat([piece.weight for piece in pieces]),
        exponent=_fused_predictor([piece.exponent for piece in pieces]),
        predictor=_fused_predictor([piece.predictor for piece in pieces]),
        columns=_fused_predictor([piece.columns for piece in pieces]),
        function=_fused_function(pieces),
        conditions=_fused_conditions(pieces),
    )


def fuse(pieces: Sequence[BlockPiece]) -> list[BlockPiece]:
    """Return pieces with the same sum, in which small ones that differ only in data are one."""
    groups: dict[Hashable, list[BlockPiece]] = {}
    for piece in pieces:
        groups.setdefault(_signature(piece), []).append(piece)
    return [group[0] if len(group) == 1 else _fused(group) for group in groups.values()]


def without_sites(plan: Plan, sites: frozenset[str]) -> Plan:
    """Return the plan of only those pieces that are not opaque, and belong to other sites."""
    if sites not in plan.parts:
        kept = [piece for piece in plan.site_pieces if piece.site not in sites and not piece.node]
        plan.parts[sites] = replace(plan, pieces=fuse(kept), outside={})
    return plan.parts[sites]
