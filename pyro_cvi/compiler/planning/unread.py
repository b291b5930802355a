"""Find the masked elements of the latents that no log-density reads."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.placeholders import is_unobserved_part
from pyro_cvi.tracing.trace import GUIDE_ROLE


def _is_read(name: str, pieces: Iterable[Piece], grouping: Grouping) -> Tensor:
    """Return a mask of the latent's coordinates that the pieces read.

    For a discrete latent, the mask is of its elements. An opaque or a conditional body counts as
    reading the whole of each of its latents.
    """
    latent = grouping.trace.latents[name]
    family = grouping.families[name]
    size = latent.size if family.is_discrete else family.coordinate_count(latent)
    reads = grouping.trace.workspace.zeros(size)
    for piece in pieces:
        if (piece.node or piece.conditional) and name in piece.body_latents:
            reads += 1
        for condition in piece.conditions:
            if condition.latent == name:
                reads[condition.elements] = 1
        forms = (form for form in (piece.exponent, *piece.body_forms()) if form)
        parts = (part for form in forms for part in form.parts if part.latent == name)
        for part in parts:
            index, coef = torch.broadcast_tensors(part.index, part.coef)
            reads.index_add_(0, index.reshape(-1), coef.detach().abs().reshape(-1))
    return reads > 0


def _model_pieces(grouping: Grouping) -> list[Piece]:
    """Return the pieces of the model's log-densities, without Jacobians or the guide's terms."""
    roles = grouping.trace.roles
    return [
        piece
        for entry in grouping.terms
        if not entry.term.is_jacobian and roles.get(entry.term.site) != GUIDE_ROLE
        for piece in entry.split.pieces
    ]


def needed_placeholders(grouping: Grouping) -> Iterator[str]:
    """Yield the sites whose masked elements need a placeholder, since no other term reads them.

    The latent behind an ``obs_mask`` always needs one. Any other is taken to be read if the model
    has sites that could not be traced.
    """
    trace = grouping.trace
    model_pieces = _model_pieces(grouping)
    for site, terms in trace.placeholders.items():
        density = terms[0].density
        masked_pieces = grouping.splitter.split(density).pieces
        if is_unobserved_part(site):
            yield site
        elif not trace.escape:
            overlaps = (
                _is_read(name, masked_pieces, grouping) & _is_read(name, model_pieces, grouping)
                for name in getattr(density, "latents", ())
            )
            if not any(overlap.any() for overlap in overlaps):
                yield site


def check_all_read(grouping: Grouping) -> None:
    """Refuse a masked latent with coordinates that no term reads, which would have no posterior.

    A latent is checked only if it is not sampled, and its q is a density of its free values.
    """
    not_sampled = grouping.families.keys() - grouping.sampled_latents()
    for name in grouping.trace.placeholders.keys() & not_sampled:
        if not grouping.families[name].has_jacobian:
            continue
        if not _is_read(name, _model_pieces(grouping), grouping).all():
            raise UnsupportedError(
                f"Of the elements that a mask takes from the prior of site '{name}', some are in "
                "other log-densities and some in none, which leaves those without a posterior. "
                "Use one mask for the site and for all that reads it.",
                name,
            )
