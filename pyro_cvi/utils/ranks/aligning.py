"""Give every rank the values of rank 0, as ``DistributedDataParallel`` does at its start."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.errors import ModelError
from pyro_cvi.utils.ranks.base import Ranks

# The relative amount by which equal checksums may differ, as they do on different hardware.
_ROUNDING = 1e-6
# A checksum weighs the elements by 1, 2, ... up to this in turn. Being prime, it seldom divides the
# length of a row, so rows that have changed places get other weights.
_PERIOD = 7


def checksum(tensors: Sequence[Tensor]) -> float:
    """Return a sum of the finite elements that depends on their order, so permutations differ.

    No element adds a negative amount, so nothing cancels and a relative comparison is sound.
    """
    total = 0.0
    for place, tensor in enumerate(tensors):
        flat = tensor.detach().reshape(-1).float().nan_to_num(0.0, 0.0, 0.0)
        weights = torch.arange(place, place + len(flat), device=flat.device) % _PERIOD + 1
        total += float((flat * weights + (_PERIOD + 1) * flat.abs()).sum())
    return total


def are_equal(checksums: Sequence[float]) -> bool:
    """Return whether the ranks' checksums agree up to rounding."""
    return math.isclose(min(checksums), max(checksums), rel_tol=_ROUNDING)


def aligned(ranks: Ranks, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return rank 0's value for each of the named tensors that differs between the ranks.

    Raises ``ModelError`` if a tensor's size differs.
    """
    if ranks.count == 1:
        return {}
    summaries: list[float] = []
    for tensor in tensors.values():
        summaries += [tensor.numel(), checksum([tensor])]
    gathered = ranks.gathered(*summaries)
    changed = {}
    for name, sizes, checksums in zip(tensors, gathered[::2], gathered[1::2], strict=True):
        if len(set(sizes)) > 1:
            raise ModelError(
                f"'{name}' is shared by all ranks, but its size differs between them. Take its "
                "shape from something other than the shard, or make it a latent in the plate."
            )
        if not are_equal(checksums):
            changed[name] = ranks.first(tensors[name])
    return changed


@torch.no_grad()
def align_in_place(ranks: Ranks, tensors: Mapping[str, Tensor]) -> bool:
    """Overwrite the tensors with those of rank 0, and return whether any differed on any rank."""
    changed = aligned(ranks, tensors)
    for name, value in changed.items():
        tensors[name].copy_(value)
    return bool(changed)
