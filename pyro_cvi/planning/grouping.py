"""Decide each latent's family, which latents share a factor, and which terms are sampled.

The three depend on each other: sampling a term joins its latents and takes their Gamma family
away, which can make another term's closed form invalid. Each change only ever makes the plan
more general, so repeating them until nothing changes comes to an end.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.forms.affine import Affine
from pyro_cvi.forms.pieces import Body, Piece, Split, Splitter
from pyro_cvi.planning.plan import GAMMA, GAUSSIAN, MAX_SAMPLED_DENSE, Block, Options
from pyro_cvi.planning.reasons import why_opaque
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.trace import Term, Trace


@dataclass
class SplitTerm:
    term: Term
    split: Split
    sampled_reason: str = ""
    is_whole: bool = False


def _latents(form: Affine | None) -> frozenset[str]:
    return form.latents if form else frozenset()


def _body_latents(piece: Piece) -> frozenset[str]:
    if piece.body is Body.OPAQUE and piece.node is not None:
        return piece.node.latents
    return _latents(piece.predictor)


def _not_gamma_in(piece: Piece, gammas: set[str]) -> set[str]:
    """The Gamma latents x that the piece uses other than through x or log x."""
    found = set() if piece.body is Body.LINEAR else gammas & _body_latents(piece)
    parts = (
        [part for part in piece.exponent.parts if part.latent in gammas] if piece.exponent else []
    )
    for part in parts:
        alone = part.slots == 1 and sum(other.latent == part.latent for other in parts) == 1
        if not alone or not ((part.coef * (part.coef - 1)).abs() < 1e-12).all():
            found.add(part.latent)
    return found


class Grouping:
    def __init__(
        self, trace: Trace, splitter: Splitter, options: Options, fixed: Sequence[Block] | None
    ) -> None:
        self.trace, self.splitter, self.options, self.fixed = trace, splitter, options, fixed
        self.forced = dict(options.families)
        for block in fixed or ():
            self.forced.update(dict.fromkeys(block.names, block.family))
        # A point estimate maximizes the density of the value itself, as AutoDelta does.
        self.terms = [
            SplitTerm(term, splitter.split(term.density))
            for term in trace.terms
            if not term.is_jacobian or self.forced.get(term.site, GAMMA) in (GAMMA, GAUSSIAN)
        ]
        self.gammas = {name for name in trace.latents if self.forced.get(name) == GAMMA}
        if options.covariance != "full" and not trace.escape:
            self.gammas.update(self.gamma_priors())
        self.leaders: dict[str, str] = {}
        changed = True
        while changed:
            self.regroup()
            changed = any([self.generalize(entry) for entry in self.terms])  # noqa: C419

    def family(self, name: str) -> str:
        return GAMMA if name in self.gammas else self.forced.get(name, GAUSSIAN)

    def gamma_priors(self) -> Iterator[str]:
        for entry in self.terms:
            name = entry.term.site
            latent = self.trace.latents.get(name)
            decays = any(name in _latents(piece.exponent) for piece in entry.split.pieces)
            if latent and latent.is_positive and decays and name not in self.forced:
                yield name

    def leader(self, name: str) -> str:
        while self.leaders[name] != name:
            self.leaders[name] = self.leaders[self.leaders[name]]
            name = self.leaders[name]
        return name

    def join(self, names: Iterable[str]) -> None:
        first: dict[str, str] = {}
        for name in names:
            if name not in self.gammas or self.fixed:
                self.leaders[self.leader(name)] = self.leader(
                    first.setdefault(self.family(name), name)
                )

    def groups(self) -> list[list[str]]:
        members: dict[str, list[str]] = {}
        for name in self.trace.latents:
            members.setdefault(self.leader(name), []).append(name)
        return list(members.values())

    def sampled_sets(self) -> list[frozenset[str]]:
        """The latents that meet in each sampled piece."""
        pieces = (piece for entry in self.terms for piece in entry.split.pieces)
        found = [_body_latents(piece) for piece in pieces if piece.body is Body.OPAQUE]
        return [*found, frozenset(self.trace.latents)] if self.trace.escape else found

    def regroup(self) -> None:
        self.leaders = {name: name for name in self.trace.latents}
        if self.fixed:
            for block in self.fixed:
                self.join(block.names)
            return
        if self.options.covariance == "full":
            self.join(self.trace.latents)
        for entry in self.terms:
            for piece in entry.split.pieces:
                self.join(_latents(piece.exponent))
                if piece.body in (Body.SQUARE, Body.KERNEL):
                    self.join(_latents(piece.predictor))
        sizes = dict.fromkeys(self.trace.latents, 0)
        for name, latent in self.trace.latents.items():
            sizes[self.leader(name)] += latent.size
        for names in self.sampled_sets():
            total = sum(sizes[leader] for leader in set(map(self.leader, names)))
            if total <= MAX_SAMPLED_DENSE:
                self.join(names)
                sizes.update(dict.fromkeys(map(self.leader, names), total))

    def generalize(self, entry: SplitTerm) -> bool:
        """Make the plan general enough for one term, and say whether it changed."""
        misused = set().union(*(_not_gamma_in(piece, self.gammas) for piece in entry.split.pieces))
        if misused - self.forced.keys():
            self.gammas -= misused - self.forced.keys()
            return True
        density = entry.term.density
        if entry.is_whole or not isinstance(density, Node):
            return False
        reason = self.obstacle(entry, density, misused)
        if reason:
            entry.split, entry.is_whole = self.splitter.whole(density), True
            entry.sampled_reason = reason
        return bool(reason)

    def obstacle(self, entry: SplitTerm, density: Node, misused: set[str]) -> str:
        """Why the term must be sampled as a whole, if it must."""
        pieces = entry.split.pieces
        opaque = [piece for piece in pieces if piece.body is Body.OPAQUE]
        asked = (
            "expectation='sampled' was asked for" if self.options.expectation == "sampled" else ""
        )
        if opaque:
            entry.sampled_reason = asked or why_opaque(opaque[0], self.splitter.forms)
            # Normal(f(w), tau.rsqrt()) is still conjugate in tau, whatever f is.
            scaled_by_gammas = all(_latents(piece.exponent) <= self.gammas for piece in opaque)
            if not scaled_by_gammas or misused or self.gammas.isdisjoint(density.latents):
                return entry.sampled_reason
        if misused:
            return f"the Gamma family of {', '.join(sorted(misused))} does not suit it"
        for piece in pieces:
            scales = _latents(piece.exponent) - self.gammas
            if scales and asked:
                return asked
            body = set(map(self.leader, _body_latents(piece)))
            if shared := sorted(name for name in scales if self.leader(name) in body):
                return f"{', '.join(shared)} scales latents with which it is correlated under q"
        return ""
