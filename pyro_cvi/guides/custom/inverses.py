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

# NaN or infinite where no argument gives the value.
Inverse = Callable[[Tensor], Tensor]


class NotAdoptable(Exception):
    """Its text says why a site is left to the optimizer."""


@dataclass(frozen=True)
class Slot:
    """Some elements of an argument, and where they lie in one parameter."""

    source: Source
    positions: Tensor | None  # flat; None for all, in order
    picks: Tensor | None  # among the argument's flat elements
    inverses: tuple[Inverse, ...]
    is_indexed: bool  # by a tensor, which leaves some elements out

    @property
    def is_partial(self) -> bool:
        return self.positions is not None and len(self.positions) < self.source.value.numel()

    def values(self, argument: Tensor) -> Tensor:
        values = argument.reshape(-1) if self.picks is None else argument.reshape(-1)[self.picks]
        for inverse in self.inverses:
            values = inverse(values)
        return values


def _softplus(beta: float = 1.0, threshold: float = 20.0) -> Inverse:
    return lambda y: torch.where(beta * y > threshold, y, (beta * y).expm1().log() / beta)


def _clamp(min: float | None = None, max: float | None = None) -> Inverse:
    if isinstance(min, Tensor) or isinstance(max, Tensor):
        raise TypeError
    return lambda y: torch.where(y == y.clamp(min, max), y, math.nan)


def _elu(alpha: float = 1.0, inplace: bool = False) -> Inverse:
    return lambda y: torch.where(y > 0, y, (y / alpha).log1p())


# Each takes the function's other arguments. Where several values would serve, it gives one.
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
_SOFTMAX, _LOG_SOFTMAX = functions("softmax"), functions("log_softmax")


def _arithmetic(op: Op, is_first: bool, constant: Any) -> Inverse | None:
    """For an operation between a parameter and a constant."""
    if op is Op.ADD:
        return lambda y: y - constant
    if op is Op.SUB:
        return (lambda y: y + constant) if is_first else (lambda y: constant - y)
    if op is Op.MUL:
        return lambda y: y / constant
    if op is Op.DIV:
        return (lambda y: y * constant) if is_first else (lambda y: constant / y)
    return (lambda y: y ** (1 / constant)) if op is Op.POW and is_first else None


def unnormalized(node: Node) -> tuple[Node, tuple[Inverse, ...]]:
    """What probabilities or logits were before they were normalized along the last axis."""
    op, operands, _ = node.meaning
    last = (-1, len(node.shape) - 1)
    if op is Op.RESHAPE and node.parents[0].shape[-1:] == node.shape[-1:]:
        return unnormalized(node.parents[0])
    if op in (Op.DIV, Op.SUB) and len(node.parents) == 2:
        own, total = operands
        kind, _, axes = total.meaning
        is_total = (kind, axes) == (Op.SUM, ([last[1]], True)) and op is Op.DIV
        is_total |= kind is Op.LOGSUMEXP and op is Op.SUB and axes in last
        if is_total and total.parents == (own,) and total.shape == (*node.shape[:-1], 1):
            return unnormalized(own)
    is_softmax = node.func in _SOFTMAX or node.func in _LOG_SOFTMAX
    if is_softmax and (node.args[1] if len(node.args) > 1 else node.kwargs.get("dim")) in last:
        return node.parents[0], (torch.log,) if node.func in _SOFTMAX else ()
    return node, ()


@dataclass(frozen=True)
class Path:
    """The way so far from an argument down to ``node``."""

    recorder: Recorder
    space: Workspace
    node: Node
    positions: Tensor | None = None
    picks: Tensor | None = None
    inverses: tuple[Inverse, ...] = ()
    is_indexed: bool = False
    skips_constants: bool = False  # elements that come from no parameter are then no obstacle

    def slots(self) -> Iterator[Slot]:
        node, op = self.node, self.node.meaning.op
        if source := self.recorder.sources.get(node):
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
        elif len(node.parents) == 1 and (inverse := self._inverse()):
            inverses = (*self.inverses, inverse)
            yield from replace(self, node=node.parents[0], inverses=inverses).slots()
        else:
            raise NotAdoptable(f"applies '{node.label}' to {_named(node)}, which cannot be undone")

    def _inverse(self) -> Inverse | None:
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
        if isinstance(constant := operands[is_first], Tensor):
            constant = take_rows(self.space.real(constant), node.shape, self.positions)
        return _arithmetic(op, is_first, constant)

    def _moved(self) -> Iterator[Slot]:
        node = self.node
        by_tensor = any(isinstance(x, Tensor) and x.dim() for x in leaves(node.args[1:]))
        is_indexed = self.is_indexed or (by_tensor and node.numel < node.parents[0].numel)
        for route in sources(node, self.space, self.positions):
            positions = route.positions.reshape(-1)
            path = replace(self, node=route.operand, positions=positions, is_indexed=is_indexed)
            if route.chosen is not None:
                if not len(own := route.chosen.reshape(-1).nonzero().squeeze(-1)):
                    continue
                path = path._restricted(own)
            if isinstance(route.operand, Node):
                yield from path.slots()
            elif not self.skips_constants:
                raise NotAdoptable("has some elements that are constants")

    def _restricted(self, own: Tensor) -> "Path":
        assert self.positions is not None
        count, inverses = len(self.positions), self.inverses

        def inverse(y: Tensor) -> Tensor:
            every = y.new_ones(count).index_copy(0, own, y)  # the constants have this length
            for each in inverses:
                every = each(every)
            return every[own]

        picks = own if self.picks is None else self.picks[own]
        return replace(self, positions=self.positions[own], picks=picks, inverses=(inverse,))


def _named(node: Node) -> str:
    return " and ".join(map(repr, sorted(node.latents)))
