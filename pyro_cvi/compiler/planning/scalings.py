"""Find the latents that a model multiplies by functions of a few scalars, as in ``sigma * z``.

The likelihood cannot tell a larger ``sigma`` from a smaller ``z``. Steps along that trade are only
proposals, which the ELBO judges, so nothing here needs to be a proof.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from pyro_cvi.compiler.forms.nesting import MAX_GIVEN
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import Multipliers, Scalings
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import REARRANGING, Op

_LINEAR = REARRANGING | {Op.COPY, Op.SUM, Op.CUMSUM, Op.MATMUL, Op.EINSUM, Op.MUL, Op.DIV}


class _Scaled(NamedTuple):
    """A node that is linear in large latents, without an offset."""

    multipliers: dict[str, Multipliers]  # by latent
    is_direct: bool  # its elements are still those of one latent


def _scaled(node: Node, known: Mapping[Node, _Scaled], scalars: Collection[str]) -> _Scaled | None:
    """Return how a node follows from the ``known`` ones, or None if it is not linear in them."""
    op, operands, _ = node.meaning
    scaled = [parent for parent in node.parents if parent in known]
    if op in (Op.ADD, Op.SUB) and len(scaled) == 2:
        return _Scaled(known[scaled[0]].multipliers | known[scaled[1]].multipliers, False)
    if op not in _LINEAR or len(scaled) != 1 or (op is Op.DIV and operands[0] is not scaled[0]):
        return None
    multipliers, is_direct = known[scaled[0]]
    is_direct &= op in (Op.COPY, Op.MUL, Op.DIV) and node.shape == scaled[0].shape
    if len(node.parents) == 1:
        return _Scaled(multipliers, is_direct)
    multiplier = next(parent for parent in node.parents if parent is not scaled[0])
    if op not in (Op.MUL, Op.DIV) or any(name not in scalars for name in multiplier.latents):
        return _Scaled({}, False)
    if multiplier.numel > 1 and not is_direct:
        return _Scaled({}, False)
    added = ((multiplier, -1 if op is Op.DIV else 1),)
    return _Scaled({name: earlier + added for name, earlier in multipliers.items()}, is_direct)


def _multipliers(density: Node, scalars: set[str], fields: set[str]) -> dict[str, Multipliers]:
    """Return the multipliers of those ``fields`` that have any in one term."""
    known: dict[Node, _Scaled] = {}
    found: dict[str, Multipliers] = {}
    for node in ancestors([density]):
        if node.func is None and node.label in fields:
            known[node] = _Scaled({node.label: ()}, True)
        elif node.func is not None and (scaled := _scaled(node, known, scalars)):
            known[node] = scaled
        else:
            for parent in known.keys() & node.parents:
                found |= {name: nodes for name, nodes in known[parent].multipliers.items() if nodes}
    return dict(sorted(found.items()))


def find_scalings(grouping: Grouping) -> Scalings | None:
    """Return the model's scalings among its global Gaussian latents, or None if it has none."""
    trace = grouping.trace
    if grouping.products or trace.escape or trace.program.ranks.count > 1:
        return None
    gaussians = [
        latent
        for name, latent in trace.latents.items()
        if grouping.families[name].is_gaussian and not latent.is_local
    ]
    scalars = {latent.name for latent in gaussians if latent.size <= MAX_GIVEN}
    fields = {latent.name for latent in gaussians if latent.is_real} - scalars
    multipliers: dict[str, Multipliers] = {}
    sites = set()
    for entry in grouping.terms if scalars and fields else ():
        density, site = entry.term.density, entry.term.site
        is_nonlinear = any(x.cubature or x.scales or x.node for x in entry.split.pieces)
        if isinstance(density, Node) and is_nonlinear and site not in fields:
            found = _multipliers(density, scalars, fields)
            multipliers |= found
            sites |= {site} if found else set()
    is_rest_sampled = any(x.sampled_reason and x.term.site not in sites for x in grouping.terms)
    return Scalings(multipliers, frozenset(sites)) if sites and not is_rest_sampled else None
