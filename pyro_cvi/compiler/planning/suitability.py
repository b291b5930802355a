"""Whether a latent's own exponential family suits the pieces that it appears in."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import torch

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.pieces import Body, Piece, Split
from pyro_cvi.compiler.forms.predictors import Cubature
from pyro_cvi.compiler.forms.row_program import POINTS, RowProgram
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.compiler.planning.blocks import (
    BETA,
    DIRICHLET,
    GAMMA_POWERS,
    UNCONSTRAINED,
    WISHART,
)
from pyro_cvi.factors.families.catalogue import derived_from
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.tracing.supports import MATRIX, SIMPLEX, UNIT
from pyro_cvi.tracing.trace import Trace

Families = Mapping[str, str]

# The family that a support is tried with first.
BY_SUPPORT = {UNIT: BETA, SIMPLEX: DIRICHLET, MATRIX: WISHART}
_SCALAR = derived_from(ScalarFamily).keys()


def statistics_of(trace: Trace, families: Families) -> Statistics:
    statistics = Statistics()
    adders = {
        BETA: statistics.add_beta,
        DIRICHLET: statistics.add_dirichlet,
        WISHART: statistics.add_wishart,
    }
    for name, family in families.items():
        if family in adders:
            adders[family](trace.sources[name], trace.values[name], trace.workspace)
    return statistics


def _has_power(form: Affine, name: str, power: int) -> bool:
    """Whether each row reads one element of the latent to this power, or reads none."""
    part, *others = (part for part in form.parts if part.latent == name)
    alone = not others and part.slots == 1
    return alone and bool(((part.coef * (part.coef - power)).abs() < 1e-12).all())


def gamma_family(name: str, prior: Split) -> str | None:
    """The family of a positive latent's prior, if it has the form of a Gamma or an inverse one."""
    decaying = [
        piece.exponent
        for piece in prior.pieces
        if piece.exponent and name in piece.exponent.latents
    ]
    for family, power in GAMMA_POWERS.items():
        if decaying and all(_has_power(exponent, name, power) for exponent in decaying):
            return family
    return None


def _is_scalar(form: Affine, families: Families) -> bool:
    """Whether each row reads just one element, of one latent whose family has a quadrature."""
    if len(form.latents) != 1 or (family := families[form.parts[0].latent]) not in _SCALAR:
        return False
    index = torch.cat([part.index.expand(*form.shape, -1) for part in form.parts], -1)
    elements = index // (2 if family == BETA else 1)
    return bool((elements == elements[:, :1]).all())


def misused(piece: Piece, families: Families, statistics: Statistics) -> set[str]:
    """The latents whose family has neither a closed form nor a quadrature for the piece."""
    found = set()
    for name in piece.exponent_latents:
        power = GAMMA_POWERS.get(families[name])
        closed = piece.exponent and power and _has_power(piece.exponent, name, power)
        if families[name] not in UNCONSTRAINED and not closed:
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
        found.update(name for name in curved if families[name] not in UNCONSTRAINED)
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
