"""Refuse a term that a second-order expansion would get wrong."""

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import OptionError


def _hessian_size(grouping: Grouping, names: frozenset[str]) -> int:
    """Return the number of coordinates in all the groups that hold any of the named latents."""
    leader = grouping.partition.leader
    leaders = set(map(leader, names))
    latents = grouping.trace.latents
    return sum(latent.size for name, latent in latents.items() if leader(name) in leaders)


def _obstacle(grouping: Grouping) -> str:
    """Return the first reason why some term cannot be expanded, or "" if all can be."""
    trace = grouping.trace
    families = grouping.families
    if trace.escape:
        return f"the model {trace.escape}"
    if trace.cut_sites:
        return f"the model stops a gradient at site '{min(trace.cut_sites)}'"
    for entry in grouping.terms:
        subject = f"the log-density of site '{entry.term.site}'"
        for piece in entry.split.pieces:
            if piece.body not in NOT_CLOSED:
                continue
            names = piece.body_latents
            others = [name for name in names if not families[name].has_normal_predictors]
            if others:
                return f"{subject} is not conjugate in {listed(others)}, whose q is no Gaussian"
            rough_node = grouping.rough_node(entry)
            if rough_node:
                return f"{subject} has a kink or a jump, from '{rough_node.label}'"
            size = _hessian_size(grouping, names) if piece.node else 0
            if size > MAX_DENSE:
                return f"{subject} joins {size} coordinates, more than the {MAX_DENSE} of a Hessian"
    return ""


def check_expandable(grouping: Grouping) -> None:
    """Raise ``OptionError`` unless every term that is not conjugate can be expanded."""
    obstacle = _obstacle(grouping)
    if obstacle:
        raise OptionError(
            f"expectation={grouping.options.method.expectation!r} expands non-conjugate terms to "
            f"second order in Gaussian latents, but {obstacle}. Use expectation='auto'."
        )
