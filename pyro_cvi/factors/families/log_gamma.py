"""The logarithm of a Gamma(α, 1) variable, as a function of normal noise.

Working in logs is what lets a shape of 0.01, whose typical value is 1e-30, be drawn at all.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

# A fixed and ample number of steps, so that no test of convergence has to wait for the device.
_NEWTON_STEPS = 30
# Below this log x, the CDF equals x^α / Γ(α + 1) to about 13 digits, so Newton's method is unused.
_TINY_LOG_VALUE = -30
# The table covers noise up to this many standard deviations, which 2 draws in 10⁹ exceed.
_NOISE_LIMIT = 6.0
# The nodes of the table in t and in the noise. Both are 1/32 apart.
_TABLE_SHAPE = (33, 385)


def log_quantile(alpha: Tensor, noise: Tensor) -> Tensor:
    """Return the log of the exact quantile of Gamma(α, 1) at the level Φ(noise).

    The two arguments broadcast. It uses Newton's method on the log of the CDF, which is concave.
    """
    log_level = torch.special.log_ndtr(noise)
    # x^α / Γ(α + 1) bounds the CDF from above, and equals it where x would underflow.
    lowest = (log_level + (alpha + 1).lgamma()) / alpha
    cube_root = 1 - 1 / (9 * alpha) + noise / (3 * alpha.sqrt())  # Wilson and Hilferty
    log_x = torch.maximum(lowest, alpha.log() + 3 * cube_root.clamp(min=0).log())
    for _ in range(_NEWTON_STEPS):
        log_cdf = torch.special.gammainc(alpha, log_x.exp()).log()
        log_density = alpha * log_x - log_x.exp() - alpha.lgamma()
        log_x = torch.maximum(lowest, log_x + (log_level - log_cdf) * (log_cdf - log_density).exp())
    return torch.where(lowest < _TINY_LOG_VALUE, lowest, log_x)


@cache
def _corrections(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return the table of c(t, ε), as the ``(1, 1, *_TABLE_SHAPE)`` input of ``grid_sample``.

    The log of the quantile at Φ(ε) for the shape 1 / t² is -2 log t + t ε + t² c(t, ε).
    """
    rows, columns = _TABLE_SHAPE
    t = torch.linspace(0, 1, rows, dtype=torch.float64, device="cpu")[1:, None]
    noise = torch.linspace(-_NOISE_LIMIT, _NOISE_LIMIT, columns, dtype=torch.float64, device="cpu")
    table = (log_quantile(t**-2, noise) + 2 * t.log() - t * noise) / t.square()
    limit = -(noise.square() + 2) / 6  # at t = 0, from the Cornish-Fisher expansion
    return torch.cat([limit[None], table])[None, None].to(device, dtype)


def log_draw(alpha: Tensor, noise: Tensor) -> Tensor:
    """Return ``(..., U)`` logs of Gamma(α, 1) draws, for ``(U,)`` shapes and ``(..., 2 U)`` noise.

    The draws are fast and differentiable in α. They use the fact that Gamma(α) is
    Gamma(α + 1) · V^(1/α) for a uniform V. The first half of the noise gives the Gamma, whose
    quantiles are smooth enough to interpolate since its shape is above 1. The second half gives V.
    """
    gamma_noise, uniform_noise = noise.clamp(-_NOISE_LIMIT, _NOISE_LIMIT).chunk(2, -1)
    t = (alpha + 1).rsqrt()
    grid = torch.stack([gamma_noise / _NOISE_LIMIT, (2 * t - 1).expand(gamma_noise.shape)], -1)
    table = _corrections(noise.device, noise.dtype)
    correction = functional.grid_sample(table, grid.reshape(1, 1, -1, 2), align_corners=True)
    uniform = torch.special.erfc(-uniform_noise / 2**0.5) / 2
    return (
        alpha.log1p()
        + t * (gamma_noise + t * correction.reshape(gamma_noise.shape))
        + uniform.log() / alpha
    )
