"""What the steps of the model's own parameters remember, and what they need from the engine."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from pyro_cvi.fitting.hyperparameters.adam import Adam
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from pyro_cvi.fitting.hyperparameters.quasi_newton import Curvature
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.trace import Trace


@dataclass(frozen=True)
class Learning:
    """What one step of the parameters leaves for the next. Checkpoints hold its fields by name."""

    layout: tuple[Any, ...] = ()  # the parameters' names and shapes
    conjugate: tuple[str, ...] | None = None  # those with a closed form, once that is known
    in_priors: tuple[str, ...] | None = None  # those of them that no noise reaches
    curvature: Curvature = Curvature()
    adam: Adam = Adam()
    losses: tuple[float, ...] = ()  # the latest few, for the stopping rule
    decrement: float = math.inf  # the length of the last step, in the ELBO's own curvature
    last: tuple[ElboEstimate, Tensor] | None = None  # an estimate and its gradient


class Learned(NamedTuple):
    """The result of one step of q and the parameters."""

    loss: float  # before the step
    estimate: ElboEstimate  # after it
    state: StepState
    learning: Learning


@dataclass(frozen=True)
class ModelAccess:
    """The engine's ways to consult the model again in the course of one step."""

    # Returns a new trace, with the named parameters as latents.
    retrace: Callable[[Collection[str]], Trace]
    # Returns the estimate of the same q, under the parameters' present values.
    replan: Callable[[ElboEstimate], ElboEstimate]
    # Returns the ELBO's ``(P,)`` gradient in the parameters, for a gradient step.
    gradient: Callable[[Parameters, ElboEstimate], Tensor]
