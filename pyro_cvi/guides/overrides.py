"""Read the ``families=`` argument."""

from collections.abc import Mapping

import pyro.distributions as dist
from torch import distributions

from pyro_cvi.errors import OptionError
from pyro_cvi.planning.plan import GAMMA, GAUSSIAN, POINT
from pyro_cvi.tracing.latents import Latent

_FAMILIES: dict[type, str] = {dist.Delta: POINT} | {
    getattr(module, name): family
    for module in (dist, distributions)
    for name, family in [
        ("Normal", GAUSSIAN),
        ("MultivariateNormal", GAUSSIAN),
        ("LogNormal", GAUSSIAN),
        ("Gamma", GAMMA),
    ]
}
_POSITIVE_ONLY = ("Gamma", "LogNormal")


def family_keys(families: Mapping[str, type]) -> dict[str, str]:
    for name, kind in families.items():
        if not isinstance(kind, type) or kind not in _FAMILIES:
            known = ", ".join(sorted({known.__name__ for known in _FAMILIES}))
            raise OptionError(
                f"families= gives site '{name}' {getattr(kind, '__name__', kind)!r}, which is not "
                f"a family that CVI fits. Pass one of these classes of pyro.distributions: {known}."
            )
    return {name: _FAMILIES[kind] for name, kind in families.items()}


def check_supports(families: Mapping[str, type], latents: Mapping[str, Latent]) -> None:
    for name in families.keys() & latents.keys():
        kind = families[name].__name__
        if kind in _POSITIVE_ONLY and not latents[name].is_positive:
            raise OptionError(
                f"families= gives site '{name}' a {kind}, but its support is "
                f"{latents[name].support}. Use Normal, which is fitted in unconstrained space."
            )
