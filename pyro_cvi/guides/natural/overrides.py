"""Read the ``families=`` argument."""

from collections.abc import Mapping

import pyro.distributions as dist
from torch import distributions

from pyro_cvi.compiler.planning import blocks
from pyro_cvi.compiler.planning.plan import Options
from pyro_cvi.errors import OptionError
from pyro_cvi.factors.families.catalogue import FAMILIES
from pyro_cvi.tracing import supports
from pyro_cvi.tracing.latents import Latent

# Each class by name: its family, and the one kind of support that it needs, if it needs one.
_OFFERED: dict[str, tuple[str, str | None]] = {
    "Normal": (blocks.GAUSSIAN, None),
    "MultivariateNormal": (blocks.GAUSSIAN, None),
    "Delta": (blocks.POINT, None),
    "StudentT": (blocks.STUDENT, supports.REAL),
    "MultivariateStudentT": (blocks.STUDENT, supports.REAL),
    "LogNormal": (blocks.GAUSSIAN, supports.POSITIVE),
    **{own.distribution.__name__: (key, own.support) for key, own in FAMILIES.items()},
    "Bernoulli": (blocks.CATEGORICAL, supports.DISCRETE),
    "Categorical": (blocks.CATEGORICAL, supports.DISCRETE),
    "OneHotCategorical": (blocks.CATEGORICAL, supports.DISCRETE),
}


def options_for(families: Mapping[str, type], covariance: str) -> Options:
    for name, kind in families.items():
        label = getattr(kind, "__name__", repr(kind))
        known = [getattr(module, label, None) for module in (dist, distributions)]
        if label not in _OFFERED or kind not in known + [x.distribution for x in FAMILIES.values()]:
            raise OptionError(
                f"families= gives site '{name}' {label}, which is not a family that CVI fits. "
                f"Pass one of these classes of pyro.distributions: {', '.join(sorted(_OFFERED))}."
            )
    keys = {name: _OFFERED[kind.__name__][0] for name, kind in families.items()}
    points = frozenset(name for name, key in keys.items() if key == blocks.POINT)
    return Options(
        {x: key for x, key in keys.items() if x not in points}, covariance, points=points
    )


def check_supports(families: Mapping[str, type], latents: Mapping[str, Latent]) -> None:
    for name in families.keys() & latents.keys():
        label, kind = families[name].__name__, latents[name].kind
        needed = _OFFERED[label][1]
        if kind != needed and (needed is not None or kind == supports.DISCRETE):
            raise OptionError(
                f"families= gives site '{name}' a {label}, but its support is "
                f"{latents[name].support}. Choose a family on that support, or remove the entry."
            )
