"""Which masked elements of the latents no log-density reads."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Piece
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.placeholders import is_unobserved_part
from pyro_cvi.tracing.trace import GUIDE_ROLE


def _reads(name: str, pieces: Iterable[Piece], grouping: Grouping) -> Tensor:
    """For each coordinate of a latent, or each element of a discrete one, whether it is read."""
    latent, family = grouping.trace.latents[name], grouping.families[name]
    size = latent.size if family.is_discrete else family.coordinate_count(latent)
    reads = grouping.trace.workspace.zeros(size)
    for piece in pieces:
        if (piece.node or piece.conditional) and name in piece.body_latents:
            reads += 1
        for condition in (each for each in piece.conditions if each.latent == name):
            reads[condition.elements] = 1
        forms = (form for form in (piece.exponent, *piece.body_forms()) if form)
        for part in (part for form in forms for part in form.parts if part.latent == name):
            index, coef = torch.broadcast_tensors(part.index, part.coef)
            reads.index_add_(0, index.reshape(-1), coef.detach().abs().reshape(-1))
    return reads > 0


def _model_pieces(grouping: Grouping) -> list[Piece]:
    roles = grouping.trace.roles
    return [
        piece
        for entry in grouping.terms
        if not entry.term.is_jacobian and roles.get(entry.term.site) != GUIDE_ROLE
        for piece in entry.split.pieces
    ]


def needed_placeholders(grouping: Grouping) -> Iterator[str]:
    """The sites whose masked elements are in no other term."""
    trace, others = grouping.trace, _model_pieces(grouping)
    for site, (term, *_) in trace.placeholders.items():
        own = grouping.splitter.split(term.density).pieces
        shared = (
            (_reads(name, own, grouping) & _reads(name, others, grouping)).any()
            for name in getattr(term.density, "latents", ())
        )
        if is_unobserved_part(site) or not (trace.escape or any(shared)):
            yield site


def check_all_read(grouping: Grouping) -> None:
    sampled = grouping.sampled_latents()
    for name in grouping.trace.placeholders.keys() & grouping.families.keys() - sampled:
        closed = grouping.families[name].has_jacobian
        if closed and not _reads(name, _model_pieces(grouping), grouping).all():
            raise UnsupportedError(
                f"Of the elements that a mask takes from the prior of site '{name}', some are in "
                "other log-densities and some in none, which leaves those without a posterior. "
                "Use one mask for the site and for all that reads it.",
                name,
            )
