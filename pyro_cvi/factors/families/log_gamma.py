"""The logarithm of a Gamma(α, 1) variable, as a function of normal noise.

Working in logs is what lets a shape of 0.01, whose typical value is 1e-30, be drawn at all.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

_NEWTON_STEPS = 30
_NOISE_LIMIT = 6.0
_TABLE_SHAPE = (33, 385)


def log_quantile(alpha: Tensor, noise: Tensor) -> Tensor:
    """The exact quantile at Φ(noise), by Newton's method on the concave log of the CDF."""
    log_level = torch.special.log_ndtr(noise)
    # x^α / Γ(α + 1) bounds the CDF from above, and equals it where x would underflow.
    lowest = (log_level + (alpha + 1).lgamma()) / alpha
    cube_root = 1 - 1 / (9 * alpha) + noise / (3 * alpha.sqrt())  # Wilson and Hilferty
    log_x = torch.maximum(lowest, alpha.log() + 3 * cube_root.clamp(min=0).log())
    for _ in range(_NEWTON_STEPS):
        log_cdf = torch.special.gammainc(alpha, log_x.exp()).log()
        log_density = alpha * log_x - log_x.exp() - alpha.lgamma()
        log_x = torch.maximum(lowest, log_x + (log_level - log_cdf) * (log_cdf - log_density).exp())
    return torch.where(lowest < -30, lowest, log_x)


@cache
def _corrections(device: torch.device, dtype: torch.dtype) -> Tensor:
    """c(t, ε) such that the quantile for the shape 1 / t² is -2 log t + t ε + t² c."""
    rows, columns = _TABLE_SHAPE
    t = torch.linspace(0, 1, rows, dtype=torch.float64, device="cpu")[1:, None]
    noise = torch.linspace(-_NOISE_LIMIT, _NOISE_LIMIT, columns, dtype=torch.float64, device="cpu")
    table = (log_quantile(t**-2, noise) + 2 * t.log() - t * noise) / t.square()
    limit = -(noise.square() + 2) / 6  # from the Cornish-Fisher expansion
    return torch.cat([limit[None], table])[None, None].to(device, dtype)


def log_draw(alpha: Tensor, noise: Tensor) -> Tensor:
    """Fast draws, differentiable in α, from twice as many columns of noise as there are shapes.

    Gamma(α) is Gamma(α + 1) · U^(1/α), and the quantiles of a shape above 1 are smooth enough
    to interpolate.
    """
    main, boost = noise.clamp(-_NOISE_LIMIT, _NOISE_LIMIT).chunk(2, -1)
    t = (alpha + 1).rsqrt()
    grid = torch.stack([main / _NOISE_LIMIT, (2 * t - 1).expand(main.shape)], -1)
    table = _corrections(noise.device, noise.dtype)
    correction = functional.grid_sample(table, grid.reshape(1, 1, -1, 2), align_corners=True)
    uniform = torch.special.erfc(-boost / 2**0.5) / 2
    return alpha.log1p() + t * (main + t * correction.reshape(main.shape)) + uniform.log() / alpha
