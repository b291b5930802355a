"""Take a held factor into a new plan, whose block may have another structure or basis."""

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.factors.gaussian.mapped import rebased
from pyro_cvi.guides.natural.rows import is_subsampled
from pyro_cvi.posterior.layout import Record


def _same_bases(first: Block, second: Block, follows: bool) -> bool:
    return first.bases.keys() == second.bases.keys() and (
        follows or all(basis.is_close(second.bases[name]) for name, basis in first.bases.items())
    )


def carried_over(block: Block, old: Record | None, follows: bool) -> Factor | None:
    """The held factor, if it can serve the block without any loss.

    With ``follows``, q stays where it is relative to a prior that is being learned.
    """
    if old is None or old.block.family is not block.family or old.factor.size != block.size:
        return None
    if is_subsampled(block) != is_subsampled(old.block):
        return None  # a batch of all the rows has them in another order
    factor, held, wanted = old.factor, old.block.structure, block.structure
    unmoved = _same_bases(old.block, block, follows)
    if unmoved:
        reused = held.reused(factor, old.block.pattern, wanted, block.pattern, block.is_local)
        if reused is not None:
            return reused
    # A dense factor serves every structure, though not as quickly.
    densifies = wanted.is_full or (held.is_general and not wanted.is_independent)
    if not densifies or block.is_local or block.size > MAX_DENSE or not block.family.is_gaussian:
        return None
    if unmoved and held.is_full:
        return factor
    assert isinstance(factor, Gaussian)
    return rebased(
        factor, old.block.based_spans, old.block.based_spans if unmoved else block.based_spans
    )
