"""Decide whether a latent's own exponential family suits the pieces that it appears in."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import torch

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.pieces import Body, Piece, Split
from pyro_cvi.compiler.forms.predictors import Cubature
from pyro_cvi.compiler.forms.row_program import POINTS, RowProgram
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.factors.catalogue import FAMILIES
from pyro_cvi.factors.family import Family
from pyro_cvi.tracing.supports import MATRIX, SIMPLEX, UNIT
from pyro_cvi.tracing.trace import Trace

Families = Mapping[str, type[Family]]

# An exponent counts as a given power within this much, which allows for rounding in float64.
_POWER_TOLERANCE = 1e-12


def family_on(support: str) -> type[Family] | None:
    """Return the family in whose sufficient statistics a latent on this support is first tried."""
    for family in FAMILIES.values():
        if family.has_statistics and family.support == support:
            return family
    return None


def statistics_of(trace: Trace, families: Families) -> Statistics:
    """Return the forms of the latents whose coordinates are their sufficient statistics."""
    statistics = Statistics()
    by_support = {
        UNIT: statistics.add_beta,
        SIMPLEX: statistics.add_dirichlet,
        MATRIX: statistics.add_wishart,
    }
    for name, family in families.items():
        if family.has_statistics and family.support in by_support:
            by_support[family.support](trace.sources[name], trace.values[name], trace.workspace)
    return statistics


def _has_power(exponent: Affine, name: str, power: int) -> bool:
    """Return whether each row of exp(exponent) has one of a latent's elements to ``power``.

    A row may also have none of them.
    """
    part, *others = (part for part in exponent.parts if part.latent == name)
    if others or part.slots != 1:
        return False
    return bool(((part.coef * (part.coef - power)).abs() < _POWER_TOLERANCE).all())


def gamma_family(name: str, prior: Split) -> type[Family] | None:
    """Return the Gamma or inverse Gamma family if a positive latent's prior has its exponents.

    Returns None if the latent is in no exponent of its prior, or has another power there.
    """
    exponents = [
        piece.exponent
        for piece in prior.pieces
        if piece.exponent and name in piece.exponent.latents
    ]
    if not exponents:
        return None
    for family in FAMILIES.values():
        if family.power and all(_has_power(exponent, name, family.power) for exponent in exponents):
            return family
    return None


def _is_scalar(form: Affine, families: Families) -> bool:
    """Return whether each row reads just one element, of one latent whose family is scalar."""
    if len(form.latents) != 1:
        return False
    family = families[form.parts[0].latent]
    if not family.is_scalar:
        return False
    index = torch.cat([part.index.expand(*form.shape, -1) for part in form.parts], -1)
    elements = index // family.coordinates_per_element
    return bool((elements == elements[:, :1]).all())


def misused(piece: Piece, families: Families, statistics: Statistics) -> set[str]:
    """Return the latents whose family has neither a closed form nor a quadrature for the piece."""
    unsuited = set()
    for name in piece.exponent_latents:
        power = families[name].power
        is_closed = piece.exponent and power and _has_power(piece.exponent, name, power)
        if not families[name].has_normal_predictors and not is_closed:
            unsuited.add(name)
    predictor = piece.predictor
    if piece.body is Body.LINEAR and predictor:
        # A Wishart's last coordinates are the entries of its inverse, which are not sufficient.
        for part in predictor.parts:
            if part.latent not in statistics.matrices:
                continue
            count, order = statistics.matrices[part.latent]
            if count and ((part.index >= count * (1 + order**2)) & (part.coef != 0)).any():
                unsuited.add(part.latent)
        return unsuited
    has_quadrature = piece.body is Body.FUNCTION and predictor and _is_scalar(predictor, families)
    if not has_quadrature:
        curved = (name for form in piece.body_forms() for name in form.latents)
        unsuited.update(name for name in curved if not families[name].has_normal_predictors)
    return unsuited


def with_exponent_inside(piece: Piece, names: Collection[str]) -> Piece | None:
    """Return the piece as a cubature, with the named latents of its exponent as one more predictor.

    This serves where q correlates those latents with the body, so that the two expectations do not
    multiply. Returns None unless the body is linear, a square, or a cubature with a function.
    """
    assert piece.exponent is not None
    inside = tuple(part for part in piece.exponent.parts if part.latent in names)
    outside = tuple(part for part in piece.exponent.parts if part.latent not in names)
    column = replace(piece.exponent, parts=inside)
    if piece.cubature and piece.cubature.nesting and not piece.cubature.nesting.is_smooth:
        return None
    if piece.cubature and piece.cubature.function:
        program = RowProgram()
        body = program.include(piece.cubature.function, POINTS)
        scale = program.call(torch.exp, program.call(torch.select, POINTS, 1, -1))
        program.result = program.call(torch.mul, scale, body)
        cubature = replace(
            piece.cubature,
            columns=(*piece.cubature.columns, column),
            function=program,
            nesting=None,
        )
    elif piece.predictor and piece.body in (Body.LINEAR, Body.SQUARE):
        power = 2 if piece.body is Body.SQUARE else 1
        cubature = Cubature((piece.predictor, column), None, power=power)
    else:
        return None
    exponent = Affine(column.shape, column.offset.new_zeros(()), outside) if outside else None
    return Piece(Body.CUBATURE, piece.weight, exponent, piece.conditions, cubature=cubature)


def as_integrand(piece: Piece, families: Families) -> Piece:
    """Return a square or an exponential of one scalar latent as a function to be integrated.

    Any other piece is returned as it is.
    """
    if piece.body is Body.ONE and piece.exponent and _is_scalar(piece.exponent, families):
        return replace(
            piece,
            body=Body.FUNCTION,
            exponent=None,
            predictor=piece.exponent,
            function=lambda points, _: points.exp(),
        )
    if piece.body is Body.SQUARE and piece.predictor and _is_scalar(piece.predictor, families):
        return replace(piece, body=Body.FUNCTION, function=lambda points, _: points.square())
    return piece
