"""Say in the model's own terms why a piece is not conjugate."""

from collections.abc import Iterable, Sequence

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.suitability import Families
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import Op

_MAX_NAMED = 4
_ROUTINE = (Op.ADD, Op.SUB, Op.COPY, Op.RESHAPE, Op.EXPAND)


def listed(names: Iterable[str]) -> str:
    ordered = sorted(names)
    rest = len(ordered) - _MAX_NAMED
    return ", ".join(ordered[:_MAX_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _describe(node: Node) -> str:
    if node.label.endswith("_") or node.label == "setitem":
        return f"'{node.label}' edits a function of {listed(node.latents)} in place"
    return f"'{node.label}' of {listed(node.latents)} is not affine"


def why_opaque(piece: Piece, forms: Forms) -> str:
    assert piece.node is not None
    formless = [node for node in ancestors([piece.node]) if forms.get(node) is None]
    culprit = next((node for node in formless if node.meaning.op not in _ROUTINE), formless[0])
    return f"{_describe(culprit)}, and the density is no smooth function of a few linear predictors"


def _why_not_conjugate(pieces: Sequence[Piece], families: Families, is_exact: bool) -> str:
    if given := {x.label for p in pieces if p.conditional for x in p.conditional.given}:
        return f"its predictors are linear only given {listed(given)}"
    if cubatures := [p for p in pieces if p.cubature]:
        count = max(len(list(piece.body_forms())) for piece in cubatures)
        names = listed({name for piece in cubatures for name in piece.body_latents})
        return f"a function of {count} predictors, which are linear in {names}"
    if kernels := {name for p in pieces if p.body is Body.FUNCTION for name in p.body_latents}:
        if all(families[name].has_normal_predictors for name in kernels):
            return f"not quadratic in its predictor, which is linear in {listed(kernels)}"
        return f"not linear in the sufficient statistics of {listed(kernels)}"
    scales = (name for piece in pieces for name in piece.exponent_latents)
    if exponents := {name for name in scales if families[name].has_normal_predictors}:
        return f"exponential in {listed(exponents)}" + ", which is integrated exactly" * is_exact
    return ""


def closed_handling(pieces: Sequence[Piece], families: Families, method: Method) -> tuple[str, str]:
    """The kind of a site that has no opaque piece, and the reason if it is not conjugate."""
    is_exact = method.is_default_expectation
    reason = _why_not_conjugate(pieces, families, is_exact)
    return "conjugate" if not reason else "quadrature" if is_exact else method.expectation, reason
