"""Make the plan for one trace."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.binding import Binder
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.budget import check_memory
from pyro_cvi.compiler.planning.expandable import check_expandable
from pyro_cvi.compiler.planning.fusion import fuse
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.compiler.planning.plan import BlockPiece, ConjugatePair, Options, Plan
from pyro_cvi.compiler.planning.product_plans import grouped
from pyro_cvi.compiler.planning.reasons import closed_handling
from pyro_cvi.compiler.planning.scalings import find_scalings
from pyro_cvi.compiler.planning.shards import agreed_blocks, agreed_plan, check_shards
from pyro_cvi.compiler.planning.structures import choose_blocks
from pyro_cvi.compiler.planning.ties import FoundTie, find_ties
from pyro_cvi.compiler.planning.unread import check_all_read, needed_placeholders
from pyro_cvi.errors import ModelError, OptionError, UnsupportedError
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work
from pyro_cvi.utils.ranks.base import ALONE

# Planning takes about this many times the work that SVI's step does on the same graph.
_PLANNING = 3


def _check_sites(trace: Trace, options: Options) -> None:
    """Refuse a model with nothing to infer, and options that name a site which is not latent."""
    if not trace.latents and not trace.parameters:
        raise ModelError(
            "The model has no latent site, so there is nothing to infer. "
            "Declare the unknowns with pyro.sample, without obs=."
        )
    for name in options.points.union(options.families) - trace.latents.keys():
        raise OptionError(
            f"families= names '{name}', which is not a latent site of the model. "
            f"The latent sites are: {', '.join(trace.latents)}."
        )


def _check_drawable(grouping: Grouping) -> None:
    """Refuse a latent in a sampled term if its family cannot be drawn from."""
    for name in grouping.sampled_latents():
        family = grouping.families[name]
        if not family.can_be_drawn:
            raise UnsupportedError(
                f"families= gives site '{name}' a {family.label}, but a term is not conjugate in "
                "it. Remove it from families=, and it is fitted as a Gaussian in unconstrained "
                "space.",
                name,
            )


def _group(
    trace: Trace, options: Options, fixed: Sequence[Block] | None
) -> tuple[Grouping, frozenset[str]]:
    """Return the trace's grouping, and the sites whose placeholder terms were added to it."""
    grouping = grouped(trace, options, fixed)
    if not trace.placeholders:
        return grouping, frozenset()
    sites = frozenset(needed_placeholders(grouping))
    if sites:
        terms = list(trace.terms)
        for site, placeholder_terms in trace.placeholders.items():
            if site in sites:
                terms.extend(placeholder_terms)
        grouping = grouped(replace(trace, terms=terms), options, fixed)
    return grouping, sites


def _handling(grouping: Grouping) -> dict[str, tuple[str, str]]:
    """Return the kind of each site, such as "conjugate" or "sampled", and the reason for it."""
    trace = grouping.trace
    pieces: dict[str, list[Piece]] = {site: [] for site in trace.roles}
    reasons = dict.fromkeys(trace.untraced_sites, f"the model {trace.escape}")
    for site in reasons.keys() & trace.program.corrections.keys():
        reasons[site] = f"the model {trace.program.corrections[site].cause}"
    for entry in grouping.terms:
        pieces.setdefault(entry.term.site, []).extend(entry.split.pieces)
        if entry.sampled_reason:
            reasons[entry.term.site] = entry.sampled_reason
    method = grouping.options.method
    opaque_kind = method.expectation if method.expands else "sampled"
    handling = {}
    for site, site_pieces in pieces.items():
        if site in reasons:
            handling[site] = opaque_kind, reasons[site]
        else:
            handling[site] = closed_handling(site_pieces, grouping.families, method)
    return handling


def _conjugate_pairs(ties: Mapping[str, FoundTie], binder: Binder) -> dict[int, ConjugatePair]:
    """Turn the ties of named latents into those of blocks, by the Gaussian block's index.

    A block whose structure drops correlations is left untied.
    """
    pairs = {}
    for block_index, block in enumerate(binder.blocks):
        block_ties = [ties[name] for name in block.names if name in ties]
        if not block_ties or block.note:
            continue
        owners = [
            tie.owners[name]
            for tie, name in zip(block_ties, block.names, strict=True)
            if tie.owners
        ]
        precision_index = binder.numbers[block_ties[0].precision]
        pairs[block_index] = ConjugatePair(precision_index, torch.cat(owners) if owners else None)
    return pairs


def _bind_terms(grouping: Grouping, binder: Binder) -> tuple[list[BlockPiece], dict[str, Tensor]]:
    """Return the pieces of all terms in the blocks' coordinates, and each site's constant.

    The constant of a latent that is held in another basis includes that basis's log-determinant.
    """
    pieces: list[BlockPiece] = []
    constants: dict[str, Tensor] = {}
    for entry in grouping.terms:
        site = entry.term.site
        pieces += [binder.bind(site, piece) for piece in entry.split.pieces]
        constants[site] = constants.get(site, 0) + entry.split.constant
    for name, basis in grouping.bases.items():
        constants[name] = constants.get(name, 0) + basis.log_det()
    return pieces, constants


def _share_of_rank(
    trace: Trace, pieces: Sequence[BlockPiece], constants: Mapping[str, Tensor]
) -> tuple[list[BlockPiece], dict[str, Tensor]]:
    """Weigh the pieces and the constants so that each site counts once in a sum over the ranks.

    Every rank has the sites outside the sharded plate, so each counts its share of them.
    """
    rank_count = trace.program.ranks.count
    shares = {site: 1 if site in trace.sharded_sites else 1 / rank_count for site in constants}
    weighted = []
    for piece in pieces:
        if shares[piece.site] < 1:
            piece = replace(piece, weight=piece.weight * shares[piece.site])
        weighted.append(piece)
    return weighted, {site: shares[site] * value for site, value in constants.items()}


def _rough_sites(grouping: Grouping) -> frozenset[str]:
    """Return the sites that have a kink or a jump. Only draws by row need to know them."""
    if not grouping.options.method.row_draws:
        return frozenset()
    return frozenset(entry.term.site for entry in grouping.terms if grouping.rough_node(entry))


def make_plan(trace: Trace, options: Options, fixed: Sequence[Block] | None = None) -> Plan:
    """Choose the blocks of q for a trace, and write its log joint as pieces in their coordinates.

    ``fixed`` gives the blocks of a q that exists already, and then only the pieces are planned.
    With several ranks, all must call this together.
    """
    _check_sites(trace, options)
    ranks = trace.program.ranks
    if ranks is not ALONE:
        check_shards(trace)

    grouping, placeholders = _group(trace, options, fixed)
    check_all_read(grouping)
    if options.method.expands:
        check_expandable(grouping)
    _check_drawable(grouping)
    if fixed and {name for block in fixed for name in block.bases} != grouping.bases.keys():
        raise UnsupportedError("These blocks are held in coordinates that the model does not give.")

    ties = find_ties(grouping)
    blocks = list(fixed) if fixed else choose_blocks(grouping, ties)
    if ranks is not ALONE:
        blocks = agreed_blocks(ranks, blocks)
    check_memory(blocks, trace.workspace)

    binder = Binder(blocks, options.method.most_condition, options.method.is_frugal)
    pieces, constants = _bind_terms(grouping, binder)
    if ranks is not ALONE:
        pieces, constants = _share_of_rank(trace, pieces, constants)
    plan = Plan(
        trace=trace,
        blocks=blocks,
        pieces=fuse(pieces),
        site_pieces=pieces,
        constants=constants,
        handling=_handling(grouping),
        ties=_conjugate_pairs(ties, binder),
        method=options.method,
        placeholders=placeholders,
        narrow=frozenset(binder.narrow),
        terms=[entry.term for entry in grouping.terms],
        rough=_rough_sites(grouping),
        products=frozenset(grouping.products),
        scalings=None if options.method.is_frugal else find_scalings(grouping),
        svi_work=grouping.svi_work,
    )
    work.add(_PLANNING * grouping.svi_work)
    return plan if ranks is ALONE else agreed_plan(plan)
