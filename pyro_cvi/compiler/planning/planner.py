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
from pyro_cvi.compiler.planning.plan import ConjugatePair, Options, Plan
from pyro_cvi.compiler.planning.reasons import closed_handling
from pyro_cvi.compiler.planning.shards import agreed_blocks, agreed_plan, check_shards
from pyro_cvi.compiler.planning.structures import choose_blocks
from pyro_cvi.compiler.planning.ties import FoundTie, find_ties
from pyro_cvi.compiler.planning.unread import check_all_read, needed_placeholders
from pyro_cvi.errors import ModelError, OptionError, UnsupportedError
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.ranks.base import ALONE


def _check(trace: Trace, options: Options) -> None:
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


def _handling(grouping: Grouping) -> dict[str, tuple[str, str]]:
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
    return {
        site: (method.expectation if method.expands else "sampled", reasons[site])
        if site in reasons
        else closed_handling(own, grouping.families, method)
        for site, own in pieces.items()
    }


def _ties(found: Mapping[str, FoundTie], binder: Binder) -> dict[int, ConjugatePair]:
    ties = {}
    for number, block in enumerate(binder.blocks):
        own = [found[name] for name in block.names if name in found]
        if own and not block.note:
            owners = [
                tie.owners[name] for tie, name in zip(own, block.names, strict=True) if tie.owners
            ]
            ties[number] = ConjugatePair(
                binder.numbers[own[0].precision], torch.cat(owners) if owners else None
            )
    return ties


def make_plan(trace: Trace, options: Options, fixed: Sequence[Block] | None = None) -> Plan:
    """Plan the trace; with ``fixed``, for a q whose blocks are already given."""
    _check(trace, options)
    ranks = trace.program.ranks
    if ranks is not ALONE:
        check_shards(trace)
    grouping = Grouping(trace, options, fixed)
    if idle := frozenset(needed_placeholders(grouping) if trace.placeholders else ()):
        terms = (term for site, own in trace.placeholders.items() if site in idle for term in own)
        grouping = Grouping(replace(trace, terms=[*trace.terms, *terms]), options, fixed)
    check_all_read(grouping)
    if options.method.expands:
        check_expandable(grouping)
    for name in grouping.sampled_latents():
        if not (family := grouping.families[name]).can_be_drawn:
            raise UnsupportedError(
                f"families= gives site '{name}' a {family.label}, but a term is not conjugate in "
                "it. Remove it from families=, and it is fitted as a Gaussian in unconstrained "
                "space.",
                name,
            )
    if fixed and {name for block in fixed for name in block.bases} != grouping.bases.keys():
        raise UnsupportedError("These blocks are held in coordinates that the model does not give.")
    ties = find_ties(grouping)
    blocks = list(fixed or choose_blocks(grouping, ties))
    blocks = blocks if ranks is ALONE else agreed_blocks(ranks, blocks)
    check_memory(blocks, trace.workspace)
    binder = Binder(blocks, options.method.most_condition)
    pieces = []
    constants: dict[str, Tensor] = {}
    for entry in grouping.terms:
        site = entry.term.site
        pieces += [binder.bind(site, piece) for piece in entry.split.pieces]
        constants[site] = constants.get(site, 0) + entry.split.constant
    for name, basis in grouping.bases.items():
        constants[name] = constants.get(name, 0) + basis.log_det()
    if ranks is not ALONE:
        # Every rank has the sites outside the plate, so each counts its share of them.
        shares = {x: 1 if x in trace.sharded_sites else 1 / ranks.count for x in constants}
        pieces = [
            replace(x, weight=x.weight * shares[x.site]) if shares[x.site] < 1 else x
            for x in pieces
        ]
        constants = {site: shares[site] * value for site, value in constants.items()}
    plan = Plan(
        trace,
        blocks,
        fuse(pieces),
        pieces,
        constants,
        _handling(grouping),
        _ties(ties, binder),
        options.method,
        idle,
        narrow=frozenset(binder.narrow),
        terms=[entry.term for entry in grouping.terms],
        rough=frozenset(
            x.term.site
            for x in grouping.terms
            if options.method.row_draws and grouping.rough_node(x)
        ),
    )
    return plan if ranks is ALONE else agreed_plan(plan)
