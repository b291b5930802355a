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
_NOT_OBSERVED = Behaviour()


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
    behaviour: Behaviour = _NOT_OBSERVED  # as it was observed, if the function is not listed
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
        """Whether the call is known to have no jump, no kink and no random draw.

        Across a jump or a kink, the value of a fixed cubature rule would not be smooth in q.
        """
        if self.func in (Tensor.clamp, torch.clamp) and not self.jumps:
            # Torch's clamp of a probability to [eps, 1 - eps] only guards against rounding.
            eps = torch.finfo(self.dtype).eps
            bounds = [bound for bound in self.kwargs.values() if isinstance(bound, float)]
            return len(bounds) == 2 and 0 < bounds[0] <= eps and bounds[1] == 1 - eps
        is_opaque_edit = self.label.endswith("_") and self.meaning is OPAQUE
        has_kink = self.func in KINKED or self.behaviour.continuity is Continuity.KINKED
        return not (self.jumps or has_kink or is_opaque_edit or self.is_random)

    def compute(self, substitute: Callable[[Any], Any]) -> Tensor:
        """Repeat the call, with ``substitute`` applied to every node and constant in it."""
        assert self.func is not None
        result = self.func(
            *map_nested(substitute, self.args), **map_nested(substitute, self.kwargs)
        )
        return result if self.output is None else result[self.output]


def nodes_made() -> int:
    """Return a number that grows by one with each new node, and with each call."""
    return next(_creation_order)


class Spec(NamedTuple):
    """The shape and type of a result, for making a node when no tensor is at hand."""

    shape: Shape
    dtype: torch.dtype


def map_nested(function: Callable[[Any], Any], nest: Any) -> Any:
    """Apply a function to the leaves of nested lists, tuples and dicts."""
    kind = type(nest)
    if kind is tuple or kind is list:
        # Testing each item here saves a recursive call for every leaf.
        return kind([map_nested(function, x) if type(x) in _NESTS else function(x) for x in nest])
    if kind is dict:
        return {key: map_nested(function, item) for key, item in nest.items()}
    return function(nest)


def map_call(
    function: Callable[[Any], Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Apply a function to the leaves of a call's positional and keyword arguments."""
    if not kwargs:  # as in most calls
        return map_nested(function, args), {}
    return map_nested(function, args), map_nested(function, kwargs)


def leaves(nest: Any) -> list[Any]:
    """Return the leaves of nested lists, tuples and dicts, in order."""
    if type(nest) not in _NESTS:
        return [nest]
    found: list[Any] = []
    items = nest.values() if type(nest) is dict else nest
    for item in items:
        if type(item) in _NESTS:
            found += leaves(item)
        else:
            found.append(item)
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
    behaviour: Behaviour = _NOT_OBSERVED,
) -> Node:
    """Return the node for ``func(*args, **kwargs)``, with the shape and type of ``like``.

    At least one argument must be a node. The meaning and the label are derived from the function
    unless they are given.
    """
    arguments = (args, kwargs) if kwargs else args
    inputs = [leaf for leaf in leaves(arguments) if type(leaf) is Node]
    meaning = meaning or interpret(func, args, kwargs)
    # A latent that picks the positions, as in x[z.argmax()], makes this no fixed rearrangement.
    if meaning.op is Op.MOVE:
        moved_nodes = sum(isinstance(operand, Node) for operand in meaning.operands)
        if len(inputs) != moved_nodes:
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
    """Return a node of the given shape for the same call, with ``substitute`` on each argument.

    At least one argument must still be a node afterwards.
    """
    assert node.func is not None
    args, kwargs = map_nested(substitute, (node.args, node.kwargs))
    # These two meanings may have been assigned by the tracer, so the tables could not recover them.
    # Any other is derived again, since it is bound to its arguments or was lost only because some
    # argument was not a constant.
    keeps_meaning = node.meaning.op in (Op.COPY, Op.POINTWISE)
    meaning = node.meaning._replace(operands=map_nested(substitute, node.meaning.operands))
    return call_node(
        node.func,
        args,
        kwargs,
        Spec(shape, node.dtype),
        output=node.output,
        meaning=meaning if keeps_meaning else None,
        label=node.label,
        behaviour=node.behaviour,
    )


def ancestors(roots: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """Return the roots and all the nodes that they depend on, parents first.

    The nodes in ``stop`` are left out, and the search does not go past them.
    """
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
    """Evaluate the nodes of ``program`` in order, and return their values with the ``inputs``.

    The arithmetic is in the model's own types, unless ``widen`` is given. Floating constants are
    then converted to that workspace's type, and the model's casts between float types are skipped.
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
    """Map a function over the first axis by ``vmap``, without its warnings about slow rules."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="There is a performance drop")
        return torch.vmap(function, randomness="different")(*batches)


class BatchMap:
    """Maps a function over the first axis: by ``vmap``, or in a loop once that has failed."""

    def __init__(self) -> None:
        self.is_vectorized = True

    def __call__(self, function: Callable[..., list[Tensor]], *batches: Tensor) -> list[Tensor]:
        """Apply the function to each row of the ``batches``, and stack each of its results."""
        if self.is_vectorized:
            try:
                return vectorized(function, *batches)
            except torch.linalg.LinAlgError:
                raise
            except (RuntimeError, ValueError, TypeError, IndexError):
                self.is_vectorized = False  # the loop raises the error again if it is the model's
        # As the model's own values are, since some views accept no other layout.
        rows = zip(*(batch.contiguous() for batch in batches), strict=True)
        looped = [function(*values) for values in rows]
        return [torch.stack(results) for results in zip(*looped, strict=True)]
