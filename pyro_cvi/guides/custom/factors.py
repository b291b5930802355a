"""Between the values of a block's sites and the block's factor."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.blocks import (
    BETA,
    CATEGORICAL,
    FACTORS,
    GAUSSIAN,
    POINT,
    WISHART,
    Block,
)
from pyro_cvi.factors.factor import Factor
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.simplex_point import SimplexPoint
from pyro_cvi.factors.families.triangles import inverse_root, lower_root
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.factors.gaussian.blocks import BlockGaussian
from pyro_cvi.factors.gaussian.dense import DenseGaussian
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.factors.gaussian.point import Point
from pyro_cvi.factors.gaussian.projected import GroupedGaussian, LowRankGaussian
from pyro_cvi.guides.custom.sites import Values
from pyro_cvi.utils.numerics import Workspace

_FIRST_METRIC = 0.01  # a point's variance, until a step has found its curvature


def _gaussian(block: Block, sites: Sequence[Values]) -> Factor:
    mean, first = torch.cat([site["loc"].reshape(-1) for site in sites]), sites[0]
    if "scale" in first:
        return DiagonalGaussian(mean, torch.cat([x["scale"].reshape(-1) for x in sites]) ** -2)
    if "factor" in first:
        return LowRankGaussian(mean, first["diagonal"].reshape(-1), first["factor"].flatten(0, -2))
    trils = inverse_root(first["root"]).reshape(-1, *first["root"].shape[-2:])
    if block.pattern is not None:
        return BlockGaussian(mean, trils, block.pattern)
    return DenseGaussian(mean, trils[0]) if len(trils) == 1 else GroupedGaussian(mean, trils)


def _point(block: Block, sites: Sequence[Values], last: Factor | None) -> Factor:
    """A point's metric is in no parameter, so it is taken from the ``last`` step."""
    pairs = zip(block.latents, (site["value"] for site in sites), strict=True)
    mean = torch.cat([latent.transform(x).inv(x).reshape(-1) for latent, x in pairs])
    kind = FACTORS[block.tag]
    if isinstance(last, Point) and type(last) is kind and last.size == len(mean):
        return last.at(mean)
    return kind.independent(mean, torch.full_like(mean, _FIRST_METRIC), block.pattern)


def factor_of(
    block: Block, sites: Sequence[Values], space: Workspace, last: Factor | None
) -> Factor:
    sites = [{name: space.real(x).clone() for name, x in site.items()} for site in sites]
    first = sites[0]
    if block.family == GAUSSIAN:
        return _gaussian(block, sites)
    if block.family == POINT:
        return _point(block, sites, last)
    if block.family == CATEGORICAL:
        return Categorical(torch.cat([x["probs"].reshape(-1, x["probs"].shape[-1]) for x in sites]))
    if block.family == WISHART:
        roots = first["root"].reshape(-1, *first["root"].shape[-2:])
        return Wishart(first["df"].reshape(-1), inverse_root(roots))
    if "value" in first:
        value = first["value"]
        value = torch.stack([value, 1 - value], -1) if block.family == BETA else value
        return SimplexPoint(value.reshape(-1, value.shape[-1]))
    return FACTORS[block.tag](first["eta"].reshape(-1, first["eta"].shape[-1]))


def _spread(factor: Any) -> dict[str, Tensor]:
    if isinstance(factor, LowRankGaussian):
        return {"diagonal": factor.diagonal, "factor": factor.factor}
    if isinstance(factor, GroupedGaussian):
        return {"root": inverse_root(factor.trils)}
    return {
        "root": lower_root(factor.root) if factor.tril.dim() == 2 else inverse_root(factor.tril)
    }


def values_of(block: Block, factor: Any, held: Sequence[Values]) -> Iterator[Values]:
    """For each site, in the shapes of those that it has ``held``."""
    for latent, old in zip(block.latents, held, strict=True):
        span = block.free_spans[latent.name]
        if isinstance(factor, DiagonalGaussian):
            new = {"loc": factor.mean[span], "scale": factor.precision[span].rsqrt()}
        elif block.family == GAUSSIAN:
            new = {"loc": factor.mean, **_spread(factor)}
        elif block.family == POINT:
            new = {"value": latent.constrain(factor.mean[span].reshape(latent.free_shape))}
        elif block.family == CATEGORICAL:
            new = {"probs": factor.probs[span]}
        elif block.family == WISHART:
            new = {"df": factor.df, "root": inverse_root(factor.tril)}
        elif isinstance(factor, SimplexPoint):
            new = {"value": factor.value[:, 0] if block.family == BETA else factor.value}
        else:
            new = {"eta": factor.eta}
        yield {name: x.reshape(old[name].shape) for name, x in new.items()}
