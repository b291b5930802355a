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
# A part is mostly unread if no more than one row in this many has a coefficient for it. Treating
# it as common to all rows would then join coordinates that few rows read together.
_ROWS_PER_READ = 4


def shifted(index: Tensor, start: int) -> Tensor:
    """Return ``index + start``, without a copy if ``start`` is zero."""
    return index + start if start else index


def side_by_side(
    parts: Sequence[Part], shape: Sequence[int], block: Block
) -> tuple[Tensor, Tensor]:
    """Return the coefficients and the block's coordinates of all parts, each ``(*shape, slots)``.

    With many parts, only as many slots are kept as the fullest row has nonzero coefficients.
    """
    coefs = [part.coef.expand(*shape, part.slots) for part in parts]
    indices = [
        shifted(part.index, block.spans[part.latent].start).expand(*shape, part.slots)
        for part in parts
    ]
    if len(parts) == 1:
        return coefs[0], indices[0]
    coef = torch.cat(coefs, -1)
    index = torch.cat(indices, -1)
    if len(parts) <= _MANY_PARTS:
        return coef, index
    is_read = coef != 0
    kept = is_read.byte().topk(max(1, int(is_read.sum(-1).max())), -1).indices
    return coef.gather(-1, kept), index.gather(-1, kept)


def _is_common(part: Part, must_be_read: bool) -> bool:
    """Return whether all rows of a part have the same coordinates.

    With ``must_be_read``, a part that is mostly unread does not count.
    """
    if compact(part.index).numel() != part.slots:
        return False
    coef = compact(part.coef)
    if not must_be_read:
        return True
    return bool(_ROWS_PER_READ * coef.any(-1).sum() > coef.shape[:-1].numel())


def bundles_of(
    parts: Sequence[Part], rows: int, block: Block, element: int = 0, *, strict: bool = False
) -> list[Bundle]:
    """Gather the parts of one block into at most two bundles, which add to a row's ``element``.

    The first has the parts whose coordinates vary between rows, and the second those that read the
    same coordinates in all rows. With ``strict``, or with many parts, a part whose coefficients are
    zero in most rows counts as varying.
    """
    must_be_read = strict or len(parts) > _MANY_PARTS
    common = []
    varying = []
    for part in parts:
        if _is_common(part, must_be_read):
            common.append(part)
        else:
            varying.append(part)
    bundles = []
    if varying:
        bundles.append(Bundle(*side_by_side(varying, [rows], block), element))
    if common:
        coefs = [part.coef.expand(rows, part.slots) for part in common]
        indices = [
            compact(part.index).reshape(-1) + block.spans[part.latent].start for part in common
        ]
        coef = coefs[0] if len(coefs) == 1 else torch.cat(coefs, -1)
        bundles.append(Bundle(coef, torch.cat(indices), element))
    return bundles
