"""From an argument of a distribution back to the elements of the parameters that give it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.routes import broadcast_positions, sources, take_rows
from pyro_cvi.guides.custom.recording import Recorder, Source
from pyro_cvi.tracing.graph import Node, leaves
from pyro_cvi.tracing.operations import Op, functions
from pyro_cvi.utils.numerics import Workspace

# The inverse of an elementwise map. Its result is NaN or infinite where no input gives the value.
Inverse = Callable[[Tensor], Tensor]


class NotAdoptable(Exception):
    """Its text says why a site is left to the optimizer."""


@dataclass(frozen=True)
class Slot:
    """Some elements of a distribution's argument, and where they lie in one parameter."""

    source: Source
    positions: Tensor | None  # among the parameter's flat elements; None for all, in order
    picks: Tensor | None  # among the argument's flat elements; None for all, in order
    inverses: tuple[Inverse, ...]  # in the order in which they lead back to the parameter
    is_indexed: bool  # by a tensor, which leaves some elements out

    @property
    def is_partial(self) -> bool:
        """Whether the slot has fewer elements than its parameter."""
        return self.positions is not None and len(self.positions) < self.source.value.numel()

    def values(self, argument: Tensor) -> Tensor:
        """Return the flat values that the parameter needs at ``positions`` to give the argument."""
        values = argument.reshape(-1)
        if self.picks is not None:
            values = values[self.picks]
        for inverse in self.inverses:
            values = inverse(values)
        return values


def _softplus(beta: float = 1.0, threshold: float = 20.0) -> Inverse:
    """Return the inverse of softplus, which torch makes the identity above the threshold."""
    return lambda y: torch.where(beta * y > threshold, y, (beta * y).expm1().log() / beta)


def _clamp(min: float | None = None, max: float | None = None) -> Inverse:
    """Return the inverse of clamp: the identity within the limits, and NaN outside them.

    Limits that are tensors raise a ``TypeError``, like any other call that cannot be inverted.
    """
    if isinstance(min, Tensor) or isinstance(max, Tensor):
        raise TypeError
    return lambda y: torch.where(y == y.clamp(min, max), y, math.nan)


def _elu(alpha: float = 1.0, inplace: bool = False) -> Inverse:
    return lambda y: torch.where(y > 0, y, (y / alpha).log1p())


# For each elementwise function, a maker of its inverse that takes the function's other arguments.
# Where several inputs would serve, the inverse gives one of them.
_UNARY: dict[Any, Any] = {
    func: make
    for names, make in {
        "exp": lambda: torch.log,
        "expm1": lambda: torch.log1p,
        "log": lambda: torch.exp,
        "log1p": lambda: torch.expm1,
        "softplus": _softplus,
        "sigmoid expit": lambda: torch.logit,
        "logit": lambda: torch.sigmoid,
        "tanh": lambda: torch.atanh,
        "elu": _elu,
        "abs __abs__ relu": lambda inplace=False: _clamp(0.0),
        "clamp clip clamp_min": _clamp,
        "clamp_max": lambda max: _clamp(None, max),
    }.items()
    for func in functions(names)
}
_SOFTMAX = functions("softmax")
_LOG_SOFTMAX = functions("log_softmax")


def _arithmetic(op: Op, is_first: bool, constant: Any) -> Inverse | None:
    """Return the inverse of an operation between a parameter and a constant, or None.

    ``is_first`` says that the parameter is the first operand.
    """
    if op is Op.ADD:
        return lambda y: y - constant
    if op is Op.SUB:
        return (lambda y: y + constant) if is_first else (lambda y: constant - y)
    if op is Op.MUL:
        return lambda y: y / constant
    if op is Op.DIV:
        return (lambda y: y * constant) if is_first else (lambda y: constant / y)
    if op is Op.POW and is_first:
        return lambda y: y ** (1 / constant)
    return None


def unnormalized(node: Node) -> tuple[Node, tuple[Inverse, ...]]:
    """Return what probabilities or logits were before they were normalized along the last axis.

    That is x in x / x.sum(), x - x.logsumexp(), softmax(x) or log_softmax(x), and otherwise the
    node itself. The inverses lead from the normalized values to one x that gives them.
    """
    op, operands, _ = node.meaning
    last_axis = len(node.shape) - 1
    if op is Op.RESHAPE and node.parents[0].shape[-1:] == node.shape[-1:]:
        return unnormalized(node.parents[0])
    if op in (Op.DIV, Op.SUB) and len(node.parents) == 2:
        weights, total = operands
        reduction, _, axes = total.meaning
        if op is Op.DIV:
            is_total = reduction is Op.SUM and axes == ([last_axis], True)
        else:
            is_total = reduction is Op.LOGSUMEXP and axes in (-1, last_axis)
        if is_total and total.parents == (weights,) and total.shape == (*node.shape[:-1], 1):
            return unnormalized(weights)
    if node.func in _SOFTMAX or node.func in _LOG_SOFTMAX:
        axis = node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")
        if axis in (-1, last_axis):
            inverses = (torch.log,) if node.func in _SOFTMAX else ()
            return node.parents[0], inverses
    return node, ()


@dataclass(frozen=True)
class Path:
    """The way so far from an argument down to ``node``.

    The fields that it shares with ``Slot`` are as there, with ``node`` in place of the parameter.
    """

    recorder: Recorder
    space: Workspace
    node: Node
    positions: Tensor | None = None
    picks: Tensor | None = None
    inverses: tuple[Inverse, ...] = ()
    is_indexed: bool = False
    skips_constants: bool = False  # elements that come from no parameter are then no obstacle

    def slots(self) -> Iterator[Slot]:
        """Follow the path to its ends, and yield a slot for each parameter that it reaches.

        Raises ``NotAdoptable`` at an operation that cannot be undone.
        """
        node = self.node
        op = node.meaning.op
        source = self.recorder.sources.get(node)
        if source:
            yield Slot(source, self.positions, self.picks, self.inverses, self.is_indexed)
        elif op is Op.RESHAPE:
            yield from replace(self, node=node.parents[0]).slots()
        elif op is Op.MOVE:
            yield from self._moved()
        elif op is Op.EXPAND and self.positions is not None:
            parent = node.parents[0]
            positions = broadcast_positions(parent.shape, node.shape, self.positions, self.space)
            yield from replace(self, node=parent, positions=positions).slots()
        elif len(node.parents) == 1 and node.parents[0].numel < node.numel:
            raise NotAdoptable(f"ties several elements to one of the parameter {_named(node)}")
        else:
            inverse = self._inverse() if len(node.parents) == 1 else None
            if inverse is None:
                raise NotAdoptable(
                    f"applies '{node.label}' to {_named(node)}, which cannot be undone"
                )
            inverses = (*self.inverses, inverse)
            yield from replace(self, node=node.parents[0], inverses=inverses).slots()

    def _inverse(self) -> Inverse | None:
        """Return the inverse of a node with one parent, at ``positions``. None if it has none."""
        node = self.node
        if node.func in _UNARY:
            try:
                return _UNARY[node.func](*node.args[1:], **node.kwargs)
            except TypeError:
                return None
        op, operands, _ = node.meaning
        if len(operands) != 2:
            return None
        if operands[0] is operands[1]:
            return torch.sqrt if op is Op.MUL else None
        is_first = isinstance(operands[0], Node)
        constant = operands[1] if is_first else operands[0]
        if isinstance(constant, Tensor):
            constant = take_rows(self.space.real(constant), node.shape, self.positions)
        return _arithmetic(op, is_first, constant)

    def _moved(self) -> Iterator[Slot]:
        """Yield the slots behind a node that indexes, rearranges or joins its operands."""
        node = self.node
        by_tensor = any(isinstance(leaf, Tensor) and leaf.dim() for leaf in leaves(node.args[1:]))
        is_indexed = self.is_indexed or (by_tensor and node.numel < node.parents[0].numel)
        for route in sources(node, self.space, self.positions):
            positions = route.positions.reshape(-1)
            path = replace(self, node=route.operand, positions=positions, is_indexed=is_indexed)
            if route.chosen is not None:
                kept = route.chosen.reshape(-1).nonzero().squeeze(-1)
                if not len(kept):
                    continue
                path = path._restricted(kept)
            if isinstance(route.operand, Node):
                yield from path.slots()
            elif not self.skips_constants:
                raise NotAdoptable("has some elements that are constants")

    def _restricted(self, kept: Tensor) -> "Path":
        """Return the path of only those elements whose indices in ``positions`` are ``kept``."""
        assert self.positions is not None
        count = len(self.positions)
        inverses = self.inverses

        def padded_inverse(y: Tensor) -> Tensor:
            # The constants in the inverses so far have an element for each of the old positions.
            padded = y.new_ones(count).index_copy(0, kept, y)
            for inverse in inverses:
                padded = inverse(padded)
            return padded[kept]

        picks = kept if self.picks is None else self.picks[kept]
        return replace(
            self, positions=self.positions[kept], picks=picks, inverses=(padded_inverse,)
        )


def _named(node: Node) -> str:
    """Return the names of the parameters behind a node, which its ``latents`` hold here."""
    return " and ".join(map(repr, sorted(node.latents)))
