"""A learnable parameter of the model."""

from dataclasses import dataclass

import pyro
from torch import Tensor, nn
from torch.distributions import Transform, constraints, transform_to

from pyro_cvi.tracing.latents import Latent, Site
from pyro_cvi.tracing.supports import POSITIVE, REAL, SIMPLEX, UNIT, kind_of


@dataclass(frozen=True)
class Parameter:
    leaf: Tensor  # unconstrained
    value: Tensor
    # None unless the model reads it from its statement, whole and with a plain constraint.
    constraint: constraints.Constraint | None

    @property
    def transform(self) -> Transform:
        return transform_to(self.constraint)


def leaf_of(site: Site) -> Tensor | None:
    """The unconstrained tensor of a param statement, or None if it is not learnable."""
    value = site["value"]
    if not isinstance(value, Tensor):
        return None
    leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
    return leaf if leaf is not None and leaf.requires_grad and leaf.is_leaf else None


def constraint_of(site: Site) -> constraints.Constraint | None:
    return pyro.get_param_store()._constraints.get(site["name"], site["kwargs"].get("constraint"))


def describe_parameter(site: Site) -> Parameter | None:
    if (leaf := leaf_of(site)) is None:
        return None
    value, constraint = site["value"], constraint_of(site)
    plain = constraint is not None and kind_of(constraint) in (REAL, POSITIVE, UNIT, SIMPLEX)
    whole = value.shape == leaf.shape and not isinstance(value, nn.Parameter)
    return Parameter(leaf, value.detach(), constraint if plain and whole else None)


def latent_name(parameter: str) -> str:
    return f"parameter {parameter}"


def as_latent(name: str, parameter: Parameter) -> tuple[Latent, Tensor]:
    """A latent to stand for the parameter, and the parameter's value in its unconstrained space."""
    assert parameter.constraint is not None
    value, kind = parameter.value, kind_of(parameter.constraint)
    shape = tuple(value.shape)
    free_shape = (*shape[:-1], shape[-1] - 1) if kind == SIMPLEX else shape
    latent = Latent(
        latent_name(name),
        shape,
        len(shape),
        parameter.constraint,
        kind,
        free_shape,
        value.dtype,
        value.device,
    )
    return latent, latent.transform(value).inv(value)
