"""A site whose q is held by another library's object, and not by a distribution's arguments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.factors.gaussian.induced import InducedGaussian
from pyro_cvi.tracing.parameters import Parameter


class _Unreadable(UnsupportedError, AttributeError):
    """The guide reads an attribute that the stand-in lacks. ``hasattr`` sees it as missing."""


class SparseGPSite(TorchDistribution, ABC):
    """Stands in for the marginals of a sparse GP at some inputs. It is never drawn from."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real
    has_rsample = True

    like: Tensor  # zeros of its shape, in the model's type
    weight: float = 1.0  # of its KL divergence in the ELBO

    @property
    @abstractmethod
    def tensors(self) -> list[Tensor]:
        """The parameters that hold q."""

    @property
    @abstractmethod
    def dependencies(self) -> list[Tensor]:
        """The other tensors that the marginals are made of, apart from those that hold q."""

    @abstractmethod
    def strides(self, parameters: Mapping[str, Parameter]) -> dict[str, Tensor]:
        """Return the longest step for each of the parameters whose scale the GP knows."""

    @abstractmethod
    def factor(self, follows: bool, is_batch: bool) -> InducedGaussian:
        """Return the held q. With ``follows``, it moves with any change in the other parameters."""

    @abstractmethod
    def carried(self, old: InducedGaussian) -> InducedGaussian:
        """Return a q from other values of the other parameters, once it has followed them here."""

    @abstractmethod
    def writer(self, factor: InducedGaussian) -> Callable[[], None]:
        """Return a call that makes the factor the held q, and that cannot fail."""

    @abstractmethod
    def catch_up(self) -> None:
        """Let the held q follow the other parameters, which have moved since it was written."""

    def log_prob(self, value: Tensor) -> Tensor:
        """Return zeros, since the GP's KL divergence is counted by its factor."""
        return self.like.new_zeros(self.batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        raise UnsupportedError("the GP's values are drawn outside a site that CVI can update")

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        if torch.Size(batch_shape) != self.batch_shape:
            raise UnsupportedError("the GP's values are repeated over a plate")
        return self

    def __getattr__(self, name: str) -> Any:
        raise _Unreadable(f"the guide reads the {name} of what pyro_guide returns")

    @property
    def mean(self) -> Tensor:
        return self.__getattr__("mean")

    @property
    def variance(self) -> Tensor:
        return self.__getattr__("variance")


def held_in(fn: Any) -> SparseGPSite | None:
    """Return the sparse GP's stand-in within any ``Independent`` wrappers, or None."""
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn if isinstance(fn, SparseGPSite) else None
