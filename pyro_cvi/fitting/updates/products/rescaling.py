"""A Newton step along the directions in which whole positive latents trade scale.

No entry changes along a trade, so only the priors bend the loss there. They are hundreds of times
softer than a row's own curvature, and the rows' steps would take thousands of steps to follow them.
"""

import torch
from torch import Tensor

from pyro_cvi.fitting.updates.products.pulls import PartPull, PartView
from pyro_cvi.messages.products.row_blocks import RowBlocks
from pyro_cvi.utils import work

_LONGEST = 0.2  # the most that one step changes the logarithm of a latent
_CALLS, _CALLS_PER_LATENT = 20, 3  # as ``work`` counts them


def rescaling(
    view: PartView, pull: PartPull, curvature: RowBlocks, trades: Tensor, rate: Tensor
) -> Tensor:
    """Return the ``(D,)`` shift of a part's locations along the ``(L, T)`` trades."""
    part = view.part
    work.add(_CALLS + _CALLS_PER_LATENT * len(part.roles), 6 * sum(part.sizes))
    # What the products do not explain of a precision is taken for that of a sampled prior.
    unexplained = view.precisions - curvature.diagonal
    least = part.spread(unexplained.new_tensor(view.weights))
    prior = pull.prior_curvature.where(pull.prior_curvature > 0, unexplained.maximum(least))
    both = torch.stack([pull.gradient, prior])
    gradient, stiffness = torch.stack([each.sum(-1) for each in part.split(both)], -1)
    newton, _ = torch.linalg.solve_ex(trades.mT * stiffness @ trades, trades.mT @ gradient)
    shifts = (trades @ newton).nan_to_num(0.0, 0.0, 0.0)
    return part.spread(rate * shifts / (shifts.abs().max() / _LONGEST).clamp(min=1))
