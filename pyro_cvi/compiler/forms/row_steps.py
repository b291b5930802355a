"""The steps of a row program that move values about. Values are ``(P, *local, rows)``."""

from typing import Any

import torch
from torch import Tensor

from pyro_cvi.utils.numerics import Shape


def read_columns(points: Tensor, columns: Tensor) -> Tensor:
    """Select from ``(P, E, n)`` points by ``(*local, n)`` indices, giving ``(P, *local, n)``.

    There are P points of E predictors in n rows. Indices that all rows share may have size one on
    the last axis.
    """
    flat = columns.reshape(-1, columns.shape[-1])
    if flat.shape[-1] == 1:
        chosen = points[:, flat[:, 0]]
    else:
        chosen = points.gather(1, flat.expand(len(points), -1, -1))
    return chosen.reshape(len(points), *columns.shape[:-1], -1)


def read_shared(values: Tensor, positions: Tensor) -> Tensor:
    """Select as ``read_columns`` does, from values that may have one row in place of all n."""
    return values[:, positions, 0] if values.shape[-1] == 1 else read_columns(values, positions)


def woven(parts: list[Tensor], order: tuple[int, ...], local: Shape) -> Tensor:
    """Join parts that each hold some of the local elements into one ``(P, *local, rows)`` tensor.

    Each part broadcasts to ``(P, elements, rows)``. ``order`` gives the position of each local
    element in their concatenation.
    """
    points = max(len(part) if part.dim() == 3 else 1 for part in parts)
    rows = max(part.shape[-1] for part in parts)
    joined = torch.cat([part.expand(points, -1, rows) for part in parts], 1)
    return joined[:, list(order)].reshape(points, *local, rows)


def reduced_axis(func: Any, values: Tensor, length: int, rank: int) -> Tensor:
    """Reduce axis ``-rank`` with ``func``, after broadcasting it to its full ``length``."""
    shape = [-1] * values.dim()
    shape[-rank] = length
    return func(values.expand(shape), -rank)


def spread(values: Tensor, length: int) -> Tensor:
    """Broadcast the last local axis of the values to ``length``."""
    return values.expand(*values.shape[:-2], length, -1)
