"""The user's mean and kernel at the inducing points and the inputs, as a strategy takes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from pyro_cvi.errors import NumericalError, UnsupportedError
from pyro_cvi.families.triangles import cholesky
from pyro_cvi.gaussian.interpolation import Transfer
from pyro_cvi.gaussian.stacked import solved
from pyro_cvi.numerics import Workspace
from pyro_cvi.tracing.randomness import has_drawn, random_state

# What an unwhitened strategy adds in place of its own jitter, if the inputs are its points.
_JITTER_AT_THE_POINTS = 1e-3


def _lower_solve(tril: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(tril, right, upper=False)


@dataclass(frozen=True, eq=False)
class Frame:
    """The prior of the inducing values, u = mean + root · v. All have a first axis of G."""

    points: Tensor
    mean: Tensor
    root: Tensor

    def detached(self) -> "Frame":
        return Frame(self.points.detach().clone(), self.mean.detach(), self.root.detach())

    def equals(self, other: "Frame") -> bool:
        return all(map(torch.equal, vars(self).values(), vars(other).values()))


class Prior:
    def __init__(self, strategy: Any, is_whitened: bool, x: Tensor, kwargs: Mapping[str, Any]):
        self._strategy, self._kwargs = strategy, kwargs if is_whitened else {}
        self._space, self._jitter = Workspace(x.device), strategy.jitter_val
        self.batch_shape = tuple(strategy._variational_distribution.batch_shape)
        points, before = strategy.inducing_points, random_state()
        if points.shape[:-2] != x.shape[:-2]:
            x, points = strategy._expand_inputs(x, points)
        count = points.shape[-2]
        is_at_points = not is_whitened and torch.equal(x, points)
        if is_at_points:
            self._jitter = _JITTER_AT_THE_POINTS
        mean, covariance = self._forward(points if is_at_points else torch.cat([points, x], -2))
        own = covariance[..., :count, :count].add_jitter(self._jitter).to_dense()
        self.frame = Frame(points, mean[:, :count], self._factored(self._stacked(own, 2)))
        if is_at_points:
            self.offset, self.matrix = mean, self.frame.root.mT
            self.variance = self.matrix.square().sum(-2)
        else:
            cross = self._stacked(covariance[..., :count, count:].to_dense(), 2)
            self.offset, self.matrix = mean[:, count:], _lower_solve(self.frame.root, cross)
            variance = covariance[..., count:, count:].diagonal(dim1=-1, dim2=-2)
            self.variance = self._stacked(variance, 1) + (self._jitter if is_whitened else 0.0)
        normalizes = (isinstance(x, _BatchNorm) and x.training for x in strategy.model.modules())
        self._is_repeatable = not (has_drawn(before) or any(normalizes))

    def _stacked(self, tensor: Tensor, rank: int) -> Tensor:
        """With one axis for the batch of latent functions."""
        own = tensor.shape[tensor.dim() - rank :]
        return self._space.real(tensor).expand(*self.batch_shape, *own).reshape(-1, *own)

    def _forward(self, inputs: Tensor) -> tuple[Tensor, Any]:
        prior = self._strategy.model.forward(inputs, **self._kwargs)
        if isinstance(prior, MultitaskMultivariateNormal):
            raise UnsupportedError(
                "The GP's forward returns a MultitaskMultivariateNormal. Return a batch of "
                "MultivariateNormals, and use a multitask variational strategy."
            )
        own, rank = tuple(prior.batch_shape), len(self.batch_shape)
        pairs = zip(reversed(own), reversed(self.batch_shape), strict=False)
        if len(own) > rank or any(size not in (1, held) for size, held in pairs):
            raise UnsupportedError(
                f"The GP has the batch shape {own} here, but its variational distribution has "
                f"{self.batch_shape}. Give the variational distribution batch_shape={own}."
            )
        return self._stacked(prior.mean, 1), prior.lazy_covariance_matrix

    def _factored(self, covariance: Tensor) -> Tensor:
        if (root := cholesky(covariance)) is None:
            raise NumericalError(
                f"The kernel at the inducing points, with a jitter of {self._jitter:g}, is not "
                "positive definite. Look for NaN in the parameters. Otherwise, give the "
                "variational strategy a larger jitter_val, or use float64."
            )
        return root

    def transfer(self, old: Frame, as_function: bool) -> Transfer:
        """To the ``old`` frame's v from this one's.

        ``as_function`` leaves the old values at the old points. Otherwise they move along.
        """
        rows, mean = self.frame.root, self.frame.mean
        if as_function and self._is_repeatable:
            count = old.points.shape[-2]
            means, covariance = self._forward(torch.cat([self.frame.points, old.points], -2))
            cross = self._stacked(covariance[..., :count, count:].to_dense(), 2)
            nugget = cross.new_full((count,), self._jitter).diag()
            rows, mean = _lower_solve(self.frame.root, cross + nugget).mT, means[:, count:]
        return Transfer(_lower_solve(old.root, rows), solved(old.root, mean - old.mean))
