"""All families, and the factor's class for each pair of a family and a structure.

Each enters itself from its own file. The rest of the package reads them from here.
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
    return f"{family.key}-{structure.key}"


def parts_of(tag: str) -> tuple[type[Family], type[Structure]]:
    """The family and the structure that a tag names."""
    return FAMILIES[tag.partition("-")[0]], FACTORS[tag].structure


def factor_for(family: type[Family], structure: type[Structure]) -> Callable[[Class], Class]:
    """Enter a class as the factor of the blocks that have this family and this structure."""

    def enter(factor: Any) -> Any:
        factor.structure = structure
        FAMILIES[family.key] = family
        FACTORS[tag_of(family, structure)] = factor
        return factor

    return enter


def family(
    key: str, support: str, distribution: Any, marginal: Any = None
) -> Callable[[Class], Class]:
    """Enter a factor's class as a family that a latent can keep from its prior.

    :param key: Saved parameters are named by it, so it must never change.
    :param support: The kind of support that it needs, from ``tracing/supports.py``.
    :param distribution: The class by which ``families=`` and a user's guide name it.
    :param marginal: The class that is given to the user, if that is another with the same
        arguments.
    """

    def enter(factor: Any) -> Any:
        factor.key, factor.support = key, support
        factor.distribution, factor.marginal = distribution, marginal or distribution
        factor.label = distribution.__name__
        factor.spellings = {distribution.__name__: support}
        return factor_for(factor, Diagonal)(factor)

    return enter


def structures_of(family: type[Family]) -> list[type[Structure]]:
    """The structures that the family has a factor for, from the highest priority down."""
    found = [structure for own, structure in map(parts_of, FACTORS) if own is family]
    return sorted(found, key=lambda structure: -structure.priority)
