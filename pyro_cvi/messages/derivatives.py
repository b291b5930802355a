"""Repeated differentiation of functions that may turn out to be constant."""

import torch
from torch import Tensor


def derivative(total: Tensor, source: Tensor, again: bool = True) -> Tensor:
    """``again`` says that the result will be differentiated in its turn."""
    if not total.requires_grad:
        return torch.zeros_like(source)
    (found,) = torch.autograd.grad(
        total, source, retain_graph=True, create_graph=again, allow_unused=True
    )
    return torch.zeros_like(source) if found is None else found
