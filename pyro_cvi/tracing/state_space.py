"""Give a ``GaussianHMM`` prior the hidden states that it integrates out.

Without them its precision is dense, and with them it is banded. The ELBO is the same at the
optimum, where q has the prior's own conditional for the states.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.ops.gaussian import AffineNormal
from torch import Tensor

from pyro_cvi.tracing.latents import Latent, Site


def states_name(site: str) -> str:
    """Return the name of the auxiliary latent that holds a site's hidden states."""
    return f"states of {site}"


def hidden_states(site: Site, latent: Latent) -> Latent | None:
    """Return the latent for the hidden states behind a ``GaussianHMM`` prior, or None.

    For T steps and H hidden dimensions its shape is ``(*batch, T + 1, H)``, for the times 0 to T. A
    site that is local, masked or scaled gets none.
    """
    fn = site["fn"]
    plain = site["mask"] is None and isinstance(site["scale"], (int, float)) and site["scale"] == 1
    if type(fn) is not dist.GaussianHMM or latent.is_local or not plain:
        return None
    shape = (*latent.shape[:-2], latent.shape[-2] + 1, fn.hidden_dim)
    return replace(
        latent, name=states_name(latent.name), shape=shape, free_shape=shape, is_auxiliary=True
    )


def _conditional(factor: Any, given: Tensor | None, length: int) -> Any:
    """Return the distribution of a Gaussian factor's last ``length`` coordinates given the others.

    ``given`` holds the values of the others on its last axis, and is None if there are no others.
    """
    if isinstance(factor, AffineNormal) and given is not None:
        mean = (given.unsqueeze(-1) * factor.matrix).sum(-2) + factor.loc
        return dist.Normal(mean, factor.scale, validate_args=False).to_event(1)
    covariance = torch.linalg.inv(factor.precision[..., -length:, -length:])
    mean = (covariance * factor.info_vec[..., None, -length:]).sum(-1)
    if given is not None:
        matrix = -factor.precision[..., :-length, -length:] @ covariance
        mean = mean + (given.unsqueeze(-1) * matrix).sum(-2)
    return dist.MultivariateNormal(mean, covariance, validate_args=False)


def joint_log_prob(
    fn: Any, value: Tensor, states: Tensor, log_prob: Callable[[Any, Tensor], Tensor]
) -> Tensor:
    """Return log p(z₀) + Σₜ log p(zₜ | zₜ₋₁) + Σₜ log p(xₜ | zₜ) under a ``GaussianHMM``.

    For T steps, the value x is ``(*batch, T, obs_dim)``, the states z are ``(*batch, T + 1,
    hidden_dim)`` and the result is ``(*batch,)``. ``log_prob(distribution, value)`` evaluates each
    conditional.
    """
    before = states[..., :-1, :]
    after = states[..., 1:, :]
    initial = log_prob(_conditional(fn._init, None, fn.hidden_dim), states[..., 0, :])
    transitions = log_prob(_conditional(fn._trans, before, fn.hidden_dim), after)
    emissions = log_prob(_conditional(fn._obs, after, fn.obs_dim), value)
    return initial + transitions.sum(-1) + emissions.sum(-1)
