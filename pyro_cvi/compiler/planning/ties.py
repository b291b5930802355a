"""Find the Gaussians that the model ties to a precision: Normal-Gamma and Normal-Wishart."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import NOT_CLOSED, Body, Piece
from pyro_cvi.compiler.planning.grouping import Grouping
from pyro_cvi.utils.numerics import shrunk


@dataclass(frozen=True)
class FoundTie:
    precision: str
    owners: dict[str, Tensor] | None  # by Gaussian latent; None for a Wishart


def _gamma_tie(
    grouping: Grouping, names: Sequence[str], pieces: Sequence[Piece]
) -> FoundTie | None:
    """Every piece is a square times one element of one Gamma, the same for each coordinate."""
    scales = [piece.exponent.parts if piece.exponent else () for piece in pieces]
    if any(piece.body is not Body.SQUARE for piece in pieces) or {len(s) for s in scales} != {1}:
        return None
    precision, *others = {parts[0].latent for parts in scales}
    if others or not grouping.families[precision].power:
        return None
    if not all(parts[0].coef.all() for parts in scales):
        return None
    owners = {}
    for name in names:
        reads = [
            torch.stack(torch.broadcast_tensors(part.index, scale.index, part.coef != 0)).flatten(1)
            for piece, (scale,) in zip(pieces, scales, strict=True)
            for part in (piece.predictor.parts if piece.predictor else ())
            if part.latent == name
        ]
        joined = torch.cat([shrunk(each, [1]) for each in reads], 1)
        coordinate, owner = joined[:2, joined[2].bool()]
        owners[name] = owner.new_full((grouping.trace.latents[name].size,), -1).scatter_(
            0, coordinate, owner
        )
        if (owners[name] < 0).any() or not torch.equal(owners[name][coordinate], owner):
            return None
    return FoundTie(precision, owners)


def _wishart_tie(
    grouping: Grouping, names: Sequence[str], pieces: Sequence[Piece]
) -> FoundTie | None:
    """Every piece is a matrix's quadratic form in a multiple of the vector with its number."""
    if len(names) > 1 or any(piece.matrix is None or piece.exponent for piece in pieces):
        return None
    precision, *others = {piece.matrix[0] for piece in pieces if piece.matrix}
    count, order = grouping.statistics.matrices[precision]
    if others or grouping.trace.latents[names[0]].size != count * order:
        return None
    for piece in pieces:
        assert piece.matrix is not None and piece.predictor is not None
        part, *more = (part for part in piece.predictor.parts if part.latent == names[0])
        expected = (
            piece.matrix[1][:, None, None] * order
            + torch.arange(order, device=part.index.device)[:, None]
        )
        if (
            more
            or part.slots > 1
            or (part.index != expected).any()
            or (part.coef != part.coef[:, :1]).any()
        ):
            return None
    return FoundTie(precision, None)


def find_ties(grouping: Grouping) -> dict[str, FoundTie]:
    """The tie of each Gaussian latent that has one. Those tied to one Gamma are joined."""
    latents, families, partition = grouping.trace.latents, grouping.families, grouping.partition
    options = grouping.options
    if (
        options.covariance != "auto"
        or options.structures
        or grouping.trace.escape
        or grouping.fixed
        or options.method.follows_gradient
    ):
        return {}
    touching: dict[str, list[Piece]] = {}
    irregular = {name for name, latent in latents.items() if latent.is_local or latent.is_auxiliary}
    irregular |= grouping.bases.keys() | options.points
    irregular |= {
        name for name in latents if families[name].is_gaussian and not latents[name].is_real
    }
    for piece in grouping.pieces():
        for leader in set(map(partition.leader, piece.body_latents | piece.exponent_latents)):
            touching.setdefault(leader, []).append(piece)
        if piece.body in NOT_CLOSED:
            irregular |= piece.body_latents
    ties: dict[str, FoundTie] = {}
    for names in partition.groups():
        pieces = touching.get(partition.leader(names[0]))
        if not pieces or not families[names[0]].is_gaussian or not irregular.isdisjoint(names):
            continue
        tie = _gamma_tie(grouping, names, pieces) or _wishart_tie(grouping, names, pieces)
        if tie is None or tie.precision in irregular:
            continue
        if latents[tie.precision].is_sharded != latents[names[0]].is_sharded:
            continue
        others = [name for name, other in ties.items() if other.precision == tie.precision]
        if not others or tie.owners:
            ties.update(dict.fromkeys(names, tie))
            partition.join(names + others)
    return ties
