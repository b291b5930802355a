"""Which coordinates of a block each row of an affine form reads, and with what coefficients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Part
from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.factors.designs.bundles import Bundle
from pyro_cvi.utils.numerics import compact

# With more parts than this, as a stack of a loop's sites has, each row reads few of them.
_MANY_PARTS = 8


def shifted(index: Tensor, start: int) -> Tensor:
    return index + start if start else index


def side_by_side(
    parts: Sequence[Part], shape: Sequence[int], block: Block
) -> tuple[Tensor, Tensor]:
    """The coefficients and coordinates of all parts, each ``(*shape, slots)``."""
    coefs = [part.coef.expand(*shape, part.slots) for part in parts]
    indices = [shifted(p.index, block.spans[p.latent].start).expand(*shape, p.slots) for p in parts]
    if len(parts) == 1:
        return coefs[0], indices[0]
    coef, index = torch.cat(coefs, -1), torch.cat(indices, -1)
    if len(parts) <= _MANY_PARTS:
        return coef, index
    read = coef != 0
    kept = read.byte().topk(max(1, int(read.sum(-1).max())), -1).indices
    return coef.gather(-1, kept), index.gather(-1, kept)


def _is_common(part: Part, if_mostly_read: bool) -> bool:
    if compact(part.index).numel() != part.slots:
        return False
    coef = compact(part.coef)
    return not if_mostly_read or bool(4 * coef.any(-1).sum() > coef.shape[:-1].numel())


def bundles_of(
    parts: Sequence[Part], rows: int, block: Block, element: int = 0, *, strict: bool = False
) -> list[Bundle]:
    """The parts that read the same coordinates in all rows as one bundle, and the rest as one.

    With ``strict``, a part whose coefficient is zero in most rows counts among the rest.
    """
    flags = [_is_common(part, strict or len(parts) > _MANY_PARTS) for part in parts]
    common = [part for part, flag in zip(parts, flags, strict=True) if flag]
    varying = [part for part, flag in zip(parts, flags, strict=True) if not flag]
    bundles = [Bundle(*side_by_side(varying, [rows], block), element)] if varying else []
    if common:
        coefs = [part.coef.expand(rows, part.slots) for part in common]
        index = [compact(p.index).reshape(-1) + block.spans[p.latent].start for p in common]
        coef = coefs[0] if len(coefs) == 1 else torch.cat(coefs, -1)
        bundles.append(Bundle(coef, torch.cat(index), element))
    return bundles
