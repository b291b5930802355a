"""The expression graph from latents to log-densities, and how to evaluate it again."""

import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cvi.tracing.behaviour import Behaviour, Continuity
from pyro_cvi.tracing.operations import (
    DISCONTINUOUS,
    KINKED,
    OPAQUE,
    Function,
    Meaning,
    Op,
    interpret,
)
from pyro_cvi.tracing.operations import name_of as function_name
from pyro_cvi.tracing.primitives import cut_gradient
from pyro_cvi.utils.numerics import Shape, Workspace

_NESTS = (tuple, list, dict)
_creation_order = itertools.count()
_UNREMARKABLE = Behaviour()


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """A tensor that depends on latents. It keeps the call that made it, but not its value."""

    shape: Shape
    dtype: torch.dtype
    latents: frozenset[str]
    label: str
    func: Function | None = None  # None for a latent in unconstrained space
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    output: int | None = None  # which result, if func returns several
    meaning: Meaning = OPAQUE
    parents: tuple["Node", ...] = ()
    behaviour: Behaviour = _UNREMARKABLE  # as it was observed, if the function is not listed
    order: int = field(default_factory=_creation_order.__next__)

    @property
    def numel(self) -> int:
        return math.prod(self.shape)

    @property
    def jumps(self) -> bool:
        """Whether the value can be discontinuous in the parents."""
        if self.behaviour.continuity is Continuity.JUMPS or self.func in DISCONTINUOUS:
            return True
        is_continuous_type = self.dtype.is_floating_point or self.dtype.is_complex
        return not is_continuous_type or self.kwargs.get("rounding_mode") is not None

    @property
    def is_random(self) -> bool:
        return self.behaviour.random_state is not None

    @property
    def is_smooth(self) -> bool:
        """Without a jump or a kink, across which a fixed rule's value would not be smooth in q."""
        if (
            self.func in (Tensor.clamp, torch.clamp) and not self.jumps
        ):  # torch's guard on a probability
            eps = torch.finfo(self.dtype).eps
            bounds = [x for x in self.kwargs.values() if isinstance(x, float)]
            return len(bounds) == 2 and 0 < bounds[0] <= eps and bounds[1] == 1 - eps
        edits = self.label.endswith("_") and self.meaning is OPAQUE
        has_kink = self.func in KINKED or self.behaviour.continuity is Continuity.KINKED
        return not (self.jumps or has_kink or edits or self.is_random)

    def compute(self, substitute: Callable[[Any], Any]) -> Tensor:
        """Repeat the call, with ``substitute`` applied to every node and constant in it."""
        assert self.func is not None
        result = self.func(
            *map_nested(substitute, self.args), **map_nested(substitute, self.kwargs)
        )
        return result if self.output is None else result[self.output]


class Spec(NamedTuple):
    shape: Shape
    dtype: torch.dtype


def map_nested(function: Callable[[Any], Any], nest: Any) -> Any:
    """Apply a function to the leaves of nested lists, tuples and dicts."""
    kind = type(nest)
    if kind is tuple or kind is list:
        return kind([map_nested(function, x) if type(x) in _NESTS else function(x) for x in nest])
    if kind is dict:
        return {key: map_nested(function, item) for key, item in nest.items()}
    return function(nest)


def map_call(
    function: Callable[[Any], Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """``map_nested`` for the arguments of a call, which few have by keyword."""
    return map_nested(function, args), map_nested(function, kwargs) if kwargs else {}


def leaves(nest: Any) -> list[Any]:
    if type(nest) not in _NESTS:
        return [nest]
    found: list[Any] = []
    for item in nest.values() if type(nest) is dict else nest:
        found += leaves(item) if type(item) in _NESTS else (item,)
    return found


def call_node(
    func: Function,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    like: Tensor | Node | Spec,
    *,
    output: int | None = None,
    meaning: Meaning | None = None,
    label: str | None = None,
    behaviour: Behaviour = _UNREMARKABLE,
) -> Node:
    """The node for ``func(*args, **kwargs)``, whose result has the shape and type of ``like``."""
    inputs = [leaf for leaf in leaves((args, kwargs) if kwargs else args) if type(leaf) is Node]
    meaning = meaning or interpret(func, args, kwargs)
    # A latent that picks the positions, as in x[z.argmax()], makes this no fixed rearrangement.
    if meaning.op is Op.MOVE and len(inputs) != sum(isinstance(x, Node) for x in meaning.operands):
        meaning = OPAQUE
    latents = inputs[0].latents
    for node in inputs[1:]:
        if not node.latents <= latents:
            latents = latents | node.latents
    return Node(
        shape=tuple(like.shape),
        dtype=like.dtype,
        latents=latents,
        label=label or function_name(func),
        func=func,
        args=args,
        kwargs=kwargs,
        output=output,
        meaning=meaning,
        parents=tuple(dict.fromkeys(inputs) if len(inputs) > 1 else inputs),
        behaviour=behaviour,
    )


def with_arguments(node: Node, substitute: Callable[[Any], Any], shape: Shape) -> Node:
    """The node's call with other arguments, of which some are still nodes."""
    assert node.func is not None
    args, kwargs = map_nested(substitute, (node.args, node.kwargs))
    # Other meanings are bound to their arguments, or are lost only for want of constants.
    keeps = node.meaning.op in (Op.COPY, Op.POINTWISE)
    meaning = node.meaning._replace(operands=map_nested(substitute, node.meaning.operands))
    like, output = Spec(shape, node.dtype), node.output
    return call_node(
        node.func,
        args,
        kwargs,
        like,
        output=output,
        meaning=meaning if keeps else None,
        label=node.label,
        behaviour=node.behaviour,
    )


def ancestors(roots: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """The roots and all that they depend on, parents first, without going past ``stop``."""
    seen: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen and node not in stop:
            seen.add(node)
            pending.extend(node.parents)
    return sorted(seen, key=lambda node: node.order)


def replay(
    program: Sequence[Node],
    inputs: Mapping[Node, Tensor],
    widen: Workspace | None = None,
    cuts: bool = False,
) -> dict[Node, Tensor]:
    """Evaluate nodes in order from ``inputs``: in the model's own types, or those of ``widen``.

    With ``cuts``, the gradient stops wherever the model stops it.
    """
    values = dict(inputs)

    def substitute(leaf: Any) -> Any:
        if isinstance(leaf, Node):
            return values[leaf]
        if not isinstance(leaf, Tensor):
            return leaf
        if widen and leaf.is_floating_point():
            return widen.real(leaf)
        return leaf.clone() if leaf.is_inference() else leaf  # so autograd may save it

    for node in program:
        if cuts and node.func is cut_gradient:
            values[node] = values[node.parents[0]].detach()
        elif widen and node.func is Tensor.to and node.meaning.op is Op.COPY:
            values[node] = values[node.parents[0]]
        else:
            values[node] = node.compute(substitute)
    return values


def vectorized(function: Callable[..., Any], *batches: Tensor) -> Any:
    """Map a function over the first axis, without torch's notices about slow batching rules."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="There is a performance drop")
        return torch.vmap(function, randomness="different")(*batches)


class BatchMap:
    """Maps a function over the first axis: by ``vmap``, or in a loop once that has failed."""

    def __init__(self) -> None:
        self.is_vectorized = True

    def __call__(self, function: Callable[..., list[Tensor]], *batches: Tensor) -> list[Tensor]:
        if self.is_vectorized:
            try:
                return vectorized(function, *batches)
            except torch.linalg.LinAlgError:
                raise
            except (RuntimeError, ValueError, TypeError, IndexError):
                self.is_vectorized = False  # the loop raises the error again if it is the model's
        looped = [function(*values) for values in zip(*batches, strict=True)]
        return [torch.stack(results) for results in zip(*looped, strict=True)]
