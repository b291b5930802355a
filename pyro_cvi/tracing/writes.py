"""Spell an assignment to some elements as a new tensor, in operations that the analysis knows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.tracing.graph import leaves


def owns_its_memory(tensor: Tensor) -> bool:
    """Whether no view of the tensor is alive, and it is no view of a tensor or of an array."""
    if tensor.layout != torch.strided or tensor._base is not None or tensor.is_inference():
        return False
    storage = tensor.untyped_storage()
    # The two users are the tensor and that wrapper.
    return storage.resizable() and torch._C._storage_Use_Count(storage._cdata) <= 2


def assigned(target: Tensor, index: Any, value: Any, is_traced: Callable[[Any], bool]) -> Any:
    """Return what the target would hold after ``target[index] = value``, or None.

    With a fixed index that is a rearrangement of both tensors' elements. A mask that depends on
    latents is a ``where``, provided that it assigns a single number. Any other index has no
    spelling.
    """
    if not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=target.dtype, device=target.device)
    value = value.to(target.dtype)
    if any(map(is_traced, leaves(index))):
        is_mask = isinstance(index, Tensor) and index.dtype == torch.bool
        if not is_mask or value.dim():
            return None
        return torch.where(index[(..., *[None] * (target.dim() - index.dim()))], value, target)
    count = target.numel()
    positions = torch.arange(count, device=target.device).reshape(target.shape)
    written = torch.arange(count, count + value.numel(), device=target.device)
    positions[index] = written.reshape(value.shape)
    return torch.cat([target.reshape(-1), value.reshape(-1)])[positions]
