"""The product of a sparse matrix of data with an affine vector, in a slot for each nonzero."""

from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.contraction import check_size, contract
from pyro_cvi.utils.numerics import Workspace


def is_sparse_data(value: Any) -> bool:
    """Return whether the value is a sparse matrix that needs no gradient."""
    is_sparse = isinstance(value, Tensor) and value.layout != torch.strided
    return is_sparse and value.dim() == 2 and not value.requires_grad


def sparse_product(matrix: Tensor, vector: Affine, space: Workspace) -> Affine | None:
    """Return the ``(R,)`` form of a sparse ``(R, D)`` matrix times a ``(D,)`` affine vector.

    Each row is padded to the length of the longest with zeros, at a column that it reads anyway, or
    at column 0 if it is empty.
    """
    entries = matrix.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    values = space.real(entries.values())
    counts = torch.bincount(rows, minlength=len(matrix))
    longest = max(1, int(counts.max())) if len(matrix) else 1
    check_size(len(matrix) * longest * vector.slots, len(values))
    slots = space.arange(len(rows)) - (counts.cumsum(0) - counts)[rows]
    index = rows.new_zeros(len(matrix)).scatter_reduce_(0, rows, columns, "amax")
    index = index[:, None].repeat(1, longest).index_put_((rows, slots), columns)
    coef = space.zeros(len(matrix), longest).index_put_((rows, slots), values)
    return contract(vector.taken(index), "rs", [(coef, "rs")], "r")
