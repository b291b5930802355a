"""How a multitask strategy makes its outputs of a batch of latent functions."""

from typing import Any, NamedTuple

import torch
from gpytorch import variational
from torch import Tensor

from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.utils.numerics import Shape

MULTITASK = (
    variational.IndependentMultitaskVariationalStrategy,
    variational.LMCVariationalStrategy,
)


class Outputs(NamedTuple):
    shape: Shape
    event_dim: int = 1
    mixing: SparseDesign | None = None
    jitter: float = 0.0


def _independent(strategy: Any, places: Tensor, tasks: Tensor | None) -> Tensor:
    rank, axis = places.dim() - 1, strategy.task_dim
    if -rank <= axis < rank:
        places = places.movedim(axis % rank, -1)
    else:
        places = places.unsqueeze(-1).expand(*places.shape, strategy.num_tasks)
    if tasks is not None:
        places = places.gather(-1, tasks.expand(places.shape[:-1]).unsqueeze(-1)).squeeze(-1)
    return places.unsqueeze(-1)


def _coregionalized(strategy: Any, places: Tensor, tasks: Tensor | None) -> tuple[Tensor, Tensor]:
    """Weights and places, with the latent functions on a last axis."""
    axis = strategy.latent_dim - 1
    weights = strategy.lmc_coefficients.expand(*places.shape[:-1], -1).movedim(axis, -1)
    places = places.movedim(axis, -1)
    if tasks is None:
        return weights.unsqueeze(-3), places.unsqueeze(-2)
    return weights.gather(-2, tasks.unsqueeze(-1).expand(places.shape)), places


def outputs_of(strategy: Any, latent: Tensor, tasks: Tensor | None) -> Outputs:
    """``latent`` has the shape and type of the latent functions' values."""
    if not isinstance(strategy, MULTITASK):
        return Outputs(tuple(latent.shape))
    places = torch.arange(latent.numel(), device=latent.device).view(latent.shape)
    if isinstance(strategy, variational.LMCVariationalStrategy):
        (weights, places), jitter = _coregionalized(strategy, places, tasks), strategy.jitter_val
    else:
        weights, places, jitter = latent.new_ones(()), _independent(strategy, places, tasks), 0.0
    weights, places = torch.broadcast_tensors(weights.to(latent), places)
    slots = places.shape[-1]
    mixing = SparseDesign(weights.reshape(-1, slots), places.reshape(-1, slots), latent.numel())
    return Outputs(tuple(places.shape[:-1]), 2 if tasks is None else 1, mixing, jitter)
