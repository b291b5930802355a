"""Find the terms that are large products of latents, such as the likelihood of a factor model.

No closed form or cubature is affordable for such a term, and no dense curvature. But its latents
are small tables that very many entries read, so a few draws give precise gradients, and each row
of a table has a small curvature of its own. ``messages/products`` averages them in that way.
"""

from dataclasses import dataclass

from pyro_cvi.compiler.forms.cuts import Cut, Operand, base_of, cut_term
from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Options
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import REARRANGING, Op
from pyro_cvi.tracing.trace import Term, Trace

REASON = "a large product of latents, averaged over a few draws with a curvature for each row"
# With fewer entries, a closed form or a cubature is affordable, and has no noise.
_MANY_ENTRIES = 2**15
_LEAST_ENTRIES = 2**12  # of a term that must be sampled anyway; below it, many draws are cheap
# A closed form lays out the vectors of every entry, and so may have only this many numbers in them.
_MOST_LAID_OUT = 2**18
_LEAST_ROWS = 8  # of a table, for it to be a side of a matrix and not a few shared weights
_LEAST_READS = 2  # of each number in a table of vectors, on average
_LINEAR = REARRANGING | {Op.ADD, Op.SUB, Op.COPY, Op.SUM}
_BILINEAR = (Op.MUL, Op.MATMUL, Op.EINSUM)


def _table_rows(operand: Operand) -> int:
    """Return the number of rows of a latent operand's table, or zero for a constant."""
    if not isinstance(operand.value, Node):
        return 0
    return base_of(operand.value).numel // operand.width


def _is_affine(side: Node) -> bool:
    def is_linear(node: Node) -> bool:
        op, operands, _ = node.meaning
        has_one_latent = sum(isinstance(operand, Node) for operand in operands) == 1
        is_scaled = op in _BILINEAR or (op is Op.DIV and isinstance(operands[0], Node))
        return node.func is None or op in _LINEAR or (is_scaled and has_one_latent)

    return all(map(is_linear, ancestors([side])))


def _reads_tables(cut: Cut, scale: float) -> bool:
    """Return whether many entries read each row of some tables. One stands for ``scale``."""
    operands = [operand for each in cut.predictors.values() for operand in each]
    sizes = [_table_rows(operand) * operand.width for operand in operands if operand.width > 1]
    if _LEAST_READS * max(sizes, default=0) > cut.entries * scale:
        return False  # as the hidden layer of a network, which is no table but has all the rows
    rows = map(_table_rows, operands)
    return any(_LEAST_ROWS <= count <= cut.entries * scale / _LEAST_READS for count in rows)


def _multiplies_tables(cut: Cut) -> bool:
    """Return whether a mean multiplies two latent tables, or mixes one that is not affine."""
    tables: dict[Node, set[int]] = {}  # for sums and products of predictors, their tables' rows
    for node, operands in cut.predictors.items():
        large = [operand for operand in operands if _table_rows(operand) >= _LEAST_ROWS]
        tables[node] = set(map(_table_rows, large))
        if len(operands) == 2 and large:
            side = large[0].value
            if len(large) == 2 or (isinstance(side, Node) and not _is_affine(side)):
                return True
    for node in cut.tail:
        op = node.meaning.op
        if (op in _LINEAR or op in (Op.MUL, Op.EXP)) and all(x in tables for x in node.parents):
            by_parent = [tables[parent] for parent in node.parents if tables[parent]]
            tables[node] = set().union(*by_parent)
            if op is Op.MUL and len(by_parent) == 2 and len(tables[node]) > 1:
                return True
    return False


@dataclass(frozen=True)
class TableTerm:
    """A term whose entries read tables of latents, with too many coordinates for a dense block."""

    term: Term
    is_large_product: bool  # so that no cubature is worth its cost
    may_be_closed: bool  # it may have a closed form that is worth its cost


def _table_term(term: Term, trace: Trace, options: Options) -> TableTerm | None:
    if term.is_jacobian or not isinstance(term.density, Node):
        return None
    latents = [trace.latents[name] for name in term.density.latents]
    ranks = trace.program.ranks.count
    size = sum(latent.full.size * (ranks if latent.is_sharded else 1) for latent in latents)
    if size <= MAX_SAMPLED_DENSE:
        return None
    if any(node.meaning.op is Op.CUMSUM for node in ancestors([term.density])):
        return None  # the rows of a walk all pull on each other
    cut = cut_term(term.density)
    scale = ranks * (trace.scale if term.site in trace.scaled_sites else 1)
    if cut.entries * scale < _LEAST_ENTRIES or not _reads_tables(cut, scale):
        return None
    is_large_product = cut.entries * scale >= _MANY_ENTRIES and _multiplies_tables(cut)
    is_algebraic = not any(node.meaning.op in (Op.POINTWISE, Op.OPAQUE) for node in cut.tail)
    width = max(operands[0].width for operands in cut.predictors.values())
    is_affordable = cut.entries * scale * width <= _MOST_LAID_OUT
    # A closed form takes more steps, along the valleys. But it gives each row a full covariance.
    keeps_rows_joint = not options.structures and options.covariance == "auto"
    return TableTerm(term, is_large_product, is_algebraic and is_affordable and keeps_rows_joint)


def can_step_by_rows(name: str, trace: Trace, options: Options) -> bool:
    """Return whether a latent's q can be independent units, each with a location and a spread."""
    structure = options.structures.get(name)
    is_independent = structure is None or structure.is_independent
    is_special = name in options.points or name in options.shared or name in trace.correlated
    return is_independent and not is_special and not trace.latents[name].states


def table_terms(trace: Trace, options: Options) -> list[TableTerm]:
    """Return the terms that could be averaged as products, if the program and options allow it."""
    method = options.method
    if not (method.is_default_expectation and method.is_default_update):
        return []
    if trace.escape or trace.cut_sites or options.covariance == "full":
        return []
    found = filter(None, (_table_term(term, trace, options) for term in trace.terms))
    return [
        each
        for each in found
        if isinstance(each.term.density, Node)
        and all(can_step_by_rows(name, trace, options) for name in each.term.density.latents)
    ]
