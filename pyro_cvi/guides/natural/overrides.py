"""Read the ``families=`` argument."""

from collections.abc import Mapping

import pyro.distributions as dist
from torch import distributions

from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.errors import OptionError
from pyro_cvi.factors.catalogue import FAMILIES
from pyro_cvi.factors.family import Family
from pyro_cvi.tracing import supports
from pyro_cvi.tracing.latents import Latent


def _offered_families() -> dict[str, type[Family]]:
    """Return the family for the name of each class that ``families=`` may give."""
    return {label: family for family in FAMILIES.values() for label in family.spellings}


def options_for(families: Mapping[str, type], covariance: str) -> Options:
    """Return the planner's options for an ``AutoNatural``, or raise if a family is unknown."""
    offered = _offered_families()
    keys = {}
    points = set()
    for name, kind in families.items():
        label = getattr(kind, "__name__", repr(kind))
        family = offered.get(label)
        known = [getattr(module, label, None) for module in (dist, distributions)]
        if family is None or kind not in (*known, family.distribution):
            raise OptionError(
                f"families= gives site '{name}' {label}, which is not a family that CVI fits. "
                f"Pass one of these classes of pyro.distributions: {', '.join(sorted(offered))}."
            )
        if family.is_point:
            points.add(name)
        else:
            keys[name] = family.key
    return Options(keys, covariance, points=frozenset(points))


def check_supports(families: Mapping[str, type], latents: Mapping[str, Latent]) -> None:
    """Refuse a family that cannot have the support of its site."""
    for name in families.keys() & latents.keys():
        label = families[name].__name__
        kind = latents[name].kind
        # None stands for any continuous support.
        needed = _offered_families()[label].spellings[label]
        if kind != needed and (needed is not None or kind == supports.DISCRETE):
            raise OptionError(
                f"families= gives site '{name}' a {label}, but its support is "
                f"{latents[name].support}. Choose a family on that support, or remove the entry."
            )
