"""The families that a latent keeps from its prior. The rest of the package reads them from here."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Kind = TypeVar("Kind", bound=type)


class Family(NamedTuple):
    factor: Any  # its class
    support: str
    distribution: Any  # by which ``families=`` and a user's guide name it
    marginal: Any  # the class that is given to the user, with the same arguments


FAMILIES: dict[str, Family] = {}


def family(
    key: str, support: str, distribution: Any, marginal: Any = None
) -> Callable[[Kind], Kind]:
    """Enter a factor's class. Saved parameters are named by the key, so it must never change."""

    def enter(factor: Kind) -> Kind:
        FAMILIES[key] = Family(factor, support, distribution, marginal or distribution)
        return factor

    return enter


def derived_from(base: type) -> dict[str, Family]:
    return {key: own for key, own in FAMILIES.items() if issubclass(own.factor, base)}
