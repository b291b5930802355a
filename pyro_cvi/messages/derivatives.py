"""Repeated differentiation of functions that may turn out to be constant."""

import torch
from torch import Tensor


def derivative(total: Tensor, source: Tensor, again: bool = True) -> Tensor:
    """Return the gradient of the scalar ``total`` in ``source``, or zeros if it has none.

    ``again`` says that the result will be differentiated in its turn. The graph is always kept.
    """
    if not total.requires_grad:
        return torch.zeros_like(source)
    (gradient,) = torch.autograd.grad(
        total, source, retain_graph=True, create_graph=again, allow_unused=True
    )
    return torch.zeros_like(source) if gradient is None else gradient
