"""Choose between the full analysis of a trace, and one that leaves its large products whole."""

from collections.abc import Iterable, Sequence

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.compiler.planning.products import TableTerm, can_step_by_rows, table_terms
from pyro_cvi.factors.catalogue import FACTORS, tag_of
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import functions
from pyro_cvi.tracing.trace import Trace

_EQUALITIES = functions("eq ne __eq__ __ne__ not_equal")


def _may_jump(nodes: Sequence[Node]) -> bool:
    """Return whether a graph, whose nodes are in order, can jump where draws would notice.

    A test of a smooth function for equality gives one answer almost everywhere. Torch's negative
    binomial has one, for a ``total_count`` of zero.
    """
    smooth: set[Node] = set()
    settled: set[Node] = set()  # which are constant almost everywhere
    for node in nodes:
        is_test = node.func in _EQUALITIES and smooth.issuperset(node.parents)
        if is_test or (node.parents and settled.issuperset(node.parents)):
            settled.add(node)
        elif node.jumps or node.is_random:
            return True
        elif node.is_smooth and smooth.issuperset(node.parents):
            smooth.add(node)
    return False


def _can_take_products(grouping: Grouping) -> bool:
    """Return whether a few draws can follow every sampled term, and q can step by rows."""
    trace, names = grouping.trace, grouping.sampled_latents()
    if not all(can_step_by_rows(name, trace, grouping.options) for name in names):
        return False
    classes = (FACTORS[tag_of(grouping.families[name], Diagonal)] for name in names)
    held = (block for block in grouping.fixed or () if not names.isdisjoint(block.names))
    nodes = ancestors(piece.node for piece in grouping.pieces() if piece.node)
    return (
        all(kind.is_located for kind in classes)
        and all(block.structure.is_independent and not block.bases for block in held)
        and not _may_jump(nodes)
    )


def _gains_as_product(found: TableTerm, grouping: Grouping) -> bool:
    """Return whether the full analysis has left the term to draws, or to a costly rule."""
    (entry,) = (entry for entry in grouping.terms if entry.term is found.term)
    is_closed = not any(piece.body in NOT_CLOSED for piece in entry.split.pieces)
    return bool(entry.sampled_reason) or (found.is_large_product and not is_closed)


def grouped(trace: Trace, options: Options, fixed: Sequence[Block] | None) -> Grouping:
    """Return the trace's grouping. All ranks must call this together.

    A term that surely has no affordable closed form is never analysed, since that alone would lay
    out more than the whole fit needs.
    """
    ranks, candidates = trace.program.ranks, table_terms(trace, options)

    def with_products(chosen: Iterable[TableTerm]) -> Grouping | None:
        """Return the grouping with the terms that any rank has chosen, if it can take them."""
        own = [found.term for found in chosen]
        marks = ranks.gathered(*(any(term is x for x in own) for term in trace.terms))
        terms = [term for term, by_rank in zip(trace.terms, marks, strict=True) if any(by_rank)]
        grouping = Grouping(trace, options, fixed, terms) if terms else None
        return grouping if grouping and _can_take_products(grouping) else None

    grouping = with_products(x for x in candidates if x.is_large_product and not x.may_be_closed)
    if grouping:
        return grouping
    full = Grouping(trace, options, fixed)
    return with_products(found for found in candidates if _gains_as_product(found, full)) or full
