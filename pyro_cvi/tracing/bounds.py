"""The inequalities that a model's distributions demand of values that depend on latents.

Torch checks them at the one point where the model is run. They are kept, so that a fit can be held
to them everywhere: a Pareto's density is finite beyond its support too, and rewards a scale that
exceeds the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.supports import bare, nested_distributions


@dataclass(frozen=True, eq=False)
class Bound:
    """A site's demand that ``lower <= upper`` in each element where the ``mask`` holds.

    At least one of the two sides is a node.
    """

    site: str
    lower: Node | Tensor | float
    upper: Node | Tensor | float
    mask: Tensor | None = None  # lined up with the operands' axes

    @property
    def nodes(self) -> list[Node]:
        return [side for side in (self.lower, self.upper) if isinstance(side, Node)]

    @property
    def latents(self) -> frozenset[str]:
        return frozenset().union(*(node.latents for node in self.nodes))


def is_inequality(constraint: Any) -> bool:
    """Whether the constraint has a lower or an upper bound."""
    return hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")


def _sides(constraint: Any, value: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the (lower, upper) pairs that must be in order for the value to meet the constraint."""
    constraint = bare(constraint)
    if type(constraint) is type(constraints.simplex):
        yield 0.0, value
    if hasattr(constraint, "lower_bound"):
        yield constraint.lower_bound, value
    if hasattr(constraint, "upper_bound"):
        yield value, constraint.upper_bound


def argument_sides(fn: Distribution) -> Iterator[tuple[Any, Any]]:
    """Yield the (lower, upper) pairs that the constraints on a distribution's arguments order.

    These stand in for torch's own comparisons while its validation is off.
    """
    for part in nested_distributions(fn):
        try:
            rules = part.arg_constraints
        except NotImplementedError:
            continue
        for name in rules.keys() & vars(part).keys():
            yield from _sides(rules[name], vars(part)[name])


def support_sides(fn: Distribution, value: Tensor) -> Iterator[tuple[Any, Any]]:
    """Yield the (lower, upper) pairs that must be in order for the value to lie in the support.

    A transformed distribution may declare no bounds although its base has some, as after a shift.
    The value is then mapped back and compared with the base's bounds.
    """
    try:
        support = fn.support
    except NotImplementedError:
        return
    yield from _sides(support, value)
    if not isinstance(fn, TransformedDistribution) or is_inequality(bare(support)):  # type: ignore[arg-type]
        return
    if is_inequality(bare(fn.base_dist.support)):  # type: ignore[arg-type]
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
        yield from support_sides(fn.base_dist, value)
