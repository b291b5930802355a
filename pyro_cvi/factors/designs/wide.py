"""Wide rows: the few that read very many coordinates, as a soft sum-to-zero does.

Their share of a precision is dense but of low rank, so a sparse structure keeps them apart.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_cvi.factors.designs.base import CurvedDesign, DenseDesign

MAX_WIDE_ROWS = 256  # in one block. Each takes a solve in every step.
_LEAST_WIDTH = 32  # below which it is cheaper to join all the coordinates of a row to each other


def is_wide(rows: int, slots: int) -> bool:
    """Return whether a piece of so many rows, which each read so many coordinates, is wide."""
    return rows <= min(MAX_WIDE_ROWS, slots) and slots >= _LEAST_WIDTH


def split_off_wide(
    curved: Sequence[tuple[CurvedDesign, Tensor]], like: Tensor
) -> tuple[list[tuple[CurvedDesign, Tensor]], Tensor, Tensor]:
    """Return the narrow pairs, then the ``(R, D)`` wide rows and their ``(R,)`` curvatures.

    In a block that keeps wide rows apart, they alone are given a dense design. ``like`` is a
    ``(D,)`` tensor of the working type.
    """
    narrow = [pair for pair in curved if not isinstance(pair[0], DenseDesign)]
    wide = [pair for pair in curved if isinstance(pair[0], DenseDesign)]
    rows = [like.new_zeros(0, len(like)), *(design.dense().to(like) for design, _ in wide)]
    weights = [like.new_zeros(0), *(curvature for _, curvature in wide)]
    return narrow, torch.cat(rows), torch.cat(weights)
