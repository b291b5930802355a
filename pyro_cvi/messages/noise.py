"""The standard normal noise behind one step's draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Plan
from pyro_cvi.utils import work

# A full curvature takes this many antithetic pairs for each column. With fewer, the noise's own
# covariance would be too near singular to be made exact.
PAIRS_PER_COLUMN = 2
# Steps with a full curvature are so much longer that it may take this many times the budget.
OVER_BUDGET = 2
# For D columns, matching the noise and estimating the curvature take this many times D³ products.
_PRODUCTS_PER_CUBE = 35
# With fewer pairs than this, rescaling a column would leave little of it but its signs.
_LEAST_RESCALED_PAIRS = 4
# Seeds stay below this, so that adding the position of a chunk of draws cannot overflow 64 bits.
_SEED_RANGE = 2**62


@dataclass(frozen=True)
class NoiseGroup:
    """Columns whose curvature is estimated together: in full, or on the diagonal alone."""

    blocks: tuple[int, ...]  # whose columns lie end to end, in this order
    values: Tensor  # (S, columns), in antithetic pairs
    full: bool


@dataclass(frozen=True)
class Noise:
    """The noise for S draws of all the sampled blocks."""

    groups: tuple[NoiseGroup, ...]
    by_block: dict[int, Tensor]  # (S, noise_size) views of the groups' values
    count: int  # S
    seed: int | None  # for the model's own randomness, which must also repeat within a step


def jointly_sampled(plan: Plan, affordable_pairs: float, budget: float) -> tuple[int, ...]:
    """Return the sampled blocks between whose coordinates the curvature is estimated in full.

    They are the dense Gaussians and points. The other global ones join them if all are few, and
    both the draws and the algebra for that fit the ``budget`` of operations.
    """
    blocks = plan.blocks
    candidates = [
        index
        for index in sorted(plan.sampled_blocks)
        if blocks[index].family.has_normal_predictors and not blocks[index].structure.has_tied_sites
    ]
    most = min(MAX_SAMPLED_DENSE, OVER_BUDGET * affordable_pairs / PAIRS_PER_COLUMN)
    size = sum(blocks[index].size for index in candidates)
    algebra = work.operations(products=_PRODUCTS_PER_CUBE * size**3)
    are_few = size <= most and algebra <= OVER_BUDGET * budget
    return tuple(
        index
        for index in candidates
        if (are_few and not blocks[index].is_local) or blocks[index].structure.is_full
    )


def _matched_noise(pairs: int, columns: int, full: bool, rescaled: bool, like: Tensor) -> Tensor:
    """Return ``(2 pairs, columns)`` antithetic noise, with exact second moments if there is enough.

    With ``full`` its covariance is the identity, so that a Gaussian target has no noise. Failing
    that, with ``rescaled`` each column has a variance of one.
    """
    work.add(10, 10 * pairs * columns, 4 * pairs * columns**2 if full else 0)
    half = torch.randn(pairs, columns, dtype=like.dtype, device=like.device)
    if full and pairs >= PAIRS_PER_COLUMN * columns:
        tril = torch.linalg.cholesky(half.mT @ half / pairs)
        half = torch.linalg.solve_triangular(tril.mT, half, upper=True, left=False)
    elif rescaled and pairs >= _LEAST_RESCALED_PAIRS:
        half = half * half.square().mean(0).rsqrt()
    return torch.cat([half, -half])


def draw_noise(plan: Plan, pairs: int, joint: tuple[int, ...], factors: Sequence[Any]) -> Noise:
    """Draw this many antithetic pairs for the plan's sampled blocks, from torch's generators.

    ``joint`` is what ``jointly_sampled`` gave. If only some of the blocks are points, every draw is
    repeated with the points' noise negated.
    """
    layout: list[tuple[tuple[int, ...], bool]] = []  # each group's blocks, and whether it is full
    if joint:
        layout.append((joint, True))
    layout += [((index,), False) for index in sorted(plan.sampled_blocks.difference(joint))]
    points = {index for index in plan.sampled_blocks if plan.blocks[index].family.is_point}
    has_some_points = 0 < len(points) < len(plan.sampled_blocks)
    groups = []
    by_block: dict[int, Tensor] = {}
    for block_indices, full in layout:
        sizes = [plan.blocks[index].noise_size for index in block_indices]
        # Rescaling thins the tails, where a Gamma with a small shape has all its weight.
        rescaled = plan.blocks[block_indices[0]].family.has_normal_predictors
        values = _matched_noise(pairs, sum(sizes), full, rescaled, plan.trace.workspace.zeros())
        if plan.blocks[block_indices[0]].structure.has_probes:
            half = factors[block_indices[0]].with_probes(values[:pairs])
            values = torch.cat([half, -half])
        if has_some_points:
            # A point's tiny displacement shows only between draws that agree in all else.
            shares = zip(block_indices, values.split(sizes, -1), strict=True)
            flipped = [-share if index in points else share for index, share in shares]
            values = torch.cat([values, torch.cat(flipped, -1)])
        groups.append(NoiseGroup(block_indices, values, full))
        by_block.update(zip(block_indices, values.split(sizes, -1), strict=True))
    seed = int(torch.randint(_SEED_RANGE, (), device="cpu")) if plan.trace.random else None
    return Noise(tuple(groups), by_block, len(groups[0].values), seed)
