"""Let q follow a change in the parameters, with its sites held fixed.

A site is the quadratic in a predictor that stands for one row's likelihood. With the sites fixed,
q is the exact posterior of a conjugate model under the new prior (Adam, Chang, Khan and Solin
2021), so it stays close to the optimum over steps that a fixed q would not survive.
"""

import torch

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.plan import BlockPiece, Predictor
from pyro_cvi.factors.factor import Factor
from pyro_cvi.messages.conjugate import mean_of
from pyro_cvi.messages.estimate import ElboEstimate


def _site_predictor(piece: BlockPiece, block_index: int) -> Predictor | None:
    """Return the predictor in which the piece is a site for the block, or None if it is no site."""
    if piece.exponent and block_index in piece.exponent.designs:
        return piece.exponent
    if piece.body is Body.FUNCTION and block_index in piece.body_blocks:
        return piece.predictor
    return None


def _with_sites(estimate: ElboEstimate, block_index: int) -> list[tuple[BlockPiece, Predictor]]:
    """Return the pieces that are sites for the block, each with its predictor."""
    found = []
    for piece in estimate.plan.touching[block_index]:
        predictor = _site_predictor(piece, block_index)
        if predictor:
            found.append((piece, predictor))
    return found


def _under_old_sites(old: ElboEstimate, new: ElboEstimate, block_index: int) -> Factor | None:
    """Return a Gaussian block's optimum under the sites of ``old`` and the other terms of ``new``.

    The result is None if the sites cannot be carried over, or if the step fails on any rank.
    """
    plan = new.plan
    old_sites = _with_sites(old, block_index)
    new_sites = _with_sites(new, block_index)
    old_rows = [(piece.site, len(piece.weight)) for piece, _ in old_sites]
    new_rows = [(piece.site, len(piece.weight)) for piece, _ in new_sites]
    if plan.ranks.any(old_rows != new_rows):
        return None
    pieces = plan.touching[block_index]
    has_joint_piece = any(piece.columns or piece.conditional or piece.node for piece in pieces)
    if has_joint_piece or plan.by_gradient(block_index):
        return None
    messages = new.messages(block_index, skipped={piece for piece, _ in new_sites})
    for (piece, old_predictor), (_, predictor) in zip(old_sites, new_sites, strict=True):
        slope, curvature = old.site(piece, block_index)
        # A site's slope is that at the mean of its predictor, which the parameters may have moved.
        shift = mean_of(predictor, new.factors) - mean_of(old_predictor, old.factors)
        slope = torch.addcmul(slope, curvature, -shift)
        messages.add(predictor.designs[block_index], slope, curvature)
    stepped = None
    if plan.ranks.all(messages.is_finite()):
        stepped = new.factors[block_index].step(messages, 1.0)
    return stepped if plan.ranks.all(stepped is not None) else None


def followed(old: ElboEstimate, new: ElboEstimate) -> ElboEstimate:
    """Return ``new`` after its Gaussian blocks have followed the change in the parameters.

    ``new`` has the factors of ``old`` under the changed parameters. A block stays as it is if it is
    sampled, is tied to a precision, or is in a term that is neither conjugate nor a site.
    """
    if [block.names for block in old.plan.blocks] != [block.names for block in new.plan.blocks]:
        return new
    plan = new.plan
    for block_index, factor in enumerate(new.factors):
        if not factor.is_gaussian or block_index in plan.ties or block_index in plan.sampled_blocks:
            continue
        stepped = _under_old_sites(old, new, block_index)
        if stepped:
            new = new.replace({block_index: stepped})
    return new
