"""The values of some tensors, kept for a later comparison that waits for the device few times."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Tensors of up to this many elements are concatenated, so that one comparison serves them all.
_SMALL = 2**14
# The integer type with each size in bytes.
_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def is_small(tensor: Tensor) -> bool:
    """Whether the tensor is dense, and small enough to be concatenated with others."""
    return tensor.numel() <= _SMALL and tensor.layout == torch.strided


def _runs(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the values of the tensors as a short list of dense tensors, called runs.

    The small tensors come first, concatenated by type and device. A sparse tensor gives its indices
    and its values. Floats are viewed as integers, among which NaN equals itself.
    """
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
    runs = [torch.cat(group) for group in small.values()] + runs
    return [run.view(_BITS[run.itemsize]) if run.is_floating_point() else run for run in runs]


def _differs(old: Tensor, new: Tensor) -> Tensor:
    """Return a 0-d tensor that is 1 if any element differs, without waiting for the device."""
    flags = (old != new).view(torch.uint8)
    return flags.amax() if flags.numel() else flags.new_zeros(())  # far quicker than ``any``


def _kind(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device


class Snapshot:
    """A copy of the values of some tensors, with which they can be compared later.

    The comparison is by value, since data may be edited in ways that no version counter sees.
    """

    @torch.no_grad()
    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._runs = [run.clone() for run in _runs(tensors)]

    @torch.no_grad()
    def matches(self, tensors: Sequence[Tensor], only_small: bool = False) -> bool:
        """Whether the tensors hold the saved values. ``only_small`` skips all but small tensors."""
        if only_small:
            runs = _runs(list(filter(is_small, tensors)))
            saved = self._runs[: len(runs)]
        else:
            runs = _runs(tensors)
            saved = self._runs
        if [*map(_kind, saved)] != [*map(_kind, runs)]:
            return False
        if len(runs) == 1 and is_small(runs[0]):
            return torch.equal(saved[0], runs[0])
        flags = [
            _differs(old, new).to(saved[0].device) for old, new in zip(saved, runs, strict=True)
        ]
        return not flags or not torch.stack(flags).any()
