"""Guess whether a fit may have other optima. A wrong guess costs time, or leaves the first fit."""

from functools import partial

import torch

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, BlockPiece, Plan
from pyro_cvi.messages.conjugate import mean_of
from pyro_cvi.messages.estimate import ElboEstimate

# A function is looked at in this many rows, at this many points. They reach from a row's fitted
# predictor to its negative, and this far beyond.
_PROBED_ROWS, _PROBED_POINTS, _MARGIN = 64, 33, 3.0
_ROUNDINGS = 1e4  # of the values, which a second difference must exceed
_NOT_CONCAVE = -1e-3  # a row's curvature, relative to the largest, that is more than rounding


def movable_blocks(plan: Plan) -> list[int]:
    """Return the indices of the blocks that can be started at any location."""
    return [index for index, block in enumerate(plan.blocks) if block.family.has_scale_matrix]


def _bends_upwards(estimate: ElboEstimate, piece: BlockPiece) -> bool:
    """Whether a function of one predictor is seen not to be concave, as a heavy tail is not."""
    assert piece.predictor is not None and piece.function is not None
    rows = slice(None, None, max(1, len(piece.weight) // _PROBED_ROWS))
    mean = mean_of(piece.predictor, estimate.factors)[rows]
    grid = torch.linspace(-1, 1, _PROBED_POINTS, dtype=mean.dtype, device=mean.device)[:, None]
    values = piece.weight[rows] * piece.function(mean + grid * (_MARGIN + 2 * mean.abs()), rows)
    rounding = _ROUNDINGS * torch.finfo(mean.dtype).eps * (1 + values[1:-1].abs())
    return bool((values.diff(2, dim=0) > rounding).any())


def _may_not_be_concave(estimate: ElboEstimate, piece: BlockPiece) -> bool:
    """Whether a piece of the likelihood may have several maxima. A prior's own are not sought."""
    plan = estimate.plan
    if piece.node or piece.conditional:
        return True
    if piece.function is None or plan.trace.roles.get(piece.site) not in ("observed", "factor"):
        return False
    if piece.body_blocks.isdisjoint(movable_blocks(plan)):
        return False
    if piece.columns is None:
        return _bends_upwards(estimate, piece)
    curvature = estimate.body(piece).curvature  # in the predictor of a nested rule, or else None
    if curvature is None:
        return True
    curvature = curvature * piece.weight
    return bool(curvature.min() < _NOT_CONCAVE * curvature.abs().max())


@torch.no_grad()
def may_have_other_optima(estimate: ElboEstimate) -> bool:
    """Whether other starts are worth a try. Mixtures have had theirs, and large models get none."""
    plan = estimate.plan
    if plan.has_local_optima or plan.has_products or plan.trace.parameters or plan.ranks.count > 1:
        return False
    if plan.outside or plan.with_tied_sites or plan.constant_arguments:
        return False
    if not (plan.method.is_default_update and plan.method.is_default_expectation):
        return False
    if not 0 < sum(plan.blocks[index].size for index in movable_blocks(plan)) <= MAX_SAMPLED_DENSE:
        return False
    return bool(plan.trace.escape) or any(map(partial(_may_not_be_concave, estimate), plan.pieces))
