"""Take a held factor into a new plan, whose block may have another structure or basis."""

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.dual import DualGaussian
from pyro_cvi.factors.gaussian.mapped import rebased
from pyro_cvi.guides.natural.rows import is_subsampled
from pyro_cvi.posterior.layout import Record


def _same_pattern(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second or (
        first is not None and second is not None and torch.equal(first, second)
    )


def _same_bases(first: Block, second: Block, follows: bool) -> bool:
    return first.bases.keys() == second.bases.keys() and (
        follows or all(basis.is_close(second.bases[name]) for name, basis in first.bases.items())
    )


def carried_over(block: Block, old: Record | None, follows: bool) -> Factor | None:
    """The held factor, if it can serve the block without any loss.

    With ``follows``, q stays where it is relative to a prior that is being learned.
    """
    if old is None or old.block.family != block.family or old.factor.size != block.size:
        return None
    if is_subsampled(block) != is_subsampled(old.block):
        return None  # a batch of all the rows has them in another order
    factor, held, wanted = old.factor, old.block.structure, block.structure
    unmoved = _same_bases(old.block, block, follows)
    if unmoved and isinstance(factor, DualGaussian) and wanted in ("dense", "dual"):
        # Changing data adds rows, until the dense form is the smaller one.
        return factor.densified() if len(factor.rows) > block.size or wanted == "dense" else factor
    if unmoved and held == wanted and _same_pattern(old.block.pattern, block.pattern):
        return factor
    if unmoved and isinstance(factor, BlockGaussian) and wanted == "blocks" and not block.is_local:
        return factor if block.pattern is not None and factor.holds(block.pattern) else None
    # A dense factor serves every structure, though not as quickly.
    densifies = wanted == "dense" or (held in ("dense", "dual") and wanted != "diagonal")
    if (
        not densifies
        or block.is_local
        or block.size > MAX_DENSE
        or not isinstance(factor, Gaussian)
    ):
        return None
    if unmoved and held == "dense":
        return factor
    return rebased(
        factor, old.block.based_spans, old.block.based_spans if unmoved else block.based_spans
    )
