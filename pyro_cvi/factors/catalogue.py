"""All families, and the factor's class for each pair of a family and a structure.

Each class registers itself from its own file. The rest of the package looks them up here.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from pyro_cvi.factors.family import Family
from pyro_cvi.factors.structure import Diagonal, Structure

Class = TypeVar("Class", bound=type)

FAMILIES: dict[str, type[Family]] = {}  # by key
# By tag, such as "gaussian-dense". Saved parameters are named by the tags, so none may change.
FACTORS: dict[str, Any] = {}


def tag_of(family: type[Family], structure: type[Structure]) -> str:
    """Return the name of the pair in ``FACTORS`` and in saved parameters, as "gaussian-dense"."""
    return f"{family.key}-{structure.key}"


def parts_of(tag: str) -> tuple[type[Family], type[Structure]]:
    """Return the family and the structure that a tag names."""
    return FAMILIES[tag.partition("-")[0]], FACTORS[tag].structure


def factor_for(family: type[Family], structure: type[Structure]) -> Callable[[Class], Class]:
    """Return a decorator that registers a class as the factor for this family and structure."""

    def register(factor: Any) -> Any:
        factor.structure = structure
        FAMILIES[family.key] = family
        FACTORS[tag_of(family, structure)] = factor
        return factor

    return register


def family(
    key: str, support: str, distribution: Any, marginal: Any = None
) -> Callable[[Class], Class]:
    """Return a decorator that registers a class as a family that a latent can keep from its prior.

    The same class becomes the family's factor with the ``Diagonal`` structure.

    :param key: The family's name in saved parameters, which must never change.
    :param support: The kind of support that the latent must have, from ``tracing/supports.py``.
    :param distribution: The class by which ``families=`` and a user's guide name it.
    :param marginal: The class of the marginals that the user receives, if it is not
        ``distribution``. It must take the same arguments.
    """

    def register(factor: Any) -> Any:
        factor.key = key
        factor.support = support
        factor.distribution = distribution
        factor.marginal = marginal or distribution
        factor.label = distribution.__name__
        factor.spellings = {distribution.__name__: support}
        return factor_for(factor, Diagonal)(factor)

    return register


def structures_of(family: type[Family]) -> list[type[Structure]]:
    """Return the structures that the family has a factor for, from the highest priority down."""
    found = [structure for candidate, structure in map(parts_of, FACTORS) if candidate is family]
    return sorted(found, key=lambda structure: -structure.priority)
