"""The standard normal noise behind one step's draws."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE, Plan


@dataclass(frozen=True)
class NoiseGroup:
    """Columns whose curvature is estimated together: in full, or on the diagonal alone."""

    blocks: tuple[int, ...]
    values: Tensor  # (S, columns), in antithetic pairs
    full: bool


@dataclass(frozen=True)
class Noise:
    groups: tuple[NoiseGroup, ...]
    by_block: dict[int, Tensor]
    count: int  # S
    seed: int | None  # for the model's own randomness, which must also repeat within a step


def jointly_sampled(plan: Plan) -> tuple[int, ...]:
    """The sampled blocks between whose coordinates the curvature is estimated."""
    numbers = [
        n
        for n in sorted(plan.sampled_blocks)
        if plan.blocks[n].family.has_normal_predictors
        and not plan.blocks[n].structure.has_tied_sites
    ]
    small = sum(plan.blocks[number].size for number in numbers) <= MAX_SAMPLED_DENSE
    return tuple(
        n
        for n in numbers
        if (small and not plan.blocks[n].is_local) or plan.blocks[n].structure.is_full
    )


def _matched(pairs: int, columns: int, full: bool, rescaled: bool, like: Tensor) -> Tensor:
    """Antithetic noise with exact second moments, so that a Gaussian target has no noise."""
    half = torch.randn(pairs, columns, dtype=like.dtype, device=like.device)
    if full and pairs >= 2 * columns:
        tril = torch.linalg.cholesky(half.mT @ half / pairs)
        half = torch.linalg.solve_triangular(tril.mT, half, upper=True, left=False)
    elif rescaled and pairs >= 4:  # with fewer, rescaling would leave little but signs
        half = half * half.square().mean(0).rsqrt()
    return torch.cat([half, -half])


def draw_noise(plan: Plan, pairs: int) -> Noise:
    joint = jointly_sampled(plan)
    members = [(joint, True)] if joint else []
    members += [((number,), False) for number in sorted(plan.sampled_blocks.difference(joint))]
    points = {number for number in plan.sampled_blocks if plan.blocks[number].family.is_point}
    paired = 0 < len(points) < len(plan.sampled_blocks)
    groups = []
    by_block: dict[int, Tensor] = {}
    for numbers, full in members:
        sizes = [plan.blocks[number].noise_size for number in numbers]
        # Rescaling thins the tails, where a Gamma with a small shape has all its weight.
        gaussian = plan.blocks[numbers[0]].family.has_normal_predictors
        values = _matched(pairs, sum(sizes), full, gaussian, plan.trace.workspace.zeros())
        if paired:
            # A point's tiny displacement shows only between draws that agree in all else.
            shares = zip(numbers, values.split(sizes, -1), strict=True)
            flipped = [-share if number in points else share for number, share in shares]
            values = torch.cat([values, torch.cat(flipped, -1)])
        groups.append(NoiseGroup(numbers, values, full))
        by_block.update(zip(numbers, values.split(sizes, -1), strict=True))
    seed = int(torch.randint(2**62, (), device="cpu")) if plan.trace.random else None
    return Noise(tuple(groups), by_block, len(groups[0].values), seed)
