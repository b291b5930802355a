"""Decide each latent's family, which latents share a factor, and which terms are sampled.

The three depend on each other: sampling a term joins its latents and may take their own family
away, which can make another term's closed form invalid. Each change only ever makes the plan
more general, so repeating them until nothing changes comes to an end.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.conditional import with_conditionals
from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, Piece, Split
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.planning import products
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.coordinates import choose_bases
from pyro_cvi.compiler.planning.costs import BESIDE_PRODUCTS, budget, cubature_work, svi_step_work
from pyro_cvi.compiler.planning.joining import join_if_few, join_latents
from pyro_cvi.compiler.planning.low_rank import suits_low_rank
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.compiler.planning.plan import MAX_DENSE, MAX_SAMPLED_DENSE, Options
from pyro_cvi.compiler.planning.reasons import listed, why_opaque
from pyro_cvi.compiler.planning.scalars import FEW_COORDINATES, meeting_scalars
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

# Over all the pieces of an expanded square. Up to this many rows, its closed form is cheap.
_MOST_EXPANDED_ROWS = 4096
_COSTLY_CUBATURE = "a cubature over its predictors would cost too many of SVI's steps"


@dataclass
class SplitTerm:
    """A term of the log joint with its present split into pieces, which the grouping may redo."""

    term: Term
    split: Split
    sampled_reason: str = ""  # why some or all of it is sampled, if that is so
    is_whole: bool = False  # it is sampled as a whole, and so needs no further revision
    is_costly: bool = False  # it has a cubature, but draws are far cheaper
    tried: frozenset[str] | None = None  # the Gaussians with which a cubature was last sought


def rows_of(latent: Latent) -> Hashable:
    """Return a key that is equal for latents whose rows are selected and weighted alike.

    Only such latents can share a factor.
    """
    return (
        latent.is_local,
        latent.is_sharded,
        latent.repeats,
        latent.tempering,
        *(id(subsample.rows) for subsample in latent.subsamples),
    )


def _can_be_demoted(family: type[Family]) -> bool:
    """Return whether a Gaussian could take the family's place, and would suit more terms."""
    return not (family.has_normal_predictors or family.is_discrete)


class Grouping:
    """The families, the groups of latents and the splits of the terms, once they agree.

    Construction does all the work. ``fixed`` has the blocks of a q that exists already, whose
    families and groups are then kept. The results are these attributes:

    - ``families`` has the family of each latent.
    - ``partition`` has the groups of continuous latents that share a factor.
    - ``terms`` has each term of the log joint with its pieces.
    - ``bases`` has the basis of each Gaussian latent that is held in other coordinates.

    The terms in ``products`` are sampled without being analysed. If there are any, every sampled
    term is whole, and every latent has a factor to itself.
    """

    def __init__(
        self,
        trace: Trace,
        options: Options,
        fixed: Sequence[Block] | None,
        product_terms: Sequence[Term] = (),
    ) -> None:
        self.products = {term.site for term in product_terms}
        self.trace = trace
        self.options = options
        self.fixed = fixed
        # Whether a latent may keep the family of its prior, instead of being Gaussian.
        self.own_families = options.covariance != "full" and not trace.escape
        self.forced = self._forced_families()
        self.families = {name: self.first_family(latent) for name, latent in trace.latents.items()}
        self.demoted: set[str] = set()
        self.low_rank: frozenset[str] = frozenset()
        self.scalars: list[frozenset[str]] = []
        self.svi_work = svi_step_work(trace)
        gaussians = [name for name, family in self.families.items() if family.is_gaussian]
        self.bases, self.based_forms = (
            choose_bases(trace, gaussians) if self._allows_bases() else ({}, {})
        )
        self.split_terms()
        changed = True
        while changed:
            self.regroup()
            changed = self._revise()

    def _forced_families(self) -> dict[str, type[Family]]:
        """Return the families that the options or the fixed blocks dictate, by latent."""
        options = self.options
        forced = {name: FAMILIES[key] for name, key in options.families.items()}
        if self.fixed:
            for block in self.fixed:
                forced.update(dict.fromkeys(block.names, block.family))
        # Probabilities have EM's step if every term suits it, and so have AutoNatural's matrices.
        supports_with_em = (UNIT, SIMPLEX) if options.structures else (UNIT, SIMPLEX, MATRIX)
        for name in options.points:
            if not self.own_families or self.trace.latents[name].kind not in supports_with_em:
                forced[name] = Point
        return forced

    def _allows_bases(self) -> bool:
        """Return whether Gaussian latents may be held in other coordinates than the model's."""
        if self.options.structures or self.options.method.follows_gradient or self.products:
            return False
        if self.fixed:
            return any(block.bases for block in self.fixed)
        return self.options.covariance != "diagonal"

    def _revise(self) -> bool:
        """Make the first kind of revision that applies, and return whether any did."""
        if self.demote() or self.integrate():
            return True
        changed = False
        for entry in self.terms:
            changed |= self.generalize(entry)
        return changed

    def first_family(self, latent: Latent) -> type[Family]:
        """Return the family with which a latent is tried before any term has been split."""
        if latent.states:
            return Categorical
        if latent.name in self.forced:
            return self.forced[latent.name]
        family = family_on(latent.kind) if self.own_families else None
        return Gaussian if family is None else family

    def split_terms(self) -> None:
        """Split every term anew, in the coordinates of the present families.

        A positive latent whose prior then has the form of a Gamma or an inverse Gamma takes that
        family, unless its family is forced or it has been demoted.
        """
        trace = self.trace
        self.statistics = statistics_of(trace, self.families)
        self.statistics.forms.update(self.based_forms)
        states = {name: latent.states for name, latent in trace.latents.items() if latent.states}
        forms = Forms(trace.workspace, self.statistics)
        method = self.options.method
        self.splitter = Splitter(
            forms, states, kernels=not method.draws_whole_terms, expands=method.expands
        )
        # Only a density of the unconstrained value needs the Jacobian. A point estimate maximizes
        # the density of the value itself, as AutoDelta does.
        self.terms = [
            self.first_split(term)
            for term in trace.terms
            if not term.is_jacobian or self.families[term.site].has_jacobian
        ]
        if not self.own_families:
            return
        for entry in self.terms:
            name = entry.term.site
            is_undecided = name not in self.forced and name not in self.demoted
            if is_undecided and name in trace.latents and trace.latents[name].is_positive:
                family = gamma_family(name, entry.split)
                if family is not None:
                    self.families[name] = family

    def first_split(self, term: Term) -> SplitTerm:
        """Split a term into pieces, or keep it whole if the model cuts a gradient in it.

        Only draws can follow a gradient that is not that of the term's value.
        """
        if isinstance(term.density, Node) and term.site in self.products and not term.is_jacobian:
            whole = self.splitter.entangled(term.density)
            return SplitTerm(term, whole, products.REASON, is_whole=True)
        if term.is_jacobian or term.site not in self.trace.cut_sites:
            return SplitTerm(term, self.splitter.split(term.density))
        reason = "the model stops a gradient here, as detach does"
        return SplitTerm(term, self.splitter.split(term.density, whole=True), reason, is_whole=True)

    def pieces(self) -> Iterator[Piece]:
        return (piece for entry in self.terms for piece in entry.split.pieces)

    def kind(self, name: str) -> Hashable:
        """Return a key that is equal for latents that can share a factor, or None if one cannot."""
        family = self.families[name]
        structure = self.options.structures.get(name, Diagonal)
        if family.has_scale_matrix and structure.is_independent and not self.products:
            return family.key, rows_of(self.trace.latents[name])
        return None

    def sampled_sets(self) -> list[frozenset[str]]:
        """Return the latents that meet in each opaque piece, and in a rerun of the model if any."""
        sets = [piece.body_latents for piece in self.pieces() if piece.body is Body.OPAQUE]
        if self.trace.escape:
            latents = self.trace.latents
            sets.append(frozenset(name for name in latents if not latents[name].is_hidden))
        return sets

    def sampled_latents(self) -> frozenset[str]:
        return frozenset().union(*self.sampled_sets())

    def scalar_sets(self) -> list[frozenset[str]]:
        """Return the sets of a few scalars that are to be joint, if the planner may choose."""
        options = self.options
        is_free = options.covariance == "auto" and not (options.structures or self.products)
        if self.fixed or not is_free or not options.method.integrates:
            return []
        terms = [(entry.term.site, entry.split.pieces) for entry in self.terms]
        kept = {name for name, family in self.forced.items() if not family.is_gaussian}
        found = meeting_scalars(terms, self.trace.latents, self.families)
        sets = (names - kept - options.points for names in found)
        return [names for names in sets if len(names) > 1]

    def _low_rank_latents(self, pieces: list[Piece], sampled: frozenset[str]) -> frozenset[str]:
        """Return the ``sampled`` Gaussians if they are to share a low-rank block, and else none."""
        gaussians = frozenset(name for name in sampled if self.families[name].is_gaussian)
        if self.products or any(self.trace.latents[name].is_local for name in gaussians):
            return frozenset()
        return (
            gaussians
            if suits_low_rank(self.trace, self.options, pieces, gaussians)
            else frozenset()
        )

    def rough_node(self, entry: SplitTerm) -> Node | None:
        """Return a node at which the term has a kink or a jump in a continuous latent, or None."""
        density = entry.term.density
        if not isinstance(density, Node):
            return None
        latents = self.trace.latents
        for node in ancestors([density]):
            is_continuous = any(not latents[name].states for name in node.latents)
            if is_continuous and not node.is_smooth and self.splitter.forms.get(node) is None:
                return node
        return None

    def regroup(self) -> None:
        """Build ``partition`` anew from the present families and pieces."""
        partition = Partition(self.trace.latents)
        self.partition = partition
        if self.fixed:
            for block in self.fixed:
                partition.join(block.names)
            return
        if self.options.covariance == "full":
            partition.join(self.trace.latents, self.kind)
        whitened = [name for name, basis in self.bases.items() if isinstance(basis, Whitening)]
        pieces = list(self.pieces())
        sampled = self.sampled_sets()
        join_latents(partition, self.trace.latents, self.kind, pieces, sampled, whitened)
        self.low_rank = self._low_rank_latents(pieces, frozenset().union(*sampled))
        partition.join(self.low_rank, self.kind)
        self.scalars = self.scalar_sets()
        for names in self.scalars:
            join_if_few(partition, self.trace.latents, self.kind, names)
        if self.options.structures:
            # The guide's independent sites stay diagonal when they are joined. As one block, they
            # need one evaluation of a sampled term, and not one each.
            for names in sampled:
                gaussians = (name for name in names if self.families[name].is_gaussian)
                partition.join(gaussians, self.kind)

    def integrate(self) -> bool:
        """Replace opaque pieces by cubatures or conditional pieces, and return whether any were."""
        if self.options.method.draws:
            return False
        all_gaussians = frozenset(
            name for name, family in self.families.items() if family.has_normal_predictors
        )
        changed = False
        for entry in self.terms:
            density = entry.term.density
            if not isinstance(density, Node) or entry.is_whole:
                continue
            gaussians = density.latents & all_gaussians
            if entry.tried == gaussians:
                continue
            entry.tried = gaussians
            split = self.splitter.integrated(density, entry.split, gaussians)
            if split is None and self._has_costly_expansion(entry.split, gaussians):
                split = self.splitter.nested(density)
            if split is None:
                split = self.conditioned(entry.split)
            elif not self._can_afford(split):
                entry.is_costly = True
                continue
            if split is not None:
                entry.split = split
                changed = True
        return changed

    def _has_costly_expansion(self, split: Split, gaussians: frozenset[str]) -> bool:
        """Return whether the term expands a square of many rows, in latents that may be joint."""
        options = self.options
        if options.structures or options.covariance == "diagonal" or not options.method.integrates:
            return False
        scaled = [piece for piece in split.pieces if piece.scales]
        is_large = sum(len(piece.weight) for piece in scaled) > _MOST_EXPANDED_ROWS
        return is_large and all(piece.scales | piece.body_latents <= gaussians for piece in scaled)

    def _can_afford(self, split: Split) -> bool:
        """Return whether the split's cubatures fit the budget. Ranks must decide alike."""
        method = self.options.method
        cost = sum(cubature_work(piece, method.is_frugal) for piece in split.pieces)
        most = BESIDE_PRODUCTS * self.svi_work if self.products else budget(self.svi_work, method)
        return cost <= most or self.trace.program.ranks.count > 1

    def conditioned(self, split: Split) -> Split | None:
        """Return the split with its opaque pieces integrated given a few latents, or None.

        All the latents of those pieces must be Gaussian, and must fit in one dense block.
        """
        names = frozenset().union(*(piece.node.latents for piece in split.pieces if piece.node))
        latents = self.trace.latents
        options = self.options
        is_plain_method = options.method.integrates and not options.method.follows_gradient
        if not names or not is_plain_method or options.structures or self.trace.escape:
            return None
        if self.products:
            return None
        has_rows = any(latents[name].is_local or latents[name].is_sharded for name in names)
        if has_rows or any(not self.families[name].is_gaussian for name in names):
            return None
        leader = self.partition.leader
        leaders = set(map(leader, names))
        size = sum(latent.size for name, latent in latents.items() if leader(name) in leaders)
        if size > MAX_DENSE or (self.fixed and len(leaders) > 1):
            return None
        pieces = with_conditionals(split.pieces, self.splitter.forms, self.trace.points)
        return Split(split.constant, pieces) if pieces else None

    def size_of(self, name: str) -> float:
        """Return the number of a latent's coordinates over all rows, or infinity if it is sharded.

        Shards may differ in size, and the ranks must decide alike.
        """
        latent = self.trace.latents[name]
        return math.inf if latent.is_sharded else latent.full.size

    def _unsuited_to_pieces(self) -> set[str]:
        """Return the latents for which some piece speaks against a family of their own."""
        unsuited = set()
        for entry in self.terms:
            site = entry.term.site
            for piece in entry.split.pieces:
                unsuited |= misused(piece, self.families, self.statistics)
                # EM's step for a point estimate needs terms that are linear in the statistics.
                if piece.body not in (Body.LINEAR, Body.QUADRATIC):
                    unsuited |= piece.body_latents & self.options.points
                if piece.body in NOT_CLOSED and self.options.method.expands:
                    unsuited |= piece.body_latents
                # The latent's prior is itself outside the family.
                if piece.body in (Body.FUNCTION, Body.OPAQUE) and piece.body_latents == {site}:
                    unsuited.add(site)
        return unsuited

    def _unsuited_to_draws(self) -> set[str]:
        """Return the latents in sampled terms that must be Gaussian, or that gain from it."""
        families = self.families
        unsuited = set()
        for names in self.sampled_sets():
            size = sum(self.size_of(name) for name in names)
            if any(families[name].is_gaussian for name in names):
                demotable = (name for name in names if _can_be_demoted(families[name]))
                demotable_size = sum(map(self.size_of, demotable))
                are_few = size <= MAX_SAMPLED_DENSE or demotable_size <= FEW_COORDINATES
            else:
                are_few = size <= FEW_COORDINATES
            unsuited |= {name for name in names if are_few or not families[name].can_be_drawn}
        opaque = [piece.node for piece in self.pieces() if piece.node]
        continuous = {name for name, latent in self.trace.latents.items() if not latent.states}
        if any(node.jumps and node.latents & continuous for node in ancestors(opaque)):
            unsuited |= self.sampled_latents()  # only a Gaussian can follow a jump
        return unsuited

    def demote(self) -> bool:
        """Make Gaussian each latent that its own family does not suit, and return whether any was.

        A latent that is to have a point estimate becomes a point in unconstrained space instead.
        """
        families = self.families
        unsuited = self._unsuited_to_pieces().union(self._unsuited_to_draws(), *self.scalars)
        demoted = {
            name for name in unsuited - self.forced.keys() if _can_be_demoted(families[name])
        }
        # A Gamma has the same coordinates as a Gaussian, so its forms stay valid.
        changes_forms = any(not families[name].power for name in demoted)
        self.demoted |= demoted
        for name in demoted:
            families[name] = Point if name in self.options.points else Gaussian
        if changes_forms:
            self.split_terms()
        return bool(demoted)

    def _sample_whole(self, entry: SplitTerm, split: Split, reason: str) -> None:
        entry.split = split
        entry.is_whole = True
        entry.sampled_reason = reason

    def generalize(self, entry: SplitTerm) -> bool:
        """Rewrite or sample a term whose pieces cannot be averaged. Return whether it changed."""
        density = entry.term.density
        if not isinstance(density, Node):
            return False
        pieces = entry.split.pieces
        for piece in pieces:
            if piece.body_latents & {condition.latent for condition in piece.conditions}:
                reason = f"it mixes many elements of {listed(density.latents)}"
                self._sample_whole(entry, self.splitter.entangled(density), reason)
                return True
        if entry.is_whole:
            return False
        before = list(pieces)
        reason = self.obstacle(entry)
        if not reason:
            return before != pieces
        self._sample_whole(entry, self.splitter.split(density, whole=True), reason)
        return True

    def obstacle(self, entry: SplitTerm) -> str:
        """Return why the term must be sampled as a whole, or "" if it need not be.

        Pieces that can be integrated in another form are replaced in place, and the entry's
        ``sampled_reason`` is set if any piece is opaque.
        """
        pieces = entry.split.pieces
        method = self.options.method
        asked = f"expectation={method.expectation!r} was asked for" if method.draws else ""
        reason = self._family_obstacle(pieces, asked)
        if reason:
            return reason
        opaque = [piece for piece in pieces if piece.body is Body.OPAQUE]
        if opaque:
            costly = _COSTLY_CUBATURE if entry.is_costly else ""
            entry.sampled_reason = asked or costly or why_opaque(opaque[0], self.splitter.forms)
            # Normal(f(w), tau.rsqrt()) is still conjugate in tau, whatever f is. Pieces that are
            # all Gaussian are drawn together, so that the latents' correlations count.
            scales = (name for piece in opaque for name in piece.exponent_latents)
            has_gaussian_scale = any(not self.families[name].power for name in scales)
            names = (
                name for piece in pieces for name in piece.exponent_latents | piece.body_latents
            )
            if self.products or has_gaussian_scale or self._have_normal_predictors(names):
                return entry.sampled_reason
        return self._correlation_obstacle(pieces, asked)

    def _have_normal_predictors(self, names: Iterable[str]) -> bool:
        return all(self.families[name].has_normal_predictors for name in names)

    def _family_obstacle(self, pieces: list[Piece], asked: str) -> str:
        """Return why some latent's family cannot average one of the pieces, or "".

        A piece that the family's own quadrature can take is replaced in place. ``asked`` is the
        reason to give if the user asked for draws, and "" otherwise.
        """
        for position, piece in enumerate(pieces):
            is_gaussian = self._have_normal_predictors(piece.body_latents)
            if asked and piece.body is Body.FUNCTION and not is_gaussian:
                return asked
            if not misused(piece, self.families, self.statistics):
                continue
            if not asked:
                pieces[position] = as_integrand(piece, self.families)
            unsuited = misused(pieces[position], self.families, self.statistics)
            if unsuited:
                return asked or f"the family of {listed(unsuited)} has no closed form for it"
        return ""

    def _correlated_latents(self, piece: Piece) -> list[str]:
        """Return the latents of a multiplicand that share a group with an earlier one, if any.

        The expectation of a piece is the product of those of its body's forms and its exponent only
        if they lie in different groups. The columns of a cubature count as one multiplicand.
        """
        multiplicands = []
        if not piece.cubature:
            multiplicands = [form.latents for form in piece.body_forms()]
        if not multiplicands:
            multiplicands = [piece.body_latents]
        seen: set[str] = set()
        for names in (*multiplicands, piece.exponent_latents):
            correlated = [name for name in names if self.partition.leader(name) in seen]
            if correlated:
                return correlated
            seen.update(map(self.partition.leader, names))
        return []

    def _correlation_obstacle(self, pieces: list[Piece], asked: str) -> str:
        """Return why the expectation of one of the pieces does not factorize under q, or "".

        A piece whose exponent can become a predictor of a cubature is replaced in place. ``asked``
        is as for ``_family_obstacle``.
        """
        for position, piece in enumerate(pieces):
            if self.options.method.draws_whole_terms and any(
                self.families[name].has_normal_predictors for name in piece.exponent_latents
            ):
                return asked
            correlated = self._correlated_latents(piece)
            if not correlated:
                continue
            rewritten = None
            if piece.exponent and not asked and self._have_normal_predictors(correlated):
                rewritten = with_exponent_inside(piece, correlated)
            if rewritten is None:
                return (
                    f"{listed(correlated)} multiplies latents with which it is correlated under q"
                )
            pieces[position] = rewritten
        return ""
