"""Give every rank the values of rank 0, as ``DistributedDataParallel`` does at its start."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.errors import ModelError
from pyro_cvi.utils.ranks.base import Ranks

_ROUNDING = 1e-6  # ranks on other hardware may differ by this much


def checksum(tensors: Sequence[Tensor]) -> float:
    """It depends on the order of the elements, so that permuted components differ."""
    total = 0.0
    for place, tensor in enumerate(tensors):
        flat = tensor.detach().reshape(-1).float().nan_to_num(0.0, 0.0, 0.0)
        weights = torch.arange(place, place + len(flat), device=flat.device) % 7 + 1
        total += float((flat * weights + 8 * flat.abs()).sum())
    return total


def are_equal(checksums: Sequence[float]) -> bool:
    return math.isclose(min(checksums), max(checksums), rel_tol=_ROUNDING)


def aligned(ranks: Ranks, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of rank 0, for the tensors that differ between the ranks."""
    if ranks.count == 1:
        return {}
    own = (number for x in tensors.values() for number in (x.numel(), checksum([x])))
    gathered, changed = ranks.gathered(*own), {}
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
    """Say whether any differed."""
    for name, value in (changed := aligned(ranks, tensors)).items():
        tensors[name].copy_(value)
    return bool(changed)
