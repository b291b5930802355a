"""Find the Gaussians that the model ties to a precision: Normal-Gamma and Normal-Wishart."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Part
from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, Piece
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.utils.numerics import shrunk


@dataclass(frozen=True)
class FoundTie:
    """The Gamma or Wishart latent that scales every term of a group of Gaussian latents."""

    precision: str
    # For each Gaussian latent, the Gamma's element that scales each coordinate. None for a Wishart.
    owners: dict[str, Tensor] | None


def _owners(name: str, size: int, pieces: Sequence[Piece], scales: Sequence[Part]) -> Tensor | None:
    """Return the ``(size,)`` elements of a Gamma that scale the coordinates of the named latent.

    ``scales`` has the one part of each piece's exponent. Returns None if some coordinate is scaled
    by no element, or by more than one.
    """
    # Each is (3, reads): the coordinate, the Gamma's element, and whether the coefficient counts.
    reads = []
    for piece, scale in zip(pieces, scales, strict=True):
        if not piece.predictor:
            continue
        for part in piece.predictor.parts:
            if part.latent == name:
                fields = torch.broadcast_tensors(part.index, scale.index, part.coef != 0)
                reads.append(torch.stack(fields).flatten(1))
    joined = torch.cat([shrunk(table, [1]) for table in reads], 1)
    coordinate, element = joined[:2, joined[2].bool()]
    owners = element.new_full((size,), -1).scatter_(0, coordinate, element)
    if (owners < 0).any() or not torch.equal(owners[coordinate], element):
        return None
    return owners


def _gamma_tie(
    grouping: Grouping, names: Sequence[str], pieces: Sequence[Piece]
) -> FoundTie | None:
    """Return the tie of the named Gaussians to a Gamma, or None if they have none.

    Each of the ``pieces`` that touch them must be a square times an element of one Gamma latent.
    All rows that read a coordinate must have the same element.
    """
    scales = []
    for piece in pieces:
        if piece.body is not Body.SQUARE or not piece.exponent or len(piece.exponent.parts) != 1:
            return None
        scales.append(piece.exponent.parts[0])
    precision, *others = {scale.latent for scale in scales}
    if others or not grouping.families[precision].power:
        return None
    if not all(scale.coef.all() for scale in scales):
        return None
    owners_by_latent = {}
    for name in names:
        owners = _owners(name, grouping.trace.latents[name].size, pieces, scales)
        if owners is None:
            return None
        owners_by_latent[name] = owners
    return FoundTie(precision, owners_by_latent)


def _wishart_tie(
    grouping: Grouping, names: Sequence[str], pieces: Sequence[Piece]
) -> FoundTie | None:
    """Return the tie of a single Gaussian latent to a Wishart, or None if it has none.

    The latent must hold one vector for each of the Wishart's matrices. Each of the ``pieces`` must
    be a quadratic form in which the k-th matrix meets a multiple of the k-th vector.
    """
    if len(names) > 1 or any(piece.matrix is None or piece.exponent for piece in pieces):
        return None
    precision, *others = {piece.matrix[0] for piece in pieces if piece.matrix}
    count, order = grouping.statistics.matrices[precision]
    if others or grouping.trace.latents[names[0]].size != count * order:
        return None
    for piece in pieces:
        assert piece.matrix is not None and piece.predictor is not None
        part, *other_parts = (part for part in piece.predictor.parts if part.latent == names[0])
        starts = piece.matrix[1][:, None, None] * order
        expected_index = starts + torch.arange(order, device=part.index.device)[:, None]
        if (
            other_parts
            or part.slots > 1
            or (part.index != expected_index).any()
            or (part.coef != part.coef[:, :1]).any()
        ):
            return None
    return FoundTie(precision, None)


def _excluded_latents(grouping: Grouping) -> set[str]:
    """Return the latents that can be neither side of a tie."""
    excluded = grouping.bases.keys() | grouping.options.points
    for name, latent in grouping.trace.latents.items():
        is_transformed = grouping.families[name].is_gaussian and not latent.is_real
        if latent.is_local or latent.is_auxiliary or is_transformed:
            excluded.add(name)
    for piece in grouping.pieces():
        if piece.body in NOT_CLOSED:
            excluded |= piece.body_latents
    return excluded


def find_ties(grouping: Grouping) -> dict[str, FoundTie]:
    """Return the tie of each Gaussian latent that has one.

    The latents that are tied to one Gamma are also joined in the grouping's partition. A Wishart is
    tied only to the first latent that qualifies.
    """
    options = grouping.options
    if (
        options.covariance != "auto"
        or options.structures
        or grouping.trace.escape
        or grouping.fixed
        or options.method.follows_gradient
    ):
        return {}
    latents = grouping.trace.latents
    partition = grouping.partition
    excluded = _excluded_latents(grouping)
    touching: dict[str, list[Piece]] = {}
    for piece in grouping.pieces():
        for leader in set(map(partition.leader, piece.body_latents | piece.exponent_latents)):
            touching.setdefault(leader, []).append(piece)
    ties: dict[str, FoundTie] = {}
    for names in partition.groups():
        pieces = touching.get(partition.leader(names[0]))
        is_gaussian = grouping.families[names[0]].is_gaussian
        if not pieces or not is_gaussian or not excluded.isdisjoint(names):
            continue
        tie = _gamma_tie(grouping, names, pieces)
        if tie is None:
            tie = _wishart_tie(grouping, names, pieces)
        if tie is None or tie.precision in excluded:
            continue
        if latents[tie.precision].is_sharded != latents[names[0]].is_sharded:
            continue
        already_tied = [name for name, other in ties.items() if other.precision == tie.precision]
        if not already_tied or tie.owners:
            ties.update(dict.fromkeys(names, tie))
            partition.join(names + already_tied)
    return ties
