"""Let q follow a change in the parameters, with its sites held fixed.

A site is the quadratic in a predictor that stands for one row's likelihood. With the sites fixed,
q is the exact posterior of a conjugate model under the new prior (Adam, Chang, Khan and Solin
2021), so it stays close to the optimum over steps that a fixed q would not survive.
"""

from collections.abc import Iterator

import torch

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.plan import BlockPiece, Predictor
from pyro_cvi.messages.conjugate import mean_of
from pyro_cvi.messages.estimate import ElboEstimate


def _site_predictor(bound: BlockPiece, number: int) -> Predictor | None:
    if bound.exponent and number in bound.exponent.designs:
        return bound.exponent
    return bound.predictor if bound.body is Body.FUNCTION and number in bound.body_blocks else None


def _with_sites(estimate: ElboEstimate, number: int) -> Iterator[tuple[BlockPiece, Predictor]]:
    for bound in estimate.plan.touching[number]:
        if predictor := _site_predictor(bound, number):
            yield bound, predictor


def followed(old: ElboEstimate, new: ElboEstimate) -> ElboEstimate:
    """``new`` has the factors of ``old`` under the changed parameters."""
    if [block.names for block in old.plan.blocks] != [block.names for block in new.plan.blocks]:
        return new
    for number, factor in enumerate(new.factors):
        if not factor.is_gaussian or number in {*new.plan.ties, *new.plan.sampled_blocks}:
            continue
        before, after = (list(_with_sites(each, number)) for each in (old, new))
        rows = [[(x.site, len(x.weight)) for x, _ in each] for each in (before, after)]
        if new.plan.ranks.any(rows[0] != rows[1]):
            continue
        is_joint = (x.columns or x.conditional or x.node for x in new.plan.touching[number])
        if any(is_joint) or new.plan.by_gradient(number):
            continue
        messages = new.messages(number, skipped={bound for bound, _ in after})
        for (bound, predictor), (_, moved) in zip(before, after, strict=True):
            slope, curvature = old.site(bound, number)
            shift = mean_of(moved, new.factors) - mean_of(predictor, old.factors)
            messages.add(moved.designs[number], torch.addcmul(slope, curvature, -shift), curvature)
        stepped = factor.step(messages, 1.0) if new.plan.ranks.all(messages.is_finite()) else None
        if new.plan.ranks.all(stepped is not None) and stepped:
            new = new.replace({number: stepped})
    return new
