"""Find a model's hyperparameters: the few latents given which the others are near Gaussian.

They are the small latents that multiply or divide others, as a scale, a correlation or an
autoregression weight does, and the small ones on a constrained support. Nothing here needs to be a
proof: importance weights correct whatever is built on this choice.
"""

from collections.abc import Iterator, Set
from typing import NamedTuple

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import REARRANGING, Op
from pyro_cvi.tracing.trace import Trace

MOST_HYPERPARAMETERS = 24  # unconstrained coordinates, over all of them

_ADDING = REARRANGING | {Op.ADD, Op.SUB, Op.WHERE, Op.COPY, Op.SUM, Op.CUMSUM}
_MULTIPLYING = frozenset({Op.MUL, Op.MATMUL, Op.EINSUM})


class Hyperparameters(NamedTuple):
    """The names of some latents, each in the order of the model."""

    chosen: tuple[str, ...]
    too_many: tuple[str, ...]  # constrained latents that scale others, but found no room


def _graph(trace: Trace) -> list[Node]:
    terms = (term.density for term in trace.terms if not term.is_jacobian)
    return ancestors(density for density in terms if isinstance(density, Node))


def _meetings(nodes: list[Node], discrete: Set[str]) -> Iterator[list[frozenset[str]]]:
    """Yield the continuous latents of each operand, where several meet in more than a sum."""
    for node in nodes:
        if len(node.parents) > 1 and node.meaning.op not in _ADDING:
            sides = list(filter(None, (parent.latents - discrete for parent in node.parents)))
            if len(set(sides)) > 1:
                yield sides


def _multipliers(trace: Trace, nodes: list[Node]) -> set[str]:
    """Return latents given which no two real latents meet in more than a sum, as far as may be."""

    def size(names: Set[str]) -> int:
        return sum(trace.latents[name].size for name in names)

    real = {name for name, latent in trace.latents.items() if latent.is_real}
    found: set[str] = set()
    for sides in _meetings(nodes, trace.discrete):
        found.update(*(side - real for side in sides))
        open_sides = list(filter(None, (side & real - found for side in sides)))
        # Of two that are as small, the later is taken, which in a density is the divisor.
        smallest = min(reversed(open_sides), key=size, default=frozenset())
        if any(side - smallest for side in open_sides) and size(smallest) <= MOST_HYPERPARAMETERS:
            found |= smallest
    return found


def find_hyperparameters(trace: Trace) -> Hyperparameters:
    """Choose the hyperparameters: those that multiply others first, and the smallest first."""
    multipliers = _multipliers(trace, _graph(trace))
    candidates = [
        latent
        for latent in trace.latents.values()
        if not (latent.states or latent.is_auxiliary)
        and (latent.name in multipliers or not latent.is_real)
    ]
    room, chosen = MOST_HYPERPARAMETERS, set()
    for latent in sorted(candidates, key=lambda x: (x.name not in multipliers, x.size)):
        if 0 < latent.size <= room:
            room -= latent.size
            chosen.add(latent.name)
    too_many = (x.name for x in candidates if x.name in multipliers - chosen and x.is_positive)
    return Hyperparameters(tuple(x.name for x in candidates if x.name in chosen), tuple(too_many))


def _hierarchical(trace: Trace) -> set[str]:
    """Return the latents that set the spread of a vector of others, in either spelling."""
    nodes = _graph(trace)
    multipliers = _multipliers(trace, nodes)
    found: set[str] = set()
    # Centred: the latent is read by the prior of another, which may be written as a factor.
    for term in trace.terms:
        if isinstance(term.density, Node) and trace.roles.get(term.site) in ("latent", "factor"):
            read = term.density.latents - trace.discrete
            governed = {term.site} & read or read - multipliers
            if any(trace.latents[name].size > 1 for name in governed):
                found |= read & multipliers - {term.site}
    # Non-centred: a function of it multiplies what is linear in a vector of real latents.
    linear = {
        trace.sources[name]
        for name, latent in trace.latents.items()
        if latent.is_real and latent.size > 1
    }
    for node in nodes:
        others = [parent for parent in node.parents if parent not in linear]
        if len(others) == len(node.parents):
            continue
        if node.meaning.op in _ADDING:
            linear.add(node)
        elif node.meaning.op in _MULTIPLYING and all(x.latents <= multipliers for x in others):
            linear.add(node)
            found.update(*(other.latents for other in others))
    return found


def sites_with_small_sds(plan: Plan) -> frozenset[str]:
    """Return the latents whose sds under the plan's q are known to be too small.

    These are the scales of hierarchies, and the blocks that drop correlations which the model has.
    A precision that is tied to its Gaussian is exact.
    """
    names = _hierarchical(plan.trace)
    names.difference_update(*(plan.blocks[index].names for index in plan.tied_precisions))
    names.update(*(block.names for block in plan.blocks if block.note))
    return frozenset(names.difference(*(block.names for block in plan.blocks if block.is_point)))
