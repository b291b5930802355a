"""The values of some tensors, kept for a later comparison that waits for the device few times."""

from collections.abc import Sequence

import torch
from torch import Tensor

_SMALL = 2**14  # elements; such tensors are compared end to end
_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def is_small(tensor: Tensor) -> bool:
    return tensor.numel() <= _SMALL and tensor.layout == torch.strided


def _runs(tensors: Sequence[Tensor]) -> list[Tensor]:
    """As integers, among which NaN equals itself. The small tensors come first."""
    small: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}
    runs = []
    for tensor in tensors:
        if is_small(tensor):
            small.setdefault((tensor.dtype, tensor.device), []).append(tensor.reshape(-1))
        elif tensor.layout == torch.strided:
            runs.append(tensor)
        else:
            entries = tensor.to_sparse_coo().coalesce()
            runs += [entries.indices(), entries.values()]
    runs[:0] = map(torch.cat, small.values())
    return [x.view(_BITS[x.itemsize]) if x.is_floating_point() else x for x in runs]


def _differs(old: Tensor, new: Tensor) -> Tensor:
    flags = (old != new).view(torch.uint8)
    return flags.amax() if flags.numel() else flags.new_zeros(())  # far quicker than ``any``


def _kind(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device


class Snapshot:
    """By value, since data may be edited in ways that no version counter sees."""

    @torch.no_grad()
    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._runs = [run.clone() for run in _runs(tensors)]

    @torch.no_grad()
    def matches(self, tensors: Sequence[Tensor], only_small: bool = False) -> bool:
        runs = _runs(list(filter(is_small, tensors)) if only_small else tensors)
        own = self._runs[: len(runs)] if only_small else self._runs
        if [*map(_kind, own)] != [*map(_kind, runs)]:
            return False
        if len(runs) == 1 and is_small(runs[0]):
            return torch.equal(own[0], runs[0])
        flags = [_differs(old, new).to(own[0].device) for old, new in zip(own, runs, strict=True)]
        return not flags or not torch.stack(flags).any()
