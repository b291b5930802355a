"""Find the few scalars that meet in a term which is not conjugate, as a Gamma's shape and scale do.

Such scalars are often strongly correlated. They gain more from one Gaussian than from families of
their own, in which they would be independent.
"""

from collections.abc import Iterator, Mapping, Sequence

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, Piece
from pyro_cvi.compiler.planning.suitability import Families
from pyro_cvi.tracing.latents import Latent

FEW_COORDINATES = 32


def _stays_integrable(piece: Piece, names: frozenset[str]) -> bool:
    """Return whether the piece would still need no draws if the named latents were correlated."""
    if names.isdisjoint(piece.exponent_latents) or names.isdisjoint(piece.body_latents):
        return True
    return piece.body in (Body.LINEAR, Body.SQUARE, Body.CUBATURE)


def meeting_scalars(
    terms: Sequence[tuple[str, Sequence[Piece]]], latents: Mapping[str, Latent], families: Families
) -> Iterator[frozenset[str]]:
    """Yield each set of latents that should share a Gaussian, given each term's site and pieces.

    A latent that is conjugate in all its terms is in no set, and so keeps its family.
    """
    pieces = [piece for _, own in terms for piece in own]
    integrated = {
        name for piece in pieces if piece.body in NOT_CLOSED for name in piece.body_latents
    }

    def is_candidate(name: str) -> bool:
        latent, family = latents[name], families[name]
        is_few = latent.size <= FEW_COORDINATES and not (latent.is_local or latent.is_sharded)
        return is_few and (family.is_gaussian or (family.is_scalar and name in integrated))

    seen = set()
    for site, own in terms:
        if not any(piece.body is Body.FUNCTION for piece in own):
            continue
        read = {name for piece in own for name in piece.body_latents | piece.exponent_latents}
        names = frozenset(filter(is_candidate, read - {site}))
        is_few = sum(latents[name].size for name in names) <= FEW_COORDINATES
        if len(names) > 1 and is_few and names not in seen:
            seen.add(names)
            if all(_stays_integrable(piece, names) for piece in pieces):
                yield names
