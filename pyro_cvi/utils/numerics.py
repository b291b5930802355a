"""Precision, shapes and chunking shared by the whole engine."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.utils import precision

# Temporaries of about this many elements stay in cache and bound the peak memory.
CHUNK_ELEMENTS = 2**19
# This many numbers may be added in their own type, where so short a sum loses little.
_SHORT_SUM = 16

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Workspace:
    """The device on which the engine computes, in the widest float type that it has."""

    device: torch.device

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if precision.has_float64(self.device) else torch.float32

    def real(self, value: Any) -> Tensor:
        """Return a number or a tensor as a dense tensor of the working type, on this device."""
        if isinstance(value, Tensor):
            dense = value if value.layout == torch.strided else value.to_dense()
            return dense.to(self.device, self.dtype)
        return torch.full((), float(value), dtype=self.dtype, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def ones(self, *shape: int) -> Tensor:
        return torch.ones(shape, dtype=self.dtype, device=self.device)

    def arange(self, size: int) -> Tensor:
        return torch.arange(size, device=self.device)


def widened(tensor: Tensor) -> Tensor:
    """Return a float32 tensor in the working type, and any other as it is.

    Axes along which its memory repeats still repeat, and so take no more memory.
    """
    if tensor.dtype != torch.float32:
        return tensor
    return Workspace(tensor.device).real(compact(tensor)).expand(tensor.shape)


def wide_total(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Sum a tensor in a wider type by way of short sums, which is quicker than widening it all."""
    if values.numel() % _SHORT_SUM:
        return values.sum(dtype=dtype)
    return values.reshape(_SHORT_SUM, -1).sum(0).sum(dtype=dtype)


def broadcast_shapes(*shapes: Sequence[int]) -> Shape:
    """Return the common shape of some shapes, without checking that they are compatible.

    Torch's version imports sympy on first use, which is slow.
    """
    rank = max(map(len, shapes), default=0)
    result = [1] * rank
    for shape in shapes:
        for axis, size in enumerate(shape, rank - len(shape)):
            if size != 1:
                result[axis] = size
    return tuple(result)


def compact(tensor: Tensor) -> Tensor:
    """Undo ``expand``: shrink to size one every axis along which memory repeats."""
    if tensor.layout != torch.strided:
        return tensor
    for axis, stride in enumerate(tensor.stride()):
        if stride == 0 and tensor.shape[axis] > 1:
            tensor = tensor.narrow(axis, 0, 1)
    return tensor


def shrunk(tensor: Tensor, axes: Iterable[int] | None = None) -> Tensor:
    """Shrink to size one each of the ``axes``, or of all axes, along which the values repeat.

    Unlike ``compact``, this compares values, and so may wait for the device.
    """
    if axes is None:
        axes = range(tensor.dim())
    for axis in axes:
        if tensor.shape[axis] > 1:
            first = tensor.narrow(axis, 0, 1)
            if tensor.stride(axis) == 0:
                tensor = first
            elif torch.equal(tensor, first.expand(tensor.shape)):
                tensor = first.clone()  # a view would keep all the repeats in memory
    return tensor


def with_rank(tensor: Tensor, rank: int) -> Tensor:
    """Prepend axes of size one until the tensor has ``rank`` of them."""
    return tensor[(None,) * (rank - tensor.dim())]


def row_chunks(rows: int, width: int) -> Iterator[slice]:
    """Divide ``rows`` into slices whose temporaries, ``width`` elements per row, stay small.

    There is always at least one slice, and the last may reach beyond the end.
    """
    length = max(1, CHUNK_ELEMENTS // max(1, width))
    return (slice(start, start + length) for start in range(0, max(1, rows), length))
