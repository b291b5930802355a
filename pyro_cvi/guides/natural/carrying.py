"""Take a held factor into a new plan, whose block may have another structure or basis."""

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.mapped import rebased
from pyro_cvi.guides.natural.rows import is_subsampled
from pyro_cvi.posterior.layout import Record


def _same_bases(first: Block, second: Block, follows: bool) -> bool:
    """Return whether a factor of the first block keeps its coordinates in the second.

    The same latents must have bases. Unless q ``follows`` its bases, they must also be close.
    """
    if first.bases.keys() != second.bases.keys():
        return False
    return follows or all(basis.is_close(second.bases[name]) for name, basis in first.bases.items())


def carried_over(block: Block, old: Record | None, follows: bool) -> Factor | None:
    """Return the ``old`` factor as it serves the block, or None if some of q would be lost.

    With ``follows``, q stays where it is relative to a prior that is being learned.
    """
    if old is None or old.block.family is not block.family or old.factor.size != block.size:
        return None
    if is_subsampled(block) != is_subsampled(old.block):
        return None  # a batch of all the rows has them in another order
    factor = old.factor
    held, wanted = old.block.structure, block.structure
    has_same_bases = _same_bases(old.block, block, follows)
    if has_same_bases:
        reused = held.reused(factor, old.block.pattern, wanted, block.pattern, block.is_local)
        if reused is not None:
            return reused
    # A dense factor serves every structure, though not as quickly.
    densifies = wanted.is_full or (held.is_general and not wanted.is_independent)
    if not densifies or block.is_local or block.size > MAX_DENSE or not block.family.is_gaussian:
        return None
    if has_same_bases and held.is_full:
        return factor
    assert isinstance(factor, Gaussian)
    new_spans = old.block.based_spans if has_same_bases else block.based_spans
    return rebased(factor, old.block.based_spans, new_spans)
