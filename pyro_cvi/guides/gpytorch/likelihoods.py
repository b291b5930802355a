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

# Those that only average ``forward``, whatever a subclass has put there.
_AVERAGES = (
    likelihoods.Likelihood.expected_log_prob,
    likelihoods._OneDimensionalLikelihood.expected_log_prob,
)
# And those that are closed forms for one ``forward``.
_CLOSED = (
    likelihoods.BernoulliLikelihood,
    likelihoods.GaussianLikelihood,
    likelihoods.MultitaskGaussianLikelihood,
)


def averages_forward(likelihood: Any) -> bool:
    """Whether its term in the ELBO is the expected log-density of what ``forward`` returns."""
    kind = type(likelihood)
    if kind.expected_log_prob in _AVERAGES:
        return True
    own = kind.expected_log_prob, kind.forward
    skips_nan = gpytorch.settings.observation_nan_policy.value() != "ignore"
    return not skips_nan and any(own == (x.expected_log_prob, x.forward) for x in _CLOSED)


def observed(
    likelihood: Any, f: Tensor, event_dim: int, y: Tensor, kwargs: Mapping[str, Any]
) -> tuple[Any, Tensor]:
    """The distribution of the targets given f, and the targets as it takes them."""
    if type(likelihood).forward is likelihoods.SoftmaxLikelihood.forward:
        # It would transpose a batch that has as many rows as there are features.
        f, y = (f if event_dim else f.mT).unsqueeze(-2), y.unsqueeze(-1)
    if type(likelihood).forward is likelihoods.BernoulliLikelihood.forward:
        y = torch.where((y == -1).any(), (y.to(f.dtype) + 1) / 2, y.to(f.dtype))
    fn = likelihood.forward(f, **kwargs)
    sizes = zip(reversed(y.shape), reversed(shape := fn.batch_shape + fn.event_shape), strict=False)
    whole = broadcast_shapes(y.shape, shape)
    if any(1 != own != other != 1 for own, other in sizes) or whole not in (y.shape, shape):
        raise ModelError(
            f"The targets have the shape {tuple(y.shape)}, but the likelihood gives "
            f"{tuple(shape)}. Reshape the targets to match."
        )
    return fn, y


@dataclass(eq=False)
class OwnExpectation:
    """A likelihood that defines ``expected_log_prob`` itself. The message is its gradient."""

    likelihood: Any
    y: Tensor
    kwargs: Mapping[str, Any]
    scale: float
    like: Tensor
    is_multitask: bool
    seeds: list[Tensor] = field(default_factory=random_state)
    is_traced = False
    most_rate = 1.0

    def _total(self, mean: Tensor, variance: Tensor) -> Tensor:
        """On the same random numbers each time. The generators move on as after one call."""
        own, spread = (x.to(self.like).view_as(self.like) for x in (mean, variance))
        if self.is_multitask:
            q = MultitaskMultivariateNormal(own, DiagLinearOperator(spread.flatten(-2)))
        else:
            q = MultivariateNormal(own, DiagLinearOperator(spread))
        set_random_state(self.seeds)
        rows = self.likelihood.expected_log_prob(self.y, q, **self.kwargs)
        return self.scale * rows.sum(dtype=mean.dtype)

    @torch.no_grad()
    def run_once(self) -> None:
        """Evaluate it under a standard normal, so that torch's generators show whether it draws."""
        self._total(self.like, torch.ones_like(self.like))

    def value(self, factor: Factor) -> Tensor:
        assert isinstance(factor, Gaussian)
        return self._total(factor.mean, factor.marginal_variance)

    def message(self, factor: Factor) -> SampledMessage:
        assert isinstance(factor, Gaussian)
        own = [x.clone().requires_grad_() for x in (factor.mean, factor.marginal_variance)]
        with torch.enable_grad():
            slope, spread = torch.autograd.grad(self._total(*own), own, materialize_grads=True)
        return SampledMessage(slope, -2 * spread)
