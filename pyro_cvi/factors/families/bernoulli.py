"""The coordinates of the Bernoulli family, with T(x) = x. It is fitted as a Categorical."""

from torch import Tensor

from pyro_cvi.factors.families.categorical import safe_log


def natural_parameters(probs: Tensor) -> tuple[Tensor, ...]:
    """Return the logit η, from the ``(..., 2)`` probabilities of 0 and of 1."""
    return (safe_log(probs).diff(dim=-1).squeeze(-1),)


def mean_parameters(probs: Tensor) -> tuple[Tensor, ...]:
    """Return the probability μ of 1, from the ``(..., 2)`` probabilities of 0 and of 1."""
    return (probs[..., 1],)
