"""Say in the model's own terms why a piece is not conjugate."""

from collections.abc import Iterable, Sequence

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.method import Method
from pyro_cvi.compiler.planning.suitability import Families
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import Op

# The most names that a message lists, since a loop may have thousands of sites.
_MAX_NAMED = 4
# These operations lack a form only if an operand does, so a message blames another if it can.
_ROUTINE = (Op.ADD, Op.SUB, Op.COPY, Op.RESHAPE, Op.EXPAND)


def listed(names: Iterable[str]) -> str:
    """Return the sorted names as text for a message, such as "a, b, c, d and 3 more"."""
    ordered = sorted(names)
    text = ", ".join(ordered[:_MAX_NAMED])
    if len(ordered) > _MAX_NAMED:
        text += f" and {len(ordered) - _MAX_NAMED} more"
    return text


def _describe(node: Node) -> str:
    """Return a clause that says why a node has no form."""
    if node.label.endswith("_") or node.label == "setitem":
        return f"'{node.label}' edits a function of {listed(node.latents)} in place"
    return f"'{node.label}' of {listed(node.latents)} is not affine"


def why_opaque(piece: Piece, forms: Forms) -> str:
    """Return why a piece is opaque, naming the first notable operation in it that has no form."""
    assert piece.node is not None
    formless = [node for node in ancestors([piece.node]) if forms.get(node) is None]
    culprit = next((node for node in formless if node.meaning.op not in _ROUTINE), formless[0])
    return f"{_describe(culprit)}, and the density is no smooth function of a few linear predictors"


def _why_not_conjugate(pieces: Sequence[Piece], families: Families, is_exact: bool) -> str:
    """Return why a site without opaque pieces is not conjugate, or "" if it is.

    ``is_exact`` says that an exponential of a Gaussian is averaged in closed form.
    """
    conditionals = (piece.conditional for piece in pieces if piece.conditional)
    given = {source.label for conditional in conditionals for source in conditional.given}
    if given:
        return f"its predictors are linear only given {listed(given)}"

    cubatures = [piece for piece in pieces if piece.cubature]
    if cubatures:
        count = max(len(list(piece.body_forms())) for piece in cubatures)
        names = listed({name for piece in cubatures for name in piece.body_latents})
        return f"a function of {count} predictors, which are linear in {names}"

    functions = (piece for piece in pieces if piece.body is Body.FUNCTION)
    integrated = {name for piece in functions for name in piece.body_latents}
    if integrated:
        if all(families[name].has_normal_predictors for name in integrated):
            return f"not quadratic in its predictor, which is linear in {listed(integrated)}"
        return f"not linear in the sufficient statistics of {listed(integrated)}"

    scales = (name for piece in pieces for name in piece.exponent_latents)
    gaussian_scales = {name for name in scales if families[name].has_normal_predictors}
    if not gaussian_scales:
        return ""
    reason = f"exponential in {listed(gaussian_scales)}"
    if is_exact:
        reason += ", which is integrated exactly"
    return reason


def closed_handling(pieces: Sequence[Piece], families: Families, method: Method) -> tuple[str, str]:
    """Return the kind of a site that has no opaque piece, and the reason if it is not conjugate."""
    is_exact = method.is_default_expectation
    reason = _why_not_conjugate(pieces, families, is_exact)
    if not reason:
        return "conjugate", reason
    if is_exact:
        return "quadrature", reason
    return method.expectation, reason
