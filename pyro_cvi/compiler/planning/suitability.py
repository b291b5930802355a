"""Whether a latent's own exponential family suits the pieces that it appears in."""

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


def family_on(support: str) -> type[Family] | None:
    """The family whose sufficient statistics a latent on this kind of support is tried with."""
    families = (family for family in FAMILIES.values() if family.has_statistics)
    return next((family for family in families if family.support == support), None)


def statistics_of(trace: Trace, families: Families) -> Statistics:
    """The forms of the sufficient statistics, for the latents whose coordinates they are."""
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


def _has_power(form: Affine, name: str, power: int) -> bool:
    """Whether each row reads one element of the latent to this power, or reads none."""
    part, *others = (part for part in form.parts if part.latent == name)
    alone = not others and part.slots == 1
    return alone and bool(((part.coef * (part.coef - power)).abs() < 1e-12).all())


def gamma_family(name: str, prior: Split) -> type[Family] | None:
    """The family of a positive latent's prior, if it has the form of a Gamma or an inverse one."""
    decaying = [
        piece.exponent
        for piece in prior.pieces
        if piece.exponent and name in piece.exponent.latents
    ]
    if not decaying:
        return None
    for family in FAMILIES.values():
        if family.power and all(_has_power(exponent, name, family.power) for exponent in decaying):
            return family
    return None


def _is_scalar(form: Affine, families: Families) -> bool:
    """Whether each row reads just one element, of one latent whose family has a quadrature."""
    if len(form.latents) != 1 or not (family := families[form.parts[0].latent]).is_scalar:
        return False
    index = torch.cat([part.index.expand(*form.shape, -1) for part in form.parts], -1)
    elements = index // family.coordinates_per_element
    return bool((elements == elements[:, :1]).all())


def misused(piece: Piece, families: Families, statistics: Statistics) -> set[str]:
    """The latents whose family has neither a closed form nor a quadrature for the piece."""
    found = set()
    for name in piece.exponent_latents:
        power = families[name].power
        closed = piece.exponent and power and _has_power(piece.exponent, name, power)
        if not families[name].has_normal_predictors and not closed:
            found.add(name)
    if piece.body is Body.LINEAR and piece.predictor:
        for part in piece.predictor.parts:
            count, order = statistics.matrices.get(part.latent, (0, 0))
            if count and ((part.index >= count * (1 + order**2)) & (part.coef != 0)).any():
                found.add(part.latent)  # the inverse of a Wishart
    elif not (
        piece.body is Body.FUNCTION and piece.predictor and _is_scalar(piece.predictor, families)
    ):
        curved = (name for form in piece.body_forms() for name in form.latents)
        found.update(name for name in curved if not families[name].has_normal_predictors)
    return found


def with_exponent_inside(piece: Piece, names: Collection[str]) -> Piece | None:
    """With the named latents of its exponent as one more predictor, since q correlates them."""
    assert piece.exponent is not None
    inside, outside = (
        tuple(part for part in piece.exponent.parts if (part.latent in names) == wanted)
        for wanted in (True, False)
    )
    column = replace(piece.exponent, parts=inside)
    if piece.cubature and piece.cubature.function:
        program = RowProgram()
        body = program.include(piece.cubature.function, POINTS)
        scale = program.call(torch.exp, program.call(torch.select, POINTS, 1, -1))
        program.result = program.call(torch.mul, scale, body)
        cubature = replace(
            piece.cubature, columns=(*piece.cubature.columns, column), function=program
        )
    elif piece.predictor and piece.body in (Body.LINEAR, Body.SQUARE):
        cubature = Cubature((piece.predictor, column), None, power=1 + (piece.body is Body.SQUARE))
    else:
        return None
    rest = Affine(column.shape, column.offset.new_zeros(()), outside) if outside else None
    return Piece(Body.CUBATURE, piece.weight, rest, piece.conditions, cubature=cubature)


def as_integrand(piece: Piece, families: Families) -> Piece:
    """A square or an exponential of one scalar latent, as a function to be integrated."""
    if piece.body is Body.ONE and piece.exponent and _is_scalar(piece.exponent, families):
        return replace(
            piece,
            body=Body.FUNCTION,
            exponent=None,
            predictor=piece.exponent,
            function=lambda x, _: x.exp(),
        )
    if piece.body is Body.SQUARE and piece.predictor and _is_scalar(piece.predictor, families):
        return replace(piece, body=Body.FUNCTION, function=lambda x, _: x.square())
    return piece
