"""Factors of independent units, seen as a location in unconstrained space and a concentration.

A step on a large product moves the locations of a whole row together, by that row's curvature.
The concentrations take their natural gradient. F is the number of unconstrained coordinates.
"""

from abc import abstractmethod
from typing import NamedTuple

from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages


class Pull(NamedTuple):
    """What all the terms ask of a factor, for each unit of the weight of its entropy."""

    gradient: Tensor  # (F,), the ELBO's in the location
    # The relative change that a full natural-gradient step would make to each concentration.
    growth: Tensor
    prior_curvature: Tensor  # (F,), in the location, of the terms that are not sampled
    # As far as q explains it, by how much the sampled terms' mean at the draws is too high.
    value_error: Tensor | float = 0.0


class Drawn(NamedTuple):
    """The sampled terms at S draws of a factor."""

    noise: Tensor  # (S, noise_size)
    values: Tensor  # (S, F)
    gradients: Tensor  # (S, F)


class Located(Factor):
    """A factor whose unconstrained coordinates are independent, and can be moved as they are."""

    is_located = True

    @property
    def location(self) -> Tensor:
        """The ``(F,)`` unconstrained values that stand for the factor."""
        return self.mean

    @property
    def mean_of_draws(self) -> Tensor:
        """The ``(F,)`` expectation of what ``draw`` returns."""
        return self.mean

    @property
    @abstractmethod
    def location_precision(self) -> Tensor:
        """The ``(F,)`` diagonal of the Fisher information in the location."""

    @abstractmethod
    def pull(self, exact: Messages, drawn: Drawn) -> Pull:
        """Combine the ``exact`` messages with the gradients of the sampled terms.

        What q itself says of those terms serves as a control variate, so there is no noise at
        the optimum of a conjugate model.
        """

    @abstractmethod
    def moved(self, shift: Tensor, times: Tensor) -> "Located":
        """Return the factor with a shifted location, and its concentrations multiplied."""
