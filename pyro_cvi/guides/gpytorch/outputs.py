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
    """The shape of a GP's outputs f, and how they are made of the latent functions' values."""

    shape: Shape
    event_dim: int = 1  # as GPyTorch counts it: the rows, and the tasks if they have an axis
    mixing: SparseDesign | None = None  # from the flat latent values to flat f; None if they are f
    jitter: float = 0.0  # on the variance of f


def _independent(strategy: Any, places: Tensor, tasks: Tensor | None) -> Tensor:
    """Return the position of the one latent value that each output of independent tasks reads.

    ``places`` holds the ``(*batch, R)`` flat positions of the latent values. The result has the
    shape ``(..., R, T, 1)`` for T tasks, or ``(..., R, 1)`` if ``tasks`` gives each row its task.
    """
    batch_rank = places.dim() - 1
    axis = strategy.task_dim
    if -batch_rank <= axis < batch_rank:
        places = places.movedim(axis % batch_rank, -1)
    else:  # the batch has no axis for the tasks, so they all read the same function
        places = places.unsqueeze(-1).expand(*places.shape, strategy.num_tasks)
    if tasks is not None:
        places = places.gather(-1, tasks.expand(places.shape[:-1]).unsqueeze(-1)).squeeze(-1)
    return places.unsqueeze(-1)


def _coregionalized(strategy: Any, places: Tensor, tasks: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the weights and the positions of the Q latent values that each output sums.

    The two broadcast to ``(..., R, T, Q)`` for T tasks, or to ``(..., R, Q)`` if ``tasks`` gives
    each row its task.
    """
    axis = strategy.latent_dim - 1
    weights = strategy.lmc_coefficients.expand(*places.shape[:-1], -1).movedim(axis, -1)
    places = places.movedim(axis, -1)
    if tasks is None:
        return weights.unsqueeze(-3), places.unsqueeze(-2)
    return weights.gather(-2, tasks.unsqueeze(-1).expand(places.shape)), places


def outputs_of(strategy: Any, latent: Tensor, tasks: Tensor | None) -> Outputs:
    """Return how the strategy makes its outputs, for all tasks or for each row's one in ``tasks``.

    Only the ``(*batch, R)`` shape, the type and the device of ``latent`` are used. They are those
    of the latent functions' values.
    """
    if not isinstance(strategy, MULTITASK):
        return Outputs(tuple(latent.shape))
    places = torch.arange(latent.numel(), device=latent.device).view(latent.shape)
    if isinstance(strategy, variational.LMCVariationalStrategy):
        weights, places = _coregionalized(strategy, places, tasks)
        jitter = strategy.jitter_val
    else:
        weights = latent.new_ones(())
        places = _independent(strategy, places, tasks)
        jitter = 0.0
    weights, places = torch.broadcast_tensors(weights.to(latent), places)
    slots = places.shape[-1]
    mixing = SparseDesign(weights.reshape(-1, slots), places.reshape(-1, slots), latent.numel())
    event_dim = 2 if tasks is None else 1
    return Outputs(tuple(places.shape[:-1]), event_dim, mixing, jitter)
