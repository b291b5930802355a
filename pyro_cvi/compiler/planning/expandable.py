"""Refuse a term that a second-order expansion would get wrong."""

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import OptionError


def _obstacle(grouping: Grouping) -> str:
    trace, families = grouping.trace, grouping.families
    if trace.escape:
        return f"the model {trace.escape}"
    if trace.cut_sites:
        return f"the model stops a gradient at site '{min(trace.cut_sites)}'"
    for entry in grouping.terms:
        subject = f"the log-density of site '{entry.term.site}'"
        for piece in (piece for piece in entry.split.pieces if piece.body in NOT_CLOSED):
            if others := [x for x in piece.body_latents if not families[x].has_normal_predictors]:
                return f"{subject} is not conjugate in {listed(others)}, whose q is no Gaussian"
            if node := grouping.rough_node(entry):
                return f"{subject} has a kink or a jump, from '{node.label}'"
            leaders = set(map(grouping.partition.leader, piece.body_latents)) if piece.node else ()
            joint = (x for n, x in trace.latents.items() if grouping.partition.leader(n) in leaders)
            if (size := sum(latent.size for latent in joint)) > MAX_DENSE:
                return f"{subject} joins {size} coordinates, more than the {MAX_DENSE} of a Hessian"
    return ""


def check_expandable(grouping: Grouping) -> None:
    if obstacle := _obstacle(grouping):
        raise OptionError(
            f"expectation={grouping.options.method.expectation!r} expands non-conjugate terms to "
            f"second order in Gaussian latents, but {obstacle}. Use expectation='auto'."
        )
