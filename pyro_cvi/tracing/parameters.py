"""A learnable parameter of the model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pyro
from torch import Tensor, nn
from torch.distributions import Transform, constraints, transform_to

from pyro_cvi.tracing.latents import Latent, Site
from pyro_cvi.tracing.supports import POSITIVE, REAL, SIMPLEX, UNIT, kind_of


@dataclass(frozen=True)
class Parameter:
    """A learnable ``pyro.param``, with its value in one run of the model."""

    leaf: Tensor  # unconstrained, as the optimizer updates it
    value: Tensor  # constrained and detached
    # Set only if a latent can stand for the parameter: the model must read all of it from its
    # statement, and its support must be real, positive, the unit interval or a simplex.
    constraint: constraints.Constraint | None

    @property
    def transform(self) -> Transform:
        return transform_to(self.constraint)


def leaf_of(site: Site) -> Tensor | None:
    """Return the unconstrained tensor of a param statement, or None if it is not learnable."""
    value = site["value"]
    if not isinstance(value, Tensor):
        return None
    leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
    if leaf is not None and leaf.requires_grad and leaf.is_leaf:
        return leaf
    return None


def constraint_of(site: Site) -> constraints.Constraint | None:
    """Return a parameter's constraint from the param store, or else from its statement."""
    return pyro.get_param_store()._constraints.get(site["name"], site["kwargs"].get("constraint"))


def describe_parameter(site: Site) -> Parameter | None:
    """Return the ``Parameter`` for a param statement, or None if it is not learnable."""
    leaf = leaf_of(site)
    if leaf is None:
        return None
    value = site["value"]
    constraint = constraint_of(site)
    is_simple = constraint is not None and kind_of(constraint) in (REAL, POSITIVE, UNIT, SIMPLEX)
    is_read_whole = value.shape == leaf.shape and not isinstance(value, nn.Parameter)
    return Parameter(leaf, value.detach(), constraint if is_simple and is_read_whole else None)


def leaves_behind(tensors: Iterable[Tensor]) -> set[int]:
    """Return the identities of the tensors, and of the leaves that autograd reaches from them."""
    found = set()
    pending = []
    for tensor in tensors:
        found.add(id(tensor))
        pending.append(tensor.grad_fn)
    seen = set()
    while pending:
        function = pending.pop()
        if function is None or function in seen:
            continue
        seen.add(function)
        if hasattr(function, "variable"):
            found.add(id(function.variable))
        pending += [parent for parent, _ in function.next_functions]
    return found


def undeclared_parameters(
    candidates: Mapping[str, Tensor], declared: Mapping[str, Parameter], results: Iterable[Tensor]
) -> dict[str, Parameter]:
    """Return the candidates that the results depend on, but that no param statement declared."""
    read = leaves_behind(results) - {id(parameter.leaf) for parameter in declared.values()}
    return {
        name: Parameter(leaf, leaf.detach(), None)
        for name, leaf in candidates.items()
        if id(leaf) in read
    }


def latent_name(parameter: str) -> str:
    """Return the name of the latent that stands for a parameter."""
    return f"parameter {parameter}"


def as_latent(name: str, parameter: Parameter) -> tuple[Latent, Tensor]:
    """Return a latent that stands for the parameter, and the latent's unconstrained value."""
    assert parameter.constraint is not None
    value = parameter.value
    kind = kind_of(parameter.constraint)
    shape = tuple(value.shape)
    free_shape = (*shape[:-1], shape[-1] - 1) if kind == SIMPLEX else shape
    latent = Latent(
        name=latent_name(name),
        shape=shape,
        event_dim=len(shape),
        support=parameter.constraint,
        kind=kind,
        free_shape=free_shape,
        dtype=value.dtype,
        device=value.device,
    )
    return latent, latent.transform(value).inv(value)
