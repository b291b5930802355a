"""Lay the small pieces of a Python loop end to end, so that a step costs as a plate's would."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.forms.row_program import RowProgram
from pyro_cvi.compiler.planning.plan import BlockPiece, Columns, Predictor
from pyro_cvi.factors.designs.base import Selection, SparseDesign, VectorDesign

_MAX_ROWS = 2048
_PLAIN = (Body.ONE, Body.LINEAR, Body.SQUARE)


def _shape(predictor: Predictor | Columns | None) -> Hashable:
    if predictor is None:
        return None
    designs: Any = sorted(predictor.designs.items())
    own: Any = tuple(
        (n, type(d), None if isinstance(d, Selection) else d.index.shape[1:]) for n, d in designs
    )
    return own, tuple(sorted(predictor.elements.items())) if isinstance(predictor, Columns) else ()


def _signature(bound: BlockPiece) -> Hashable:
    """Equal for pieces that can be fused."""
    forms = (bound.exponent, bound.predictor, bound.columns)
    designs = [design for each in forms if each for design in each.designs.values()]
    program = bound.function if isinstance(bound.function, RowProgram) else None
    power = bound.columns.power if bound.columns else 0
    simple = (bound.body in _PLAIN or program or power) and len(bound.weight) <= _MAX_ROWS
    if not simple or not all(
        isinstance(x, (Selection, SparseDesign, VectorDesign)) for x in designs
    ):
        return bound
    conditioned = (number for number, _ in bound.conditions)
    return bound.body, power, program and program.signature, *map(_shape, forms), *conditioned


def _designs(designs: Sequence[Any]) -> Any:
    index = torch.cat([design.index for design in designs])
    if isinstance(designs[0], Selection):
        return Selection(index, designs[0].size)
    return type(designs[0])(torch.cat([design.coef for design in designs]), index, designs[0].size)


def _predictors(predictors: Sequence[Any]) -> Any:
    if predictors[0] is None:
        return None
    designs = {n: _designs([p.designs[n] for p in predictors]) for n in predictors[0].designs}
    return replace(
        predictors[0], offset=torch.cat([each.offset for each in predictors]), designs=designs
    )


def _fused(pieces: Sequence[BlockPiece]) -> BlockPiece:
    columns = zip(*(bound.conditions for bound in pieces), strict=True)
    programs = [bound.function for bound in pieces if isinstance(bound.function, RowProgram)]
    return replace(
        pieces[0],
        weight=torch.cat([bound.weight for bound in pieces]),
        exponent=_predictors([bound.exponent for bound in pieces]),
        predictor=_predictors([bound.predictor for bound in pieces]),
        columns=_predictors([bound.columns for bound in pieces]),
        function=RowProgram.joined(programs, [len(x.weight) for x in pieces]) if programs else None,
        conditions=tuple(
            (column[0][0], _designs([design for _, design in column])) for column in columns
        ),
    )


def fuse(pieces: Sequence[BlockPiece]) -> list[BlockPiece]:
    groups: dict[Hashable, list[BlockPiece]] = {}
    for bound in pieces:
        groups.setdefault(_signature(bound), []).append(bound)
    return [group[0] if len(group) == 1 else _fused(group) for group in groups.values()]
