"""Decide each latent's family, which latents share a factor, and which terms are sampled.

The three depend on each other: sampling a term joins its latents and may take their own family
away, which can make another term's closed form invalid. Each change only ever makes the plan
more general, so repeating them until nothing changes comes to an end.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.conditional import with_conditionals
from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, Piece, Split
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.coordinates import choose_bases
from pyro_cvi.compiler.planning.joining import join_latents
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.compiler.planning.plan import MAX_DENSE, MAX_SAMPLED_DENSE, Options
from pyro_cvi.compiler.planning.reasons import listed, why_opaque
from pyro_cvi.compiler.planning.suitability import (
    as_integrand,
    family_on,
    gamma_family,
    misused,
    statistics_of,
    with_exponent_inside,
)
from pyro_cvi.factors.catalogue import FAMILIES
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.family import Family
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.bases import Whitening
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.factors.structure import Diagonal
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.supports import MATRIX, SIMPLEX, UNIT
from pyro_cvi.tracing.trace import Term, Trace

# Up to this many coordinates that meet in a sampled term gain more from their correlations, in
# one Gaussian, than from their own families.
_FEW = 32


@dataclass
class SplitTerm:
    term: Term
    split: Split
    sampled_reason: str = ""
    is_whole: bool = False
    tried: frozenset[str] | None = None  # the Gaussians with which a rule was last sought


def rows_of(latent: Latent) -> Hashable:
    """Latents can share a factor only if the same minibatch selects their rows."""
    return (
        latent.is_local,
        latent.is_sharded,
        latent.repeats,
        latent.tempering,
        *(id(each.rows) for each in latent.subsamples),
    )


def _can_be_demoted(family: type[Family]) -> bool:
    """Whether a Gaussian could take the family's place, and would suit more terms."""
    return not (family.has_normal_predictors or family.is_discrete)


class Grouping:
    def __init__(self, trace: Trace, options: Options, fixed: Sequence[Block] | None) -> None:
        self.trace, self.options, self.fixed = trace, options, fixed
        self.forced = {name: FAMILIES[key] for name, key in options.families.items()}
        for block in fixed or ():
            self.forced.update(dict.fromkeys(block.names, block.family))
        self.own_families = options.covariance != "full" and not trace.escape
        # Probabilities have EM's step if every term suits it, and so have AutoNatural's matrices.
        by_em = (UNIT, SIMPLEX) if options.structures else (UNIT, SIMPLEX, MATRIX)
        for name in options.points:
            if not self.own_families or trace.latents[name].kind not in by_em:
                self.forced[name] = Point
        self.families = {name: self.first_family(latent) for name, latent in trace.latents.items()}
        self.demoted: set[str] = set()
        rebased = any(block.bases for block in fixed) if fixed else options.covariance != "diagonal"
        rebased &= not options.structures and not options.method.follows_gradient
        gaussians = [name for name, family in self.families.items() if family.is_gaussian]
        self.bases, self.based_forms = choose_bases(trace, gaussians) if rebased else ({}, {})
        self.split_terms()
        changed = True
        while changed:
            self.regroup()
            changed = self.demote() or self.integrate() or sum(map(self.generalize, self.terms)) > 0

    def first_family(self, latent: Latent) -> type[Family]:
        if latent.states:
            return Categorical
        default = (self.own_families and family_on(latent.kind)) or Gaussian
        return self.forced.get(latent.name, default)

    def split_terms(self) -> None:
        trace = self.trace
        self.statistics = statistics_of(trace, self.families)
        self.statistics.forms.update(self.based_forms)
        states = {name: latent.states for name, latent in trace.latents.items() if latent.states}
        forms = Forms(trace.workspace, self.statistics)
        method = self.options.method
        self.splitter = Splitter(
            forms, states, kernels=not method.draws_whole_terms, expands=method.expands
        )
        # Only these families are densities of the unconstrained value. A point estimate
        # maximizes the density of the value itself, as AutoDelta does.
        self.terms = [
            self.first_split(term)
            for term in trace.terms
            if not term.is_jacobian or self.families[term.site].has_jacobian
        ]
        for entry in self.terms if self.own_families else ():
            name = entry.term.site
            undecided = name not in self.forced and name not in self.demoted
            if undecided and name in trace.latents and trace.latents[name].is_positive:
                self.families[name] = gamma_family(name, entry.split) or self.families[name]

    def first_split(self, term: Term) -> SplitTerm:
        """Only draws can follow a gradient that is not that of the term's value."""
        if term.is_jacobian or term.site not in self.trace.cut_sites:
            return SplitTerm(term, self.splitter.split(term.density))
        reason = "the model stops a gradient here, as detach does"
        return SplitTerm(term, self.splitter.split(term.density, whole=True), reason, is_whole=True)

    def pieces(self) -> Iterator[Piece]:
        return (piece for entry in self.terms for piece in entry.split.pieces)

    def kind(self, name: str) -> Hashable:
        family = self.families[name]
        joins = (
            family.has_scale_matrix and self.options.structures.get(name, Diagonal).is_independent
        )
        return (family.key, rows_of(self.trace.latents[name])) if joins else None

    def sampled_sets(self) -> list[frozenset[str]]:
        """The latents that meet in each sampled piece."""
        found = [piece.body_latents for piece in self.pieces() if piece.body is Body.OPAQUE]
        visible = frozenset(name for name, each in self.trace.latents.items() if not each.is_hidden)
        return [*found, visible] if self.trace.escape else found

    def sampled_latents(self) -> frozenset[str]:
        return frozenset().union(*self.sampled_sets())

    def rough_node(self, entry: SplitTerm) -> Node | None:
        """A kink or a jump that the term has in some continuous latent."""
        density, latents = entry.term.density, self.trace.latents
        for node in ancestors([density]) if isinstance(density, Node) else ():
            is_continuous = any(not latents[name].states for name in node.latents)
            if is_continuous and not node.is_smooth and self.splitter.forms.get(node) is None:
                return node
        return None

    def regroup(self) -> None:
        self.partition = partition = Partition(self.trace.latents)
        if self.fixed:
            for block in self.fixed:
                partition.join(block.names)
            return
        if self.options.covariance == "full":
            partition.join(self.trace.latents, self.kind)
        whitened = [name for name, basis in self.bases.items() if isinstance(basis, Whitening)]
        pieces, sampled = list(self.pieces()), self.sampled_sets()
        join_latents(partition, self.trace.latents, self.kind, pieces, sampled, whitened)
        # They stay diagonal, and one block takes one evaluation of the term where each would.
        for names in sampled if self.options.structures else ():
            partition.join((x for x in names if self.families[x].is_gaussian), self.kind)

    def integrate(self) -> bool:
        """Put cubatures in the place of draws where they serve, and say if any did."""
        gaussians = frozenset(
            x for x, family in self.families.items() if family.has_normal_predictors
        )
        changed = False
        for entry in () if self.options.method.draws else self.terms:
            density = entry.term.density
            if (
                isinstance(density, Node)
                and not entry.is_whole
                and entry.tried != (own := density.latents & gaussians)
            ):
                split, entry.tried = self.splitter.integrated(density, entry.split, own), own
                split = split or self.conditioned(entry.split)
                entry.split, changed = split or entry.split, changed or split is not None
        return changed

    def conditioned(self, split: Split) -> Split | None:
        """The split with its opaque pieces integrated given a few latents, in one dense block."""
        names = frozenset().union(*(piece.node.latents for piece in split.pieces if piece.node))
        latents, leaders = self.trace.latents, set(map(self.partition.leader, names))
        options = self.options
        is_plain = options.method.integrates and not options.method.follows_gradient
        if not names or not is_plain or options.structures or self.trace.escape:
            return None
        by_rows = any(latents[name].is_local or latents[name].is_sharded for name in names)
        if by_rows or any(not self.families[name].is_gaussian for name in names):
            return None
        size = sum(x.size for name, x in latents.items() if self.partition.leader(name) in leaders)
        if size > MAX_DENSE or (self.fixed and len(leaders) > 1):
            return None
        pieces = with_conditionals(split.pieces, self.splitter.forms, self.trace.points)
        return Split(split.constant, pieces) if pieces else None

    def size_of(self, name: str) -> float:
        """A shard counts as large, since the ranks must decide alike."""
        latent = self.trace.latents[name]
        return math.inf if latent.is_sharded else latent.full.size

    def demote(self) -> bool:
        """Make Gaussian each latent that its own family does not suit, and say if any was."""
        families, latents = self.families, self.trace.latents
        unsuited = set()
        for entry in self.terms:
            for piece in entry.split.pieces:
                unsuited |= misused(piece, families, self.statistics)
                if piece.body not in (Body.LINEAR, Body.QUADRATIC):
                    unsuited |= piece.body_latents & self.options.points
                if piece.body in NOT_CLOSED and self.options.method.expands:
                    unsuited |= piece.body_latents
                if (
                    piece.body in (Body.FUNCTION, Body.OPAQUE)
                    and entry.term.site in piece.body_latents
                ):
                    unsuited |= {entry.term.site} if len(piece.body_latents) == 1 else set()
        for names in self.sampled_sets():
            size = sum(self.size_of(name) for name in names)
            beside_gaussians = any(families[name].is_gaussian for name in names)
            few = size <= (MAX_SAMPLED_DENSE if beside_gaussians else _FEW)
            own = sum(self.size_of(x) for x in names if _can_be_demoted(families[x]))
            few |= beside_gaussians and own <= _FEW
            unsuited |= {name for name in names if few or not families[name].can_be_drawn}
        opaque = [piece.node for piece in self.pieces() if piece.node]
        continuous = {name for name, latent in latents.items() if not latent.states}
        if any(node.jumps and node.latents & continuous for node in ancestors(opaque)):
            unsuited |= self.sampled_latents()  # only a Gaussian can follow a jump
        unsuited = {
            name for name in unsuited - self.forced.keys() if _can_be_demoted(families[name])
        }
        changes_forms = any(not families[name].power for name in unsuited)
        self.demoted |= unsuited
        families.update({x: Point if x in self.options.points else Gaussian for x in unsuited})
        if changes_forms:
            self.split_terms()
        return bool(unsuited)

    def generalize(self, entry: SplitTerm) -> bool:
        """Make the plan general enough for one term, and say whether it changed."""
        density, pieces = entry.term.density, entry.split.pieces
        if not isinstance(density, Node):
            return False
        if any(piece.body_latents & {each.latent for each in piece.conditions} for piece in pieces):
            entry.split, entry.is_whole = self.splitter.entangled(density), True
            entry.sampled_reason = f"it mixes many elements of {listed(density.latents)}"
            return True
        before = list(pieces)
        if entry.is_whole or not (reason := self.obstacle(entry)):
            return before != pieces
        entry.split, entry.is_whole = self.splitter.split(density, whole=True), True
        entry.sampled_reason = reason
        return True

    def obstacle(self, entry: SplitTerm) -> str:
        """Why the term must be sampled as a whole, if it must."""
        families, pieces = self.families, entry.split.pieces
        method = self.options.method
        asked = f"expectation={method.expectation!r} was asked for" if method.draws else ""
        for number, piece in enumerate(pieces):
            is_gaussian = all(families[name].has_normal_predictors for name in piece.body_latents)
            if asked and piece.body is Body.FUNCTION and not is_gaussian:
                return asked
            if misused(piece, families, self.statistics):
                pieces[number] = piece = piece if asked else as_integrand(piece, families)
                if unsuited := misused(piece, families, self.statistics):
                    return asked or f"the family of {listed(unsuited)} has no closed form for it"
        opaque = [piece for piece in pieces if piece.body is Body.OPAQUE]
        if opaque:
            entry.sampled_reason = asked or why_opaque(opaque[0], self.splitter.forms)
            # Normal(f(w), tau.rsqrt()) is still conjugate in tau, whatever f is. Pieces that are
            # all Gaussian are drawn together, so that the latents' correlations count.
            gaussian_scales = any(
                not families[name].power for p in opaque for name in p.exponent_latents
            )
            named = (
                name for piece in pieces for name in piece.exponent_latents | piece.body_latents
            )
            if gaussian_scales or all(families[name].has_normal_predictors for name in named):
                return entry.sampled_reason
        for number, piece in enumerate(pieces):
            scales = (families[name] for name in piece.exponent_latents)
            if method.draws_whole_terms and any(family.has_normal_predictors for family in scales):
                return asked
            own = [] if piece.cubature else [form.latents for form in piece.body_forms()]
            sets = own or [piece.body_latents]
            seen: set[str] = set()
            for names in (*sets, piece.exponent_latents):
                if shared := [name for name in names if self.partition.leader(name) in seen]:
                    plain = not asked and all(
                        families[name].has_normal_predictors for name in shared
                    )
                    if piece.exponent and plain and (inside := with_exponent_inside(piece, shared)):
                        pieces[number] = inside
                        break
                    return (
                        f"{listed(shared)} multiplies latents with which it is correlated under q"
                    )
                seen.update(map(self.partition.leader, names))
        return ""
