"""A GPyTorch likelihood as a site of a Pyro program, or else as its own expectation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from pyro_cvi.errors import ModelError
from pyro_cvi.factors.factor import Factor, SampledMessage
from pyro_cvi.factors.gaussian.base import Gaussian
from pyro_cvi.tracing.randomness import random_state, set_random_state
from pyro_cvi.utils.numerics import broadcast_shapes

# The versions of ``expected_log_prob`` that average whatever a subclass's ``forward`` returns.
_AVERAGING_METHODS = (
    likelihoods.Likelihood.expected_log_prob,
    likelihoods._OneDimensionalLikelihood.expected_log_prob,
)
# The classes whose ``expected_log_prob`` is that average only for their own ``forward``.
_SPECIALIZED_CLASSES = (
    likelihoods.BernoulliLikelihood,
    likelihoods.GaussianLikelihood,
    likelihoods.MultitaskGaussianLikelihood,
)


def averages_forward(likelihood: Any) -> bool:
    """Return whether the likelihood's ELBO term is the expected log-density of its ``forward``."""
    kind = type(likelihood)
    if kind.expected_log_prob in _AVERAGING_METHODS:
        return True
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        return False  # its own method may then skip missing targets
    methods = kind.expected_log_prob, kind.forward
    return any(
        methods == (known.expected_log_prob, known.forward) for known in _SPECIALIZED_CLASSES
    )


def observed(
    likelihood: Any, f: Tensor, event_dim: int, y: Tensor, kwargs: Mapping[str, Any]
) -> tuple[Any, Tensor]:
    """Return the distribution of the targets given f, and the targets in the form that it takes.

    ``event_dim`` is 1 if f has a last axis of tasks, and otherwise 0. One of the targets' shape and
    the distribution's must broadcast to the other.
    """
    if type(likelihood).forward is likelihoods.SoftmaxLikelihood.forward:
        # It would transpose a batch that has as many rows as there are features.
        f, y = (f if event_dim else f.mT).unsqueeze(-2), y.unsqueeze(-1)
    if type(likelihood).forward is likelihoods.BernoulliLikelihood.forward:
        # GPyTorch also takes the labels -1 and 1.
        y = torch.where((y == -1).any(), (y.to(f.dtype) + 1) / 2, y.to(f.dtype))
    fn = likelihood.forward(f, **kwargs)
    shape = fn.batch_shape + fn.event_shape
    sizes = zip(reversed(y.shape), reversed(shape), strict=False)
    sizes_clash = any(given != wanted and 1 not in (given, wanted) for given, wanted in sizes)
    joint_shape = broadcast_shapes(y.shape, shape)
    if sizes_clash or joint_shape not in (y.shape, shape):
        raise ModelError(
            f"The targets have the shape {tuple(y.shape)}, but the likelihood gives "
            f"{tuple(shape)}. Reshape the targets to match."
        )
    return fn, y


@dataclass(eq=False)
class OwnExpectation:
    """The ELBO's term for a likelihood that defines ``expected_log_prob`` itself.

    It is a function of the marginal means and variances of f, and its message is its gradient.
    """

    likelihood: Any
    y: Tensor
    kwargs: Mapping[str, Any]
    scale: float  # the number of rows that each row of the batch stands for
    like: Tensor  # zeros of the shape of f, in the model's type
    is_multitask: bool
    seeds: list[Tensor] = field(default_factory=random_state)
    is_traced = False
    most_rate = 1.0

    def _total(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the scaled sum of ``expected_log_prob``, for f with these flat moments.

        Every call uses the same random numbers, and leaves the generators as one call would.
        """
        f_mean = mean.to(self.like).view_as(self.like)
        f_variance = variance.to(self.like).view_as(self.like)
        if self.is_multitask:
            q = MultitaskMultivariateNormal(f_mean, DiagLinearOperator(f_variance.flatten(-2)))
        else:
            q = MultivariateNormal(f_mean, DiagLinearOperator(f_variance))
        set_random_state(self.seeds)
        rows = self.likelihood.expected_log_prob(self.y, q, **self.kwargs)
        return self.scale * rows.sum(dtype=mean.dtype)

    @torch.no_grad()
    def run_once(self) -> None:
        """Evaluate it under a standard normal, so that torch's generators show whether it draws."""
        self._total(self.like, torch.ones_like(self.like))

    def value(self, factor: Factor) -> Tensor:
        """Return the scalar term at the factor's marginals."""
        assert isinstance(factor, Gaussian)
        return self._total(factor.mean, factor.marginal_variance)

    def message(self, factor: Factor) -> SampledMessage:
        """Return the term's ``(D,)`` gradient ∂/∂mean, and its curvature -2 ∂/∂variance."""
        assert isinstance(factor, Gaussian)
        mean = factor.mean.clone().requires_grad_()
        variance = factor.marginal_variance.clone().requires_grad_()
        with torch.enable_grad():
            mean_gradient, variance_gradient = torch.autograd.grad(
                self._total(mean, variance), [mean, variance], materialize_grads=True
            )
        return SampledMessage(mean_gradient, -2 * variance_gradient)
