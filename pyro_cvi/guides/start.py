"""The q from which a plan proceeds: what the guide holds, or a narrow start."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_cvi.families.factor import Factor
from pyro_cvi.gaussian.dual import DualGaussian
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.plan import FACTORS, Block, Plan

Held = Sequence[tuple[Block, Factor]]

# Narrow, because exp of a draw from a vague prior overflows.
_START_SD = 0.1
_MAX_NARROWINGS = 15
# In standard deviations. A q centred on a symmetry of the model (w * w) would never leave it.
_JITTER = 0.1


def _carried_over(
    block: Block, held: Mapping[tuple[str, ...], tuple[Block, Factor]]
) -> Factor | None:
    """The held factor, if it serves the block without any loss."""
    old, factor = held.get(block.names, (None, None))
    if old is None or old.family != block.family:
        return None
    if isinstance(factor, DualGaussian) and block.structure != "diagonal":
        # Changing data adds rows, until the dense form is the smaller one.
        outgrown = len(factor.rows) >= block.size
        return factor.densified() if outgrown or block.structure == "dense" else factor
    keeps = old.structure == block.structure or (old.structure, block.structure) == (
        "dense",
        "dual",
    )
    return factor if keeps else None


def block_of(planned: Block, factor: Factor) -> Block:
    """The planned block, with the structure that its factor really has."""
    tag = next(tag for tag, kind in FACTORS.items() if type(factor) is kind)
    return replace(planned, structure=tag.split("-")[1])


def _loss(estimate: Estimate) -> float:
    try:
        loss = estimate.loss()
    except (ValueError, torch.linalg.LinAlgError):
        return math.inf  # if no narrower start helps, the first step raises it again
    return loss if math.isfinite(loss) else math.inf


def starting_estimate(
    plan: Plan, held: Held, starts: Mapping[str, Tensor], jitter: bool
) -> Estimate:
    """Carry held factors over, by their marginals if the blocks differ; start the others anew."""
    space = plan.trace.workspace
    by_names = {block.names: (block, factor) for block, factor in held}
    holders = {name: pair for pair in held for name in pair[0].names}

    def moments(name: str, sd: float, shift: float) -> tuple[Tensor, Tensor]:
        if name in holders:
            block, factor = holders[name]
            span = block.spans[name]
            return space.real(factor.mean[span]), space.real(factor.marginal_variance[span])
        mean = space.real(starts[name]).reshape(-1)
        if shift:
            generator = torch.Generator().manual_seed(list(starts).index(name))
            noise = torch.randn(len(mean), generator=generator, device="cpu", dtype=torch.float32)
            mean = mean + shift * sd * space.real(noise)
        return mean, torch.full_like(mean, sd**2)

    def assembled(number: int, sd: float) -> Factor:
        block = plan.blocks[number]
        shift = _JITTER if jitter and not plan.is_conjugate(number) else 0.0
        pairs = (moments(name, sd, shift) for name in block.names)
        return FACTORS[block.tag].independent(*map(torch.cat, zip(*pairs, strict=True)))

    factors = [
        _carried_over(block, by_names) or assembled(number, _START_SD)
        for number, block in enumerate(plan.blocks)
    ]
    estimate = Estimate(plan, factors)
    delicate = [
        number
        for number, block in enumerate(plan.blocks)
        if holders.keys().isdisjoint(block.names) and not plan.is_conjugate(number)
    ]
    if not delicate:
        return estimate
    # Columns in large units make any fixed width too wide.
    first = estimate = estimate.redrawn()
    loss = _loss(estimate)
    for narrowings in range(1, _MAX_NARROWINGS):
        narrower = estimate
        for number in delicate:
            narrower = narrower.replace(number, assembled(number, _START_SD / 10**narrowings))
        narrower_loss = _loss(narrower)
        if loss < narrower_loss + 1:
            break
        estimate, loss = narrower, narrower_loss
    return estimate if loss < math.inf else first
