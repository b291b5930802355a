"""Lay the small pieces of a Python loop end to end, so that a step costs as a plate's would."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch

from pyro_cvi.design import Design, Selection, SparseDesign
from pyro_cvi.forms.pieces import Body
from pyro_cvi.planning.plan import BoundPiece, Predictor

_MAX_ROWS = 2048


def _shape(predictor: Predictor | None) -> Hashable:
    if predictor is None:
        return None
    designs = sorted(predictor.designs.items())
    return tuple(
        (n, d.index.shape[-1] if isinstance(d, SparseDesign) else type(d)) for n, d in designs
    )


def _signature(bound: BoundPiece) -> Hashable:
    """Equal for pieces that can be fused."""
    designs = [
        d for each in (bound.exponent, bound.predictor) if each for d in each.designs.values()
    ]
    simple = bound.body in (Body.ONE, Body.LINEAR, Body.SQUARE) and len(bound.weight) <= _MAX_ROWS
    if not simple or not all(isinstance(design, (Selection, SparseDesign)) for design in designs):
        return bound
    return (
        bound.body,
        _shape(bound.exponent),
        _shape(bound.predictor),
        *(n for n, _ in bound.conditions),
    )


def _designs(designs: Sequence[Any]) -> Any:
    index = torch.cat([design.index for design in designs])
    if isinstance(designs[0], Selection):
        return Selection(index, designs[0].size)
    return SparseDesign(torch.cat([design.coef for design in designs]), index, designs[0].size)


def _predictors(predictors: Sequence[Any]) -> Predictor | None:
    if predictors[0] is None:
        return None
    designs: dict[int, Design] = {
        n: _designs([p.designs[n] for p in predictors]) for n in predictors[0].designs
    }
    return Predictor(torch.cat([predictor.offset for predictor in predictors]), designs)


def _fused(pieces: Sequence[BoundPiece]) -> BoundPiece:
    columns = zip(*(bound.conditions for bound in pieces), strict=True)
    return replace(
        pieces[0],
        weight=torch.cat([bound.weight for bound in pieces]),
        exponent=_predictors([bound.exponent for bound in pieces]),
        predictor=_predictors([bound.predictor for bound in pieces]),
        conditions=tuple(
            (column[0][0], _designs([design for _, design in column])) for column in columns
        ),
    )


def fuse(pieces: Sequence[BoundPiece]) -> list[BoundPiece]:
    groups: dict[Hashable, list[BoundPiece]] = {}
    for bound in pieces:
        groups.setdefault(_signature(bound), []).append(bound)
    return [group[0] if len(group) == 1 else _fused(group) for group in groups.values()]
